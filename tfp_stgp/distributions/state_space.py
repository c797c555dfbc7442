"""The base class of the distributions that have a state-space form, over time or at stations.

The density comes from the Kalman filter, and the posterior from its smoother. The members of a
batch share those sweeps where that is faster (see `inference.engines.members`).
"""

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
from .base import GaussianRows, Marginals, noise_draws, own_seed
from .batching import Batched, batch_shape, over_batch, over_members
from .stations import StationRows
from .times import IndexPoints


class NoisyProcess(NamedTuple):
    """One member of a batch: a Gauss-Markov process, plus a mean and noise at each row.

    The prior's outputs are all the cells of one step, ordered (station, output).
    """

    prior: Prior
    mean: tf.Tensor  # [N, P], or [1, P]
    noise: tf.Tensor  # [N, P, P], or [1, P, P]


class _PartsOfDraw(NamedTuple):
    """A draw is the sum of each block's paths times its loading, and of the mean and the noise."""

    blocks: tuple[Block, ...]
    seeds: tuple[tf.Tensor, ...]  # one for each block's paths
    mean_and_noise: tf.Tensor  # [N, P, count]


def _loaded_blocks(prior: Prior) -> tuple[Block, ...]:
    """Return the prior as the fewest independent blocks that each have a loading matrix."""
    if all(block.copies == 1 for block in prior.blocks):
        return (prior.merged(),)
    return prior.blocks


