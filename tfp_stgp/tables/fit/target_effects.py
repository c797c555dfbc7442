"""The mean of several targets, in which each target has its own coefficients for every effect."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from ..data.scaling import Scaling
from .effects.bases import Plane
from .effects.levels import Levels
from .effects.products import Covariate
from .effects.regression import Effect, Regression

OWN_LEVEL = "target level"
_WIDE_PRIOR = 100.0  # the prior variance of a target's level or slope, relative to all values'


@dataclasses.dataclass(frozen=True, eq=False)
class EachTarget:
    """The `Levels` of an effect for T targets.

    Each target is one level or, if `within` is given, gets an independent copy of those levels.
    """

    column: int  # the column of X that holds each row's target, as a code
    spreads: np.ndarray  # [T], by which each target's coefficients are scaled in the prior
    within: Levels | None = None

    @functools.cached_property
    def root(self) -> np.ndarray:
        return np.kron(np.diag(self.spreads), 1 if self.within is None else self.within.root)

    def seen_in(self, X: np.ndarray) -> "EachTarget":
        if self.within is None or (within := self.within.seen_in(X)) is self.within:
            return self
        return dataclasses.replace(self, within=within)

    def index(self, X: np.ndarray) -> np.ndarray | None:
        codes = X[:, self.column].astype(int)
        if self.within is None:
            return codes
        index = self.within.index(X)
        return None if index is None else np.asarray(codes * len(self.within.root) + index)

    def _indicators(self, X: tf.Tensor) -> tf.Tensor:
        """Return [N, T], which is 1 at each row's target."""
        return tf.one_hot(tf.cast(X[:, self.column], tf.int32), len(self.spreads), dtype=tf.float64)

    def interpolate(self, X: tf.Tensor, values: np.ndarray) -> tf.Tensor:
        if self.within is None:
            return self._indicators(X) @ values
        count = len(self.spreads)
        of_all = self.within.interpolate(X, np.hstack(np.split(values, count)))
        of_all = tf.reshape(of_all, [-1, count, values.shape[1]])
        return tf.reduce_sum(self._indicators(X)[..., None] * of_all, 1)

    def explain(self, X: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        indicators = self._indicators(X)
        if self.within is None:
            return indicators, tf.zeros_like(X[:, 0])
        weights, left = self.within.explain(X)
        weights = tf.reshape(indicators[..., None] * weights[:, None], [-1, len(self.root)])
        return weights, left * tf.linalg.matvec(indicators, self.spreads**2)

    def unexplained_covariance(self, X: tf.Tensor) -> tf.Tensor:
        sizes = self._indicators(X) * self.spreads
        shared = 0 if self.within is None else self.within.unexplained_covariance(X)
        return shared * tf.matmul(sizes, sizes, transpose_b=True)

    def unexplained_draws(
        self, X: tf.Tensor, sizes: tf.Tensor, count: int, seed: tf.Tensor
    ) -> tf.Tensor:
        if self.within is None:
            return tf.zeros([tf.shape(X)[0], count], tf.float64)
        by_target = (self._indicators(X) * self.spreads)[..., None] * sizes[:, None]
        by_target = tf.reshape(by_target, [-1, len(self.spreads) * sizes.shape[1]])
        return self.within.unexplained_draws(X, by_target, count, seed)


def levels_within(effect: Effect) -> Levels | None:
    """Return an effect's stations or groups, whether or not each target has its own copy."""
    return effect.levels.within if isinstance(effect.levels, EachTarget) else effect.levels


def for_each_target(effects: Sequence[Effect], targets: EachTarget | None) -> list[Effect]:
    """Return the effects with coefficients for each target, if there are several targets."""
    if targets is None:
        return list(effects)
    return [
        dataclasses.replace(x, levels=dataclasses.replace(targets, within=x.levels))
        for x in effects
    ]


def own_levels_and_slopes(
    mean: Regression, scaling: Scaling, targets: EachTarget | None
) -> list[Effect]:
    """Return the effects that each target adds to the shared intercept and slopes."""
    if targets is None:
        return []
    levels = dataclasses.replace(targets, spreads=np.ones_like(targets.spreads))
    variance = np.array([_WIDE_PRIOR * mean.unit**2])
    inflation = np.broadcast_to(mean.inflation, len(scaling.covariates))
    slopes = zip(scaling.columns.covariates, scaling.covariates, inflation, strict=True)
    return [
        Effect(OWN_LEVEL, Plane(), variance, levels, shrunk=False),
        *(
            Effect(name, Covariate(column), factor * variance, levels, shrunk=False)
            for name, column, factor in slopes
        ),
    ]
