"""Profile files for time series: times, and a load factor or the loads by bus.

`readers.Profiles` is the way in. It takes the cells of a file from `sources`, asks `columns` what
each column holds and `timeline` when each step is, and gives the numbers to `loads`, which makes
the arguments of `solve_series`. `writers` writes the results.
"""
