"""Its Numba kernels. They take arrays and numbers, and know nothing of files, units or names."""
