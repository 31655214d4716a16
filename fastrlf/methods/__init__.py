"""The load flow methods. Each takes checked inputs and returns a Result, converged or not."""
