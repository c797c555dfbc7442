"""The plan of a table's model: f is a sum of terms, and the target is drawn from a family."""

import dataclasses

import numpy as np

from .effects.bases import Slope
from .effects.estimation import Estimate
from .effects.regression import Effect
from .method import Method
from .term_sum import TermSum


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """A frozen record of a model. Terms that are constant in time are its `effects`."""

    family: str
    covariance: (
        TermSum | None
    )  # None for a user's kernel. A network's model goes on from these terms.
    effects: tuple[Effect, ...] = ()  # The first is the intercept, with the covariates' slopes.
    root: np.ndarray | None = dataclasses.field(default=None, metadata={"saved": False})
    freedom: float = 0.0  # the effective number of the effects' coefficients
    method: Method | None = None  # once it is decided

    @property
    def terms(self) -> TermSum:
        """The covariance of a plan whose kernel is the default."""
        assert self.covariance is not None
        return self.covariance

    @property
    def noise(self) -> np.ndarray:
        """The variance of the noise in each target's working values, beyond any that is known."""
        return self.terms.unit * self.terms.noise_variances

    @property
    def trend(self) -> tuple[Effect, ...]:
        return tuple(effect for effect in self.effects if isinstance(effect.basis, Slope))

    def with_covariance(self, covariance: TermSum) -> "Plan":
        return dataclasses.replace(self, covariance=covariance)

    def with_estimate(self, estimate: Estimate) -> "Plan":
        return dataclasses.replace(self, **estimate._asdict())

    def with_trend(self, *trend: Effect) -> "Plan":
        """Return the plan with this trend, or with none. Its effects must be estimated again."""
        others = tuple(effect for effect in self.effects if effect not in self.trend)
        return dataclasses.replace(self, effects=(*others, *trend), root=None)