class MarkovDistribution(GaussianRows):
    """A Gauss-Markov distribution. Subclasses give the parameters, and each member's process."""

    def __init__(self, layout: IndexPoints | StationRows, engine: str, *arguments: Any) -> None:
        get_engine(engine)
        self._layout, self._engine = layout, engine
        super().__init__(*arguments)

    @abc.abstractmethod
    def _process(self, points: tf.Tensor, *member: tf.Tensor) -> NoisyProcess:
        """Return the process at float64 index points, for one member's values of `_inputs`."""

    @abc.abstractmethod
    def _is_noisy(self) -> bool:
        """Return False if some output is known to be observed exactly."""

    def _explain(self, process: NoisyProcess, points: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Return each point's weights [N, P, F] on the outputs of the prior's blocks.

        The second result is the covariance [N or 1, P, P] that those outputs leave unexplained.
        """
        each = tf.ones_like(points, self.dtype)[:, None, None]
        return each * process.prior.merged().loading, tf.zeros([1, 1, 1], self.dtype)

    @property
    def index_points(self) -> tf.Tensor:
        """The times [N], or the rows [N, D] if there are places, in float64."""
        return self._layout.values

    def _rows(self) -> tf.Tensor:
        return self.index_points

    def _sites(self, process: NoisyProcess, value: tf.Tensor, seen: tf.Tensor) -> NoisyReadings:
        """Return the observations of each step. Every argument may have a leading axis of
        members.
        """
        noise = tf.ones_like(value[..., :1, None]) * process.noise
        noise = noise if self._outputs > 1 else noise[..., 0]
        return self._layout.by_step(NoisyReadings(value - process.mean, seen, noise))

    def _split(self, tree: Any) -> list[Batched]:
        """Return the tensors of a result of `_map`, each with the rank of one member's part."""
        return [Batched(x, x.shape.rank - self.batch_shape.rank) for x in tensors(tree)]

    def _lanes(self, noisy: bool, *extra: Batched) -> int:
        """Return how many members share a posterior's sweep or a draw. One means each in turn."""
        inputs = tuple(self._inputs().values())
        count = batch_shape((*inputs, *extra)).num_elements() or 1
        if count == 1:
            return 1
        first = (x.value[(0,) * x.batch_rank] for x in inputs)
        prior = self._process(self.index_points, *first).prior
        chain = Chain.at(prior, self._layout.times(), self.dtype)
        site = self._layout.station_count * self._outputs
        return members.lanes_for_queries(get_engine(self._engine), chain, site, noisy, count)

    def _log_densities(self, value: Batched, seen: Batched) -> tf.Tensor:
        points, times = self.index_points, self._layout.times()
        engine, noisy, gaps = (
            get_engine(self._engine),
            self._is_noisy(),
            gaps_between(times, self.dtype),
        )
        processes = self._map(lambda member: self._process(points, *member))

        def alone(given: tuple[tf.Tensor, ...]) -> tf.Tensor:
            process = refill(processes, given[2:])
            sites = self._sites(process, *given[:2])
            return log_normaliser(engine, Chain(process.prior, times, gaps), sites, noisy)

        def together(given: tuple[tf.Tensor, ...]) -> tf.Tensor:
            process = refill(processes, given[2:])
            sites = self._sites(process, *given[:2])
            return members.log_normalisers(engine, process.prior, times, gaps, sites, noisy)

        return over_batch(alone, together, (value, seen, *self._split(processes)))

    def posterior_marginals(
        self, value: Any, mask: Any = None, *, index_points: Any = None
    ) -> Marginals:
        """Return the posterior of the process at each row, without the observation noise.

        :param value: the observations [..., N, P]. NaN marks a missing cell.
        :param mask: True at missing cells. It is [N], or broadcasts to `value`.
        :param index_points: where to predict; by default, the distribution's own.
        :returns: the `mean` [..., N, P] and `covariance` [..., N, P, P] of each row.
        """
        own, times = self.index_points, self._layout.times()
        points = own if index_points is None else self._layout.others(index_points)

        at = points if points.shape.rank == 1 else points[:, 0]
        engine, noisy = get_engine(self._engine), self._is_noisy()
        evidence = self._observed_cells(value, mask)

        def describe(member: Any) -> tuple[NoisyProcess, tf.Tensor, Marginals]:
            """Return the process, the points' weights on it, and the moments that it leaves out."""
            fitted, there = (self._process(x, *member) for x in (own, points))
            weights, residual = self._explain(there, points)
            return fitted, weights, Marginals(there.mean, residual)

        def one(member: Any, value: tf.Tensor, seen: tf.Tensor) -> Marginals:
            fitted, weights, rest = describe(member)
            chain = Chain.at(fitted.prior, times, self.dtype)
            smoothed = smooth(engine, chain, self._sites(fitted, value, seen), noisy)
            return Marginals(*map(tf.add, marginals(smoothed, at, weights), rest))

        if (width := self._lanes(noisy, *evidence)) == 1:
            return self._checked(self._map(one, *evidence))
        described = self._map(describe)

        def together(given: tuple[tf.Tensor, ...]) -> Marginals:
            fitted, weights, rest = refill(described, given[2:])
            sites = self._sites(fitted, *given[:2])
            moments = members.marginals(engine, width, fitted.prior, sites, times, at, weights)
            return Marginals(*map(tf.add, moments, rest))

        return self._checked(over_members(together, (*evidence, *self._split(described))))

    def _parts_of_draw(self, member: Any, count: tf.Tensor, seed: tf.Tensor) -> _PartsOfDraw:
        """Return all that one member's draws need, but for the paths of its blocks."""
        process = self._process(self.index_points, *member)
        blocks = _loaded_blocks(process.prior)
        *seeds, noise_seed = tfp.random.split_seed(seed, len(blocks) + 1)
        noise = noise_draws(
            process.noise, [*tf.unstack(self.event_shape_tensor()), count], noise_seed
        )
        return _PartsOfDraw(blocks, tuple(seeds), process.mean[..., None] + noise)

    def _draws(self, member: Any, count: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        parts, times = self._parts_of_draw(member, count, seed), self._layout.times()

        def of_block(block: Block, seed: tf.Tensor) -> tf.Tensor:
            columns = count if block.copies == 1 else count * block.copies
            paths = sample_prior(get_engine(self._engine), block.form, times, columns, seed)
            features = tf.reshape(paths, [tf.size(times), block.features, count])
            return tf.einsum("kf,tfn->tkn", block.loading, features)

        signal = self._layout.by_row(lanes.total(map(of_block, parts.blocks, parts.seeds)))
        return signal + parts.mean_and_noise

    def _draws_of_batch(self, count: tf.Tensor, seed: tf.Tensor, numbers: Batched) -> tf.Tensor:
        known, times = int(tf.get_static_value(count) or 0), self._layout.times()
        if not 0 < known <= members.MOST_PATHS or (width := self._lanes(noisy=True)) == 1:
            return super()._draws_of_batch(count, seed, numbers)
        parts = self._map(lambda x, n: self._parts_of_draw(x, known, own_seed(seed, n)), numbers)

        def of_block(block: Block, seeds: tf.Tensor) -> tf.Tensor:
            columns = known * block.copies
            paths = members.sample_priors(width, block.form, times, columns, seeds, self.dtype)
            features = tf.reshape(paths, [seeds.shape[0], -1, paths.shape[2] * block.copies, known])
            return tf.einsum("mkf,mtfn->tkmn", block.loading, features)

        def together(given: tuple[tf.Tensor, ...]) -> tf.Tensor:
            blocks, seeds, mean_and_noise = refill(parts, given)
            signal = self._layout.by_row(lanes.total(map(of_block, blocks, seeds)))
            return tf.transpose(signal, [2, 0, 1, 3]) + mean_and_noise

        return over_members(together, self._split(parts))

    def _mean(self) -> tf.Tensor:
        points = self.index_points
        return self._map(
            lambda member: self._broadcast_to_event(self._process(points, *member).mean)
        )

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
            return self._broadcast_to_event(signal + tf.linalg.diag_part(process.noise))

        return self._map(one)

    def to_lgssm(self) -> tfd.LinearGaussianStateSpaceModel:
        """Return TFP's own state-space model with the same density.

        :returns: one whose event is [times, stations × P], which is ours reshaped.
        :raises ValueError: unless the index points are sorted by time and, if they have places,
            list the same stations in the same order at each time.
        """
        points, times = self.index_points, self._layout.times()
        self._layout.require_steps_in_order()

        def one(member: Any) -> lgssm.StepMatrices:
            prior, mean, noise = self._process(points, *member)
            each = self._broadcast_to_event(mean)
            mean, _, noise = self._layout.by_step(
                NoisyReadings(each, each, tf.ones_like(each[:, :1, None]) * noise)
            )
            return lgssm.matrices(_loaded_blocks(prior), mean, noise, times)

        return lgssm.build(self._map(one))
