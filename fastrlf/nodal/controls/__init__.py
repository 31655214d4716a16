"""The built-in controls as the nodal solver runs them. Their rules are OpenDSS's.

Each kind that has a state is a `ControlGroup` in a module of this package, where `ControlSet`
finds it. Inverters have none: they follow their curves inside the kernels.
"""
