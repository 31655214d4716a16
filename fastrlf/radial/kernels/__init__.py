"""The radial solver's Numba kernels. `layout` describes their data, and is the place to start."""
