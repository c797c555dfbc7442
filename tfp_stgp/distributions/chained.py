"""One distribution for any process with a state-space form, over time or at stations."""

import abc
from typing import Any, NamedTuple

import tensorflow as tf
import tensorflow_probability as tfp
from tensorflow_probability import distributions as tfd

from tfp_stgp.foundations.trees import refill, tensors
from tfp_stgp.inference.engines import members
from tfp_stgp.inference.engines.chain import Block, Chain, Prior, gaps_between
from tfp_stgp.inference.engines.choices import get_engine
from tfp_stgp.inference.engines.engine import log_normaliser, smooth
from tfp_stgp.inference.engines.marginals import marginals
from tfp_stgp.inference.engines.paths import sample_prior
from tfp_stgp.inference.engines.sites import NoisyReadings
from tfp_stgp.linalg import lanes
from tfp_stgp.sde import forms

from . import lgssm
from .base import GaussianRows, Marginals, noise_draws
from .batching import Batched, over_batch
from .stations import StationRows
from .times import IndexPoints


class NoisyProcess(NamedTuple):
    """One member of a batch. The prior's z is a step's cells, and the rest is row by row."""

    prior: Prior
    mean: tf.Tensor  # [N, P], or [1, P]
    noise: tf.Tensor  # [N, P, P], or [1, P, P]


def _loaded_blocks(prior: Prior) -> tuple[Block, ...]:
    """Independent blocks that each have a loading, as few as there can be."""
    if all(block.copies == 1 for block in prior.blocks):
        return (prior.merged(),)
    return prior.blocks


