"""Numba kernels. They take arrays and scalars, and know nothing of files, units or names."""
