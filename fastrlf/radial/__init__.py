"""The fast path for balanced networks: a forest, its borders and its exact reduction."""
