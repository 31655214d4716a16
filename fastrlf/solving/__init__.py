"""The front door: it checks a call, picks a solver, and says why a solve failed."""
