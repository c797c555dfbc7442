"""The kinds of term in a table's default kernel. Each kind has one file, and is listed here.

A kind says which terms a search starts from, and which changes it tries.
"""

from .base import Term
from .drift import Drift
from .field import Field
from .matern import Matern
from .season import ChangingSeason, PeriodicCorrelation
from .series import EachSeries, SameSeries
from .shared_noise import SharedNoise
from .targets import TargetCovariance
from .turned import TurnedMatern

KINDS: tuple[type[Term], ...] = (Field, ChangingSeason, Drift, EachSeries, SharedNoise)
# The factors that a saved term may hold.
CORRELATIONS = (Matern, TurnedMatern, PeriodicCorrelation, SameSeries)
LOADINGS = (TargetCovariance,)
