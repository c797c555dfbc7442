"""The plan of a table's model: f is effects plus terms, and a family draws the target from f."""

import dataclasses

import numpy as np

from .effects.bases import Slope
from .effects.estimation import Estimate
from .effects.regression import Effect
from .method import Method
from .term_sum import TermSum


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """An immutable record of a table's model, which the fit improves and which is saved with it."""

    family: str
    # The kernel's terms, or None for a kernel of the user's. For a network of stations, these are
    # the terms from before its free covariances were learned.
    covariance: TermSum | None
    effects: tuple[Effect, ...] = ()  # The first is the intercept, with the covariates' slopes.
    # A root of the posterior covariance of all the effects' coefficients, if it is known.
    root: np.ndarray | None = dataclasses.field(default=None, metadata={"saved": False})
    freedom: float = 0.0  # the effective number of the effects' coefficients
    method: Method | None = None  # None until it is decided

    @property
    def terms(self) -> TermSum:
        """The kernel's terms. The plan must not be of a kernel that the user gave."""
        assert self.covariance is not None
        return self.covariance

    @property
    def noise(self) -> np.ndarray:
        """The variance [T] of the noise in each target's working values, beyond any known noise."""
        return self.terms.unit * self.terms.noise_variances

    @property
    def trend(self) -> tuple[Effect, ...]:
        """The effect that is a linear trend, or an empty tuple if there is none."""
        return tuple(effect for effect in self.effects if isinstance(effect.basis, Slope))

    def with_covariance(self, covariance: TermSum) -> "Plan":
        return dataclasses.replace(self, covariance=covariance)

    def with_estimate(self, estimate: Estimate) -> "Plan":
        return dataclasses.replace(self, **estimate._asdict())

    def with_trend(self, *trend: Effect) -> "Plan":
        """Return the plan with this trend, or with none. Its effects must be estimated again."""
        others = tuple(effect for effect in self.effects if effect not in self.trend)
        return dataclasses.replace(self, effects=(*others, *trend), root=None)
