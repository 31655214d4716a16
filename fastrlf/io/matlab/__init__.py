"""The subset of MATLAB that case files use. Nothing here calls eval or runs another file."""
