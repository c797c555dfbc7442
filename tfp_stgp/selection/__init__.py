"""Choosing a table's kernel: a few Matérn terms, compared on a sample of Vecchia conditionals.

This is NumPy, because a candidate takes less time to fit here than to compile in TensorFlow. What
it chooses becomes an ordinary GPflow kernel.
"""
