"""A table as numbers: the role of each column, its rows, their scales and their calendar."""
