"""The manifolds and every method in the paper's variables, with SuperLU and CHOLMOD."""
