"""The mean function: an intercept, linear covariates, and any other effects."""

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
    """Σ basis function × coefficient, where the coefficients have a Gaussian prior about zero."""

    name: str
    basis: Basis
    variances: np.ndarray  # [k], of the prior
    levels: Levels | None = None  # None is one level, the same for every row
    shrunk: bool = True  # whether the data set the variances
    coefficients: np.ndarray | None = None  # [levels, k], once they are estimated

    @property
    def level_count(self) -> int:
        return 1 if self.levels is None else len(self.levels.root)

    @property
    def column(self) -> int | None:
        """Of X, if this is the curve or the groups of a covariate."""
        if isinstance(self.levels, Groups):
            return self.levels.column
        return self.basis.column if isinstance(self.basis, Spline) else None

    def subset(self, kept: np.ndarray) -> "Effect":
        """With some of its functions, which are yet to be estimated."""
        return Effect(
            self.name, self.basis.subset(kept), self.variances[kept], self.levels, self.shrunk
        )

    def __call__(self, X: tf.Tensor) -> tf.Tensor:
        """[N, D] -> [N], in float64."""
        assert self.coefficients is not None
        if self.levels is None:
            return tf.linalg.matvec(self.basis(X), self.coefficients[0])
        return tf.reduce_sum(self.basis(X) * self.levels.interpolate(X, self.coefficients), 1)


def spans(effects: Sequence[Effect]) -> list[slice]:
    """Where the coefficients of each are among them all, as in the rows of `Regression.root`."""
    ends = np.cumsum([0, *(x.level_count * len(x.variances) for x in effects)])
    return [slice(*pair) for pair in itertools.pairwise(ends)]


class Regression(gpflow.functions.MeanFunction):
    """An intercept, plus a weight times each of some columns of X, plus effects.

    The first two are parameters. `root` is that of the covariance of all coefficients, if known.
    """

    effects: Sequence[Effect] = ()
    root: np.ndarray | None = None
    centre: float = 0.0  # of the intercept's prior
    unit: float = 1.0  # the spread of the target, in which the priors are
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
        """In the order of `root`, with the parameters as the first."""
        variances = np.append(
            _INTERCEPT_VARIANCE, np.full(len(self.columns), _WEIGHT_VARIANCE) * self.inflation
        )
        plane, values = Plane(tuple(map(int, self.columns))), np.array([self.coefficients], float)
        return [Effect("mean", plane, self.unit**2 * variances, None, False, values), *self.effects]

    def set_estimates(self, effects: Sequence[Effect], root: np.ndarray | None) -> None:
        """Take estimates of `all_effects`, which were made from values less `centre`."""
        coefficients = np.array(effects[0].coefficients)[0]
        coefficients[0] += self.centre
        self.coefficients.assign(coefficients.astype(self.coefficients.dtype.name))
        self.effects, self.root = tuple(effects[1:]), root
