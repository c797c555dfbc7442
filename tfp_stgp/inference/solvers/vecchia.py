"""The solver that conditions each row on a few near ones (Vecchia, 1988).

The rows are put in a random order, and log Z is the sum of each one's log density given its nearest
earlier rows. A learned site counts as a noisy observation, and a row's cavity is its prediction
from the sites of its nearest rows, earlier or not. Where weak sites are pooled, all of this is done
with the pools in place of the rows.
"""

import functools
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.blockwise_sums import (
    Scatter,
    scatter_in_blocks,
    sum_in_blocks,
    value_and_gradients,
)
from tfp_stgp.foundations.gradients import attach_gradient, first_order_only, scaled
from tfp_stgp.foundations.trees import map_tensors, tensors
from tfp_stgp.linalg.lanes import total

from ..data.timeline import Timeline
from ..neighbours import vectorised
from ..neighbours.conditionals import conditionals
from ..neighbours.pooled_kriging import krige_runs, runs_of
from ..neighbours.pooling import LEAST_NOISE_SHARE, Pools
from ..neighbours.search import itself_last
from ..neighbours.summands import Summand, prior_variances
from ..sites.gaussian import LOG_2PI, NoisyValues, RowSites
from ..sites.remainder import RowMoments
from ..spaces.neighbourhoods import Neighbourhoods
from .solver import ChainSites, Conditioned, Solver
from .vecchia_posterior import VecchiaPosterior

BLOCK_ENTRIES = 2**21  # rows × neighbours