class MarkovDistribution(GaussianRows):
    """Subclasses give their parameters, and the process that one member of a batch of them is."""

    def __init__(self, layout: IndexPoints | StationRows, engine: str, *arguments: Any) -> None:
        get_engine(engine)
        self._layout, self._engine = layout, engine
        super().__init__(*arguments)

    @abc.abstractmethod
    def _process(self, points: tf.Tensor, *member: tf.Tensor) -> NoisyProcess:
        """The process for one member's `_inputs`, at float64 index points."""

    @abc.abstractmethod
    def _is_noisy(self) -> bool:
        """False if some output is known to be observed exactly."""

    def _explain(self, process: NoisyProcess, points: tf.Tensor) -> tuple[tf.Tensor, Any]:
        """Each point's weights [N, P, F] on the features, and the covariance that they leave."""
        each = tf.ones_like(points, self.dtype)[:, None, None]
        return each * process.prior.merged().loading, 0.0

    @property
    def index_points(self) -> tf.Tensor:
        """[N], or [N, D] with places, in float64."""
        return self._layout.values

    def _rows(self) -> tf.Tensor:
        return self.index_points

    def _sites(self, process: NoisyProcess, value: tf.Tensor, seen: tf.Tensor) -> NoisyReadings:
        """All three may have members in front."""
        noise = tf.ones_like(value[..., :1, None]) * process.noise
        noise = noise if self._outputs > 1 else noise[..., 0]
        return self._layout.by_step(NoisyReadings(value - process.mean, seen, noise))

    def _densities(self, value: Batched, seen: Batched) -> tf.Tensor:
        points, times = self.index_points, self._layout.times()
        engine, noisy, gaps = (
            get_engine(self._engine),
            self._is_noisy(),
            gaps_between(times, self.dtype),
        )
        processes = self._map(lambda member: self._process(points, *member))
        parts = [Batched(x, x.shape.rank - self.batch_shape.rank) for x in tensors(processes)]

        def alone(given: tuple[tf.Tensor, ...]) -> tf.Tensor:
            process = refill(processes, given[2:])
            sites = self._sites(process, *given[:2])
            return log_normaliser(engine, Chain(process.prior, times, gaps), sites, noisy)

        def together(given: tuple[tf.Tensor, ...]) -> tf.Tensor:
            process = refill(processes, given[2:])
            sites = self._sites(process, *given[:2])
            return members.log_normalisers(engine, process.prior, times, gaps, sites, noisy)

        return over_batch(alone, together, (value, seen, *parts))

    def posterior_marginals(
        self, value: Any, mask: Any = None, *, index_points: Any = None
    ) -> Marginals:
        """The posterior of the process without its noise.

        :param value: the observations [..., N, P]. NaN marks a missing cell.
        :param mask: True at missing cells. It is [N], or broadcasts to `value`.
        :param index_points: where to predict; by default, the distribution's own.
        :returns: the `mean` [..., N, P] and `covariance` [..., N, P, P] of each row.
        """
        own, times = self.index_points, self._layout.times()
        points = own if index_points is None else self._layout.others(index_points)

        def one(member: Any, *evidence: tf.Tensor) -> Marginals:
            fitted, there = (self._process(x, *member) for x in (own, points))
            chain, sites = Chain.at(fitted.prior, times, self.dtype), self._sites(fitted, *evidence)
            smoothed = smooth(get_engine(self._engine), chain, sites, self._is_noisy())
            weights, residual = self._explain(there, points)
            at = points if points.shape.rank == 1 else points[:, 0]
            mean, covariance = marginals(smoothed, at, weights)
            return Marginals(mean + there.mean, covariance + residual)

        return self._checked(self._map(one, *self._evidence(value, mask)))

    def _draws(self, member: Any, count: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        process, times = self._process(self.index_points, *member), self._layout.times()
        blocks = _loaded_blocks(process.prior)
        *seeds, noise_seed = tfp.random.split_seed(seed, len(blocks) + 1)

        def of_block(block: Block, seed: tf.Tensor) -> tf.Tensor:
            columns = count if block.copies == 1 else count * block.copies
            paths = sample_prior(get_engine(self._engine), block.form, times, columns, seed)
            features = tf.reshape(paths, [tf.size(times), block.features, count])
            return tf.einsum("kf,tfn->tkn", block.loading, features)

        signal = self._layout.by_row(lanes.total(map(of_block, blocks, seeds)))
        return signal + process.mean[..., None] + noise_draws(process.noise, signal, noise_seed)

    def _mean(self) -> tf.Tensor:
        points = self.index_points
        return self._map(lambda member: self._everywhere(self._process(points, *member).mean))

    def _variance(self) -> tf.Tensor:
        points, times = self.index_points, self._layout.times()

        def of_block(block: Block) -> tf.Tensor:
            outputs = lanes.spread(forms.output_covariance(block.form, times), times)
            loading = tf.reshape(block.loading, [-1, outputs.shape[0], block.copies])
            pairs = tf.matmul(loading, loading, transpose_b=True)
            return tf.einsum("kpq,pqt->tk", pairs, outputs)

        def one(member: Any) -> tf.Tensor:
            process = self._process(points, *member)
            signal = self._layout.by_row(lanes.total(map(of_block, _loaded_blocks(process.prior))))
            return self._everywhere(signal + tf.linalg.diag_part(process.noise))

        return self._map(one)

    def to_lgssm(self) -> tfd.LinearGaussianStateSpaceModel:
        """TFP's own state-space model with the same density.

        :returns: one whose event is [times, stations × P], which is ours reshaped.
        :raises ValueError: unless the index points are sorted by time and, if they have places,
            list the same stations in the same order at each time.
        """
        points, times = self.index_points, self._layout.times()
        self._layout.require_steps_in_order()

        def one(member: Any) -> lgssm.StepMatrices:
            prior, mean, noise = self._process(points, *member)
            each = self._everywhere(mean)
            mean, _, noise = self._layout.by_step(
                NoisyReadings(each, each, tf.ones_like(each[:, :1, None]) * noise)
            )
            return lgssm.matrices(_loaded_blocks(prior), mean, noise, times)

        return lgssm.build(self._map(one))
