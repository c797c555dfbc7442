"""A table as numbers: the role of each column, its rows, their scales and their calendar.

`Schema` says which column has which role. `Rows` holds the numbers in the table's own units, with
one column for each of `Schema.inputs`; that array is called `inputs` throughout. `Scaling` converts
rows to `Observations`, whose X and target are in the model's units.
"""
