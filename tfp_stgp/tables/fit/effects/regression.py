"""The default mean function of a table: an intercept, linear covariates, and other effects."""

import dataclasses
import itertools
from collections.abc import Sequence

import gpflow
import numpy as np
import tensorflow as tf

from .bases import Basis, Plane, Spline
from .levels import Groups, Levels

# Covariates have a spread of 1, so these priors matter only where the data say nothing.
_INTERCEPT_VARIANCE, _WEIGHT_VARIANCE = 1e6, 1e2


@dataclasses.dataclass(frozen=True, eq=False)
class Effect:
    """A sum of k basis functions times coefficients, which have a zero-mean Gaussian prior."""

    name: str
    basis: Basis
    variances: np.ndarray  # [k], the prior variance of each function's coefficient
    levels: Levels | None = None  # the stations or groups, or None if all rows share coefficients
    shrunk: bool = True  # whether `variances` are estimated from the data
    coefficients: np.ndarray | None = None  # [levels, k], once they are estimated

    @property
    def level_count(self) -> int:
        return 1 if self.levels is None else len(self.levels.root)

    @property
    def column(self) -> int | None:
        """The covariate's column of X if this effect is its curve or its groups, or else None."""
        if isinstance(self.levels, Groups):
            return self.levels.column
        return self.basis.column if isinstance(self.basis, Spline) else None

    def subset(self, kept: np.ndarray) -> "Effect":
        """Return the effect with only the functions that `kept` [k] marks, and no coefficients."""
        return Effect(
            self.name, self.basis.subset(kept), self.variances[kept], self.levels, self.shrunk
        )

    def __call__(self, X: tf.Tensor) -> tf.Tensor:
        """Return the estimated effect [N] at rows X [N, D], in float64."""
        assert self.coefficients is not None
        if self.levels is None:
            return tf.linalg.matvec(self.basis(X), self.coefficients[0])
        return tf.reduce_sum(self.basis(X) * self.levels.interpolate(X, self.coefficients), 1)


def spans(effects: Sequence[Effect]) -> list[slice]:
    """Return the slice that each effect's coefficients occupy in the rows of `Regression.root`."""
    ends = np.cumsum([0, *(x.level_count * len(x.variances) for x in effects)])
    return [slice(*pair) for pair in itertools.pairwise(ends)]


class Regression(gpflow.functions.MeanFunction):
    """The mean function: an intercept, plus a slope times each of some columns, plus effects.

    The intercept and the slopes are a GPflow parameter. The effects' coefficients are plain arrays.
    """

    effects: Sequence[Effect] = ()
    # of the posterior covariance of all coefficients, if it is known
    root: np.ndarray | None = None
    centre: float = 0.0  # the mean of the intercept's prior
    unit: float = 1.0  # the standard deviation of the target, which scales the priors
    # Columns that nearly repeat each other need large weights of opposite sign, so each weight's
    # prior variance is multiplied by its variance inflation factor.
    inflation: np.ndarray | float = 1.0

    def __init__(self, intercept: float, weights: np.ndarray, columns: list[int]) -> None:
        super().__init__()
        self.coefficients = gpflow.Parameter(np.append(intercept, weights))
        self.columns = np.array(columns, "int32")

    def __call__(self, X: tf.Tensor) -> tf.Tensor:
        terms = self.coefficients[1:] * tf.gather(X, self.columns, axis=-1)
        mean = self.coefficients[0] + tf.reduce_sum(terms, -1, keepdims=True)
        rows = tf.reshape(tf.cast(X, tf.float64), [-1, X.shape[-1]])
        for effect in self.effects:
            mean += tf.reshape(tf.cast(effect(rows), mean.dtype), tf.shape(mean))
        return mean

    def all_effects(self) -> list[Effect]:
        """Return the intercept and slopes as one effect, and then the others, in `root`'s order."""
        variances = np.append(
            _INTERCEPT_VARIANCE, np.full(len(self.columns), _WEIGHT_VARIANCE) * self.inflation
        )
        plane, values = Plane(tuple(map(int, self.columns))), np.array([self.coefficients], float)
        return [Effect("mean", plane, self.unit**2 * variances, None, False, values), *self.effects]

    def set_estimates(self, effects: Sequence[Effect], root: np.ndarray | None) -> None:
        """Store estimates of `all_effects`, which were fitted to the values less `centre`."""
        coefficients = np.array(effects[0].coefficients)[0]
        coefficients[0] += self.centre
        self.coefficients.assign(coefficients.astype(self.coefficients.dtype.name))
        self.effects, self.root = tuple(effects[1:]), root
