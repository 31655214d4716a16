"""The nodal solver's Numba kernels."""
