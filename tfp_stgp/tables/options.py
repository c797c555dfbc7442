"""The names of choices that `fit_table` and the command share. Nothing here is slow to import."""

from tfp_stgp.files.reading.options import (
    TableWarning as TableWarning,  # Warning filters name this path.
)

AUTO = "auto"
PLAIN_LIKELIHOODS = (  # Each has a file of its name in `families`.
    *("gaussian", "student-t", "poisson", "negative-binomial", "bernoulli", "binomial"),
    *("lognormal", "gamma", "tweedie"),
)
HURDLES = {"hurdle-gamma": "gamma", "hurdle-lognormal": "lognormal"}  # with the family of the size
LIKELIHOODS = (*PLAIN_LIKELIHOODS, *HURDLES)
METHODS = ("auto", "exact", "pseudo-points", "neighbours")
CLOCKS = ("auto", "local", "sun")
HOLDOUTS = ("rows", "stations", "future")
