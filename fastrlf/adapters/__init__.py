"""Drop-in replacements for the load flows of pandapower, power-grid-model and PYPOWER."""
