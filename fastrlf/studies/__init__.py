"""Studies built from solves."""
