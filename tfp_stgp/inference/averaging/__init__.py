"""Bayesian model averaging over structural kernels, for many separate series at once.

`prior.py` draws the kernels, `weighing.py` weights them for each series, and `average.py` predicts.
"""

__all__: list[str] = []
