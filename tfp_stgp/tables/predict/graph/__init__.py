"""The signature `predict` of a table's export, in TensorFlow operations alone.

The scaling, the posterior and the moments of y are the very code that `TableModel.predict` runs.
Reading labels and finding quantiles rest on pandas and SciPy there, which a SavedModel cannot
hold, so this package does those two jobs again. `tests/tables/test_served.py` holds them together.
"""