class Vecchia(Solver):
    """The nearest-neighbour solver. Its `X` holds the rows, or the centres of their pools."""

    placement: Any
    takes_negative_sites = False  # A few rows may hold one without those that make up for it.

    def __init__(self, timeline: Timeline, placement: Neighbourhoods) -> None:
        self.timeline, self.placement = timeline, placement
        self.pools = placement.pools if timeline.origin is None else None
        self.X = timeline.exact_rows if self.pools is None else self.pools.centres
        # It is worked out here, since a loop over the sites must not own it.
        self._averaged_out = self.pools and self.pools.averaged_out(placement.summands)
        self._later_members: np.ndarray | None = None  # of an update's rows, once they are found

    def residual(self) -> tf.Tensor:
        """Return zeros [N, 1, 1], because the kernel is kept whole at every row."""
        return tf.zeros([self.timeline.X.shape[0], 1, 1], self.timeline.X.dtype)

    def as_values(self, sites: RowSites | NoisyValues) -> tuple[NoisyValues, tf.Tensor]:
        """Return each site as a noisy value at a row of `X`, and log(site / its density)."""
        if isinstance(sites, NoisyValues):
            values = map_tensors(lambda x: x[:, 0], sites)
            return values, tf.zeros_like(values.values)
        shift, precision = sites.shift[:, 0], sites.precision[:, 0, 0]
        if (pools := self.pools) is not None:
            shift = tf.math.unsorted_segment_sum(shift, pools.labels, len(pools))
            precision = tf.math.unsorted_segment_sum(precision, pools.labels, len(pools))
        # A site with a slope and no precision would be an infinite value with infinite noise.
        variances = prior_variances(self.placement.summands, self.X)
        root_of_rounding = np.sqrt(np.finfo(shift.dtype.name).eps)
        floor = root_of_rounding * tf.minimum(tf.square(shift), 100 / variances)
        precision = tf.maximum(precision, tf.stop_gradient(floor))
        seen = precision > np.sqrt(np.finfo(shift.dtype.name).tiny)
        noise, observed = 1 / tf.where(seen, precision, 1), tf.cast(seen, shift.dtype)
        ratio = 0.5 * observed * (LOG_2PI + tf.math.log(noise) + tf.square(shift) * noise)
        values = shift * noise * observed
        if pools is not None:  # The centre has variance that the mean lacks, so it has less noise.
            noise = tf.maximum(noise - self._averaged_out, LEAST_NOISE_SHARE * noise)
        return NoisyValues(values, observed, noise), ratio

    def log_z(self, sites: ChainSites) -> tf.Tensor:
        """Return log Z, from every row's conditional or from the placement's sample of them.

        An estimate from a sample leaves out the `log_scale` of any `RowSites`.
        """
        sample, summands, parts = self.placement.sample, self.placement.summands, []
        for chain in sites:
            rows, ratio = self.as_values(chain)
            if sample is None:
                parts.append(self._shared_out(rows, ratio) + getattr(chain, "log_scale", 0))
            else:
                parts.append(sample.weight * self._log_density(sample.index, summands, rows, ratio))
        return total(parts)

    def _log_density(
        self, index: tf.Tensor, summands: Any, rows: NoisyValues, ratio: tf.Tensor
    ) -> tf.Tensor:
        """Return the sum over some blocks of the last row's log density given the other rows.

        :param index: [B, n], the rows of each block, with -1 for none.
        :param ratio: [N], the log of each row's site over its density, which is added.
        """

        def of_block(block: tf.Tensor, summands: Any, *arrays: tf.Tensor) -> tf.Tensor:
            values, noise, ratio = arrays
            members = tf.gather(index, block)
            known = rows._replace(values=values, noise=noise)
            error, variance = given_neighbours(summands, self.X, known, members, False)
            penalty = tf.math.log(variance) + tf.square(error) / variance
            penalty += LOG_2PI * tf.gather(rows.observed, members[:, -1])
            return tf.reduce_sum(tf.gather(ratio, members[:, -1]) - 0.5 * penalty)

        given_neighbours = _conditioning(summands, index)
        arguments = summands, rows.values, rows.noise, ratio
        size = BLOCK_ENTRIES // index.shape[1]
        return sum_in_blocks(of_block, index.shape[0], size, self._variables(), *arguments)

    def _variables(self) -> Sequence[tf.Variable]:
        """Return the variables that called factors read. Other parameters are passed as tensors."""
        return self.placement.variables() if any(x.called for x in self.placement.summands) else ()

    def _shared_out(self, rows: NoisyValues, ratio: tf.Tensor) -> tf.Tensor:
        """Return the log density of all the rows, with the blocks shared among any replicas.

        In a graph, each worker computes all of it.
        """
        search, replicas, count = self.placement.search(), self.placement.replicas, len(self.X)
        variables, arguments = self._variables(), (self.placement.summands, rows, ratio)
        if replicas.size == 1 or not tf.executing_eagerly():
            return self._log_density(search.kept("earlier", 0, count), *arguments)
        checksum = zlib.crc32(b"".join(np.asarray(x).tobytes() for x in tensors(arguments)))

        def share(replica: int) -> Callable[..., tf.Tensor]:
            start, stop = (count * (replica + i) // replicas.size for i in (0, 1))
            index = search.kept("earlier", start, stop)
            return functools.partial(self._log_density, index)

        def value(replica: int) -> list[Any]:
            return [checksum, share(replica)(*arguments)]

        def gradients(replica: int) -> list[tf.Tensor]:
            return tensors(value_and_gradients(share(replica), variables, arguments)[1])

        def backward(given: Any, _: Any, cotangents: list[tf.Tensor]) -> Any:
            sums = [tf.constant(sum(x)) for x in zip(*replicas.gather(gradients), strict=True)]
            return scaled(first_order_only(sums, given), cotangents[0])

        checksums, values = zip(*replicas.gather(value), strict=True)
        replicas.require_agreement(checksums)
        sources = tuple(map(tf.identity, variables)), arguments
        return attach_gradient(tf.constant(sum(values)), backward, sources)

    def marginals_alone(self, sites: Any) -> tuple[tf.Tensor, list[RowMoments]]:
        moments = [self._moments(chain, index, constant=True) for index, chain in enumerate(sites)]
        return tf.zeros([], self.timeline.X.dtype), moments

    def _sweep(self, sites: RowSites, index: int, constant: bool) -> tuple[tf.Tensor, RowMoments]:
        return self._shared_out(*self.as_values(sites)), self._moments(sites, index, constant)

    def _moments(self, sites: RowSites, index: int, constant: bool) -> RowMoments:
        """Return each row's mean [N, 1] and variance [N, 1, 1], from its cavity and site."""
        X, rows = self.X, self.as_values(sites)[0]
        if self.timeline.origin is None:
            members = self.placement.search().kept("around", 0, X.shape[0])
        else:
            X, members, rows = self._with_earlier_rows(rows, index)
        arguments: Any = self.placement.summands, rows.values, rows.noise
        if constant:
            arguments = map_tensors(tf.stop_gradient, arguments)
        shift, precision = sites.shift[:, 0], sites.precision[:, 0, 0]
        if self.pools is None:
            mean, variance = self._cavities(X, members, rows.observed, arguments)
        else:
            mean, variance = self._given_pools(self.pools, members, rows.observed, arguments)
            # A row that shares a pool has been given that pool, which holds its own site.
            is_alone = tf.constant(self.pools.sizes[self.pools.labels] == 1, shift.dtype)
            shift, precision = is_alone * shift, is_alone * precision
        shrinkage = 1 / (1 + precision * variance)
        mean, variance = shrinkage * (mean + variance * shift), shrinkage * variance
        return mean[:, None], variance[:, None, None]

    def _in_blocks(
        self, of_block: Scatter, members: tf.Tensor, length: int, arguments: Any
    ) -> tuple[tf.Tensor, ...]:
        """Return means and variances [length], from `of_block` on parts of the members."""
        (count, size), dtype = members.shape, arguments[1].dtype
        shapes, variables = [[length]] * 2, self._variables()
        return scatter_in_blocks(
            of_block, count, BLOCK_ENTRIES // size, shapes, dtype, variables, *arguments
        )

    def _cavities(
        self, X: tf.Tensor, members: tf.Tensor, observed: tf.Tensor, arguments: Any
    ) -> tuple[tf.Tensor, ...]:
        """Return the mean and variance [B] of f at each last member, given the other members."""

        def of_block(block: tf.Tensor, summands: Any, values: tf.Tensor, noise: tf.Tensor) -> Any:
            known = NoisyValues(values, observed, noise)
            error, variance = given_neighbours(summands, X, known, tf.gather(members, block), True)
            return block, (-error, variance)

        given_neighbours = _conditioning(arguments[0], members)
        return self._in_blocks(of_block, members, members.shape[0], arguments)

    def _given_pools(
        self, pools: Pools, members: tf.Tensor, observed: tf.Tensor, arguments: Any
    ) -> list[tf.Tensor]:
        """Return the cavity [N] of each row that is alone, and the marginal of each other row."""
        (runs, pool_of_run), count = runs_of(pools), len(pools.labels)
        around_runs = tf.gather(members, pool_of_run)

        def of_block(block: tf.Tensor, summands: Any, values: tf.Tensor, noise: tf.Tensor) -> Any:
            around, rows = tf.gather(around_runs, block), tf.gather(runs, block)
            known = _at_members(self.X, NoisyValues(values, observed, noise), around)
            targets = tf.gather(self.timeline.exact_rows, tf.maximum(rows, 0))
            slots = tf.reshape(tf.where(rows < 0, count, rows), [-1])  # The last slot is spare.
            return slots, krige_runs(summands, known, targets)

        moments = [x[:-1] for x in self._in_blocks(of_block, around_runs, count + 1, arguments)]
        alone = np.flatnonzero(pools.sizes[pools.labels] == 1)
        if len(alone):
            own = tf.gather(members, pools.labels[alone])
            cavities = self._cavities(self.X, own, observed, arguments)
            scattered = (tf.math.unsorted_segment_sum(x, alone, count) for x in cavities)
            moments = [x + y for x, y in zip(moments, scattered, strict=True)]
        return moments

    def _with_earlier_rows(self, rows: NoisyValues, chain: int) -> tuple[Any, Any, NoisyValues]:
        """Return the rows, blocks and values that an update needs.

        The rows are the posterior's rows that neighbour the update's, followed by the update's own.
        """
        (earlier,) = self.timeline.origin.states  # type: ignore[union-attr]
        first, count = len(earlier.X), self.placement.neighbours
        if self._later_members is None:
            nearest = earlier.with_rows(self.X).nearest(self.X, count + 1).numpy()
            targets = np.arange(first, first + len(self.X))
            self._later_members = itself_last(nearest, targets, min(count, nearest.shape[1]))
        members = self._later_members
        used = np.unique(members[(members >= 0) & (members < first)])
        renumbered = np.where(
            members < first, np.searchsorted(used, members), members - first + len(used)
        )
        X, rows = map_tensors(
            lambda old, new: tf.concat([tf.gather(old, used), new], 0),
            (earlier.X, earlier.rows[chain]),
            (self.X, rows),
        )
        return X, tf.constant(np.where(members < 0, -1, renumbered), tf.int32), rows

    def condition(self, sites: ChainSites) -> Conditioned:
        rows = tuple(self.as_values(chain)[0] for chain in sites)
        return VecchiaPosterior.of(self.placement, self.X, rows)


def _at_members(X: tf.Tensor, rows: NoisyValues, members: tf.Tensor) -> tuple[tf.Tensor, ...]:
    """Return the members' rows [B, n, D], and their values, `observed` and noise [B, n]."""
    index = tf.where(members >= 0, members, members[:, -1:])
    values, observed, noise = (tf.gather(x, index) for x in rows)
    return tf.gather(X, index), values, observed * tf.cast(members >= 0, values.dtype), noise


def _conditioning(summands: Sequence[Summand], members: tf.Tensor) -> Callable[..., Any]:
    """Return the quicker of two equal functions for conditioning blocks of these members [B, n]."""
    is_worthwhile = vectorised.is_worthwhile(summands, *members.shape)
    return vectorised.conditionals if is_worthwhile else _given_neighbours


def _given_neighbours(
    summands: Sequence[Summand], X: tf.Tensor, rows: NoisyValues, members: tf.Tensor, latent: bool
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return what `vectorised.conditionals` does, for any kernel and on any device."""
    X, values, observed, noise = _at_members(X, rows, members)
    if latent:
        last = tf.one_hot(members.shape[1] - 1, members.shape[1], dtype=values.dtype)
        values, observed, noise = (
            values * (1 - last),
            tf.maximum(observed, last),
            noise * (1 - last),
        )
    return conditionals(summands, X, observed, noise, values)
