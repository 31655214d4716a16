"""The solver on the admittance matrix: for unbalanced networks, many loops, and controls."""
