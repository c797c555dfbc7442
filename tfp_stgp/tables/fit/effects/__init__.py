"""Effects: the parts of f that are a fixed basis times Gaussian coefficients.

They make up the mean function, and their coefficients are solved for by generalised least squares.
They hold the long-range structure that neighbours and pseudo-points miss: seasons, trends and
levels.
"""
