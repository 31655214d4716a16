"""Drop-in replacements for the load flows of pandapower and PYPOWER."""
