"""Restricted maximum likelihood by Fisher scoring, for covariances with derivatives in closed form.

A search among kernels fits dozens of them once each. This package is NumPy, because such a fit
takes less time here than TensorFlow takes to compile it.
"""

__all__: list[str] = []
