"""Optimal power flow: a primal-dual interior-point method on the QE manifold."""
