"""The signature `predict` of a table's export, in TensorFlow operations alone.

The scaling, the posterior and the moments of y are the same code that `TableModel.predict` runs.
That method reads labels with pandas and finds quantiles with SciPy, which a SavedModel cannot hold,
so this package does those two jobs again. `tests/tables/test_served.py` checks that the two agree.
"""
