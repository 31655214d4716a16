"""The Numba kernels in the paper's variables."""
