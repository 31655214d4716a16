"""Networks as tables: text files and workbooks, as people and spreadsheets write them.

`reader` is the way in, and takes these steps:

1. `discovery` finds the tables in a file or folder; `delimited` and `workbooks` give their `rows`.
2. `kinds` says whether a table lists lines, buses, loads, generators, sources or no equipment.
3. `columns` says what each column holds, by the `vocabulary` of `headers`.
4. `cleaning` makes a `table` of the rows that are data, and `cells` reads their numbers.
5. `assembly` makes the network, from its `buses`, `branches`, `loads` and `slack`.

No error may advise leaving out a table or column that could be a state, a load or a branch.
"""
