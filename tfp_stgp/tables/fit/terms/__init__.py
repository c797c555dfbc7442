"""The kinds of term in a table's kernel. Each kind is one file, and is listed here.

A kind says which terms a search starts from, and which changes it tries.
"""

from .base import Term
from .drift import Drift
from .field import Field
from .matern import Matern
from .season import ChangingSeason, PeriodicCorrelation

KINDS: tuple[type[Term], ...] = (Field, ChangingSeason, Drift)
CORRELATIONS = (Matern, PeriodicCorrelation)  # the factors that a saved term may hold
