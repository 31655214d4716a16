"""The subset of MATLAB that case files use. Nothing here calls eval or runs another file.

`parser` and `expressions` turn the text of a `scanner` into the trees of `syntax`. `evaluator`
works them out, with `arithmetic`, `functions` and `indexing`, and within the budget of `values`.
"""
