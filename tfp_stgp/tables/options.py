"""The choices that the command offers too. Nothing here is slow to import."""

from ..reading.options import TableWarning as TableWarning  # Warning filters name this path.

COUNTS = ("poisson", "negative-binomial")
AMOUNTS = ("lognormal", "gamma", "tweedie")
LIKELIHOODS = ("gaussian", "student-t", *COUNTS, "bernoulli", "binomial", *AMOUNTS)
LINKS = dict.fromkeys((*COUNTS, *AMOUNTS), "log") | {"bernoulli": "logit", "binomial": "logit"}
METHODS = ("auto", "exact", "pseudo-points", "neighbours")
CLOCKS = ("auto", "local", "sun")
HOLDOUTS = ("rows", "stations", "future")
