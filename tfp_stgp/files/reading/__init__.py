"""Reading tables from files and objects. Nothing here imports TensorFlow or knows of a model.

`sources.load` finds a source's format and returns its names and unparsed cells. `table.Table`
reshapes those, and parses a column as numbers or times when it is asked for.
"""
