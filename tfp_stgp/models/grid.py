"""The shortcut for a complete grid of times and places, under one separable term and even noise."""

from typing import Any, NamedTuple

import tensorflow as tf
from gpflow.kernels import Static, Stationary
from gpflow.likelihoods import Gaussian

from .._conversion import is_live
from .._subclasses import library_class, overrides
from ..engines.chain import Block, Chain, Prior
from ..engines.choices import Engine
from ..engines.shared import Shared, log_normaliser_shared, sweep_shared
from ..linalg.factor import rounding
from .base import Setting
from .basis import Basis
from .link import RowMoments
from .reduction import RowSites
from .timeline import Timeline

LEAST_PLACES = 8  # Below this, the full state is as fast.


def _has_even_variance(kernel: Any) -> bool:
    return isinstance(kernel, Static | Stationary) and not overrides(kernel, library_class(kernel))


def applies(model: Any, setting: Setting) -> bool:
    """Whether every time puts the same precision on the same places."""
    (decomposition, timeline), (term, *others) = setting, setting.decomposition.terms
    factors = [factor for nugget in decomposition.nuggets for factor in nugget.factors]
    return (
        bool(term.space and not others and not term.loading)
        and term.mixing is None
        and decomposition.outputs == 1
        and timeline.grid_shape[1] >= LEAST_PLACES
        and model.engine in ("auto", "kalman")
        and type(model.likelihood) is Gaussian
        and not overrides(model.likelihood, Gaussian)
        and any(map(is_live, (model.likelihood.variance, model.likelihood.scale)))
        and all(_has_even_variance(getattr(x, "kernel", x)) for x in factors)
        and timeline.is_complete
        and term.state_space().covariance(tf.zeros([2], tf.float64)).shape[-1] == 1
    )


class Grid(NamedTuple):
    engine: Engine
    timeline: Timeline
    basis: Basis
    weights: tf.Tensor  # [places, copies]

    @property
    def _chain(self) -> Chain:
        return self.timeline.chain(Prior((Block(self.basis.form),), stacked=True))

    def _shared(self, sites: RowSites) -> tuple[Shared, tf.Tensor]:
        """And whether the precision is the same at every time."""
        shift, precision = (self.timeline.on_grid(tf.reshape(x, [-1])) for x in sites[:2])
        own, weights = tf.reduce_mean(precision, 0), self.weights
        information = tf.matmul(weights, own[:, None] * weights, transpose_a=True)
        scale = tf.reduce_max(own) + 1e-6 / tf.reduce_max(tf.square(weights))
        uneven = tf.reduce_max(tf.abs(precision - precision[:1]))
        return Shared(shift @ weights, information), uneven <= 1000 * rounding(own.dtype) * scale

    def log_normaliser(self, sites: RowSites) -> tf.Tensor:
        return log_normaliser_shared(self.engine, self._chain, self._shared(sites)[0])

    def sweep(self, sites: RowSites, frozen: bool, index: int) -> tuple[tf.Tensor, RowMoments]:
        """Always frozen. Uneven sites, left by another likelihood, read as improper and so fade."""
        shared, even = self._shared(sites)
        value, (rotation, mean, variance) = sweep_shared(self.engine, self._chain, shared)
        table = (self.weights @ rotation)[:, None]
        mean, variance = map(self.timeline.onto_rows, (table, tf.square(table)), (mean, variance))
        return value + tf.math.log(tf.cast(even, value.dtype)), (mean, variance[..., None])
