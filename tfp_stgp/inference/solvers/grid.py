"""The solver for a complete grid of times and places, with one separable term and uniform noise.

Every time then puts the same precision on the state, so one rotation splits the model into
independent series (see `rotation.py`).
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import tensorflow as tf

from tfp_stgp.foundations.gradients import may_be_differentiated
from tfp_stgp.linalg.factor import rounding
from tfp_stgp.linalg.lanes import total

from ..data.timeline import Origin
from ..engines.chain import Block, Prior
from ..engines.engine import minus_infinity_unless
from ..sites.gaussian import RowSites, natural
from ..sites.remainder import RowMoments
from ..spaces.placement import Placement
from . import copies
from .chains import Chains
from .full import Full
from .rotation import RotatedChains, SteadySites, eigenvectors, sweep_rotated
from .smoothed import SmoothedChains
from .solver import ChainSites, Conditioned
from .stream import Past, Stream


class Grid(Full):
    """`Full`, with the rotation used wherever it gives the same answers and derivatives."""

    def log_z(self, sites: ChainSites) -> tf.Tensor:
        return self.rotated_chains(sites).log_z()

    def constant_marginals(self, sites: Any) -> tuple[tf.Tensor, list[RowMoments]]:
        """Return log Z and the rows' moments, from the independent series.

        Sites left by another likelihood may differ from time to time. Their log Z is then minus
        infinity, as if they were improper, so the site update shrinks them away.
        """
        chains, (weights,) = self.rotated_chains(sites), self._weights
        log_z, moments = chains.log_scale, []
        for engine, chain, steady in chains.each():
            value, mean, variance = sweep_rotated(engine, chain, steady)
            table = (weights @ steady.rotation)[:, None]
            variance = self.timeline.onto_rows(tf.square(table), variance)
            moments.append((self.timeline.onto_rows(table, mean), variance[..., None]))
            log_z += value
        return minus_infinity_unless(self._are_uniform(sites), log_z), moments

    def condition(self, sites: ChainSites) -> Conditioned:
        # The rotation is a constant, which would lose part of a prediction's gradient.
        if may_be_differentiated() or not self._are_uniform(sites):
            return super().condition(sites)
        in_full = functools.partial(self.chains, sites)
        return SmoothedGrid(self.placement, self.rotated_chains(sites), in_full)

    def can_rotate(self, sites: ChainSites, rotations: Any) -> bool:
        """Return whether `rotated_chains` holds for these sites, and takes these
        rotations' shape.
        """
        weights = self._weights[0]
        shape = len(sites), weights.shape[1], weights.shape[1]
        fits = rotations.shape == shape and rotations.dtype == weights.dtype.as_numpy_dtype
        return fits and bool(self._are_uniform(sites))

    def rotated_chains(
        self, sites: ChainSites, rotations: Sequence[tf.Tensor] = ()
    ) -> RotatedChains:
        """Return the chains as independent series.

        :param rotations: one [M, M] for each chain. By default they are the eigenvectors of the
            sites' precision. The stretches of one record must all be given the same ones.
        """
        (space,), (weights,) = self.placement.spaces, self._weights
        each, steady = list(map(natural, sites)), []
        for index, chain in enumerate(each):
            by_place = tf.reduce_mean(self._on_grid(chain.precision), 0)
            precision = tf.matmul(weights, by_place[:, None] * weights, transpose_a=True)
            rotation = rotations[index] if rotations else eigenvectors(precision)
            steady.append(SteadySites(self._on_grid(chain.shift) @ weights, precision, rotation))
        prior = Prior((Block(space.form),), stacked=True)
        log_scale = total(chain.log_scale for chain in each)
        return RotatedChains.along(self.engine, self.timeline, prior, steady, log_scale)  # type: ignore[return-value]

    @functools.cached_property
    def _weights(self) -> list[tf.Tensor]:
        """The one term's weights [places, M] on its copies, in a list."""
        return self.placement.weights(self.timeline.places)

    def _on_grid(self, values: tf.Tensor) -> tf.Tensor:
        """Lay out one value for each row as [times, places]."""
        return self.timeline.on_grid(tf.reshape(values, [-1]))

    def _are_uniform(self, sites: ChainSites) -> tf.Tensor:
        """Return whether each place has the same precision at every time, up to rounding."""

        def is_uniform(chain: RowSites) -> tf.Tensor:
            precision = self._on_grid(chain.precision)
            largest = tf.reduce_max(tf.reduce_mean(precision, 0))
            scale = largest + 1e-6 / tf.reduce_max(tf.square(self._weights[0]))
            variation = tf.reduce_max(tf.abs(precision - precision[:1]))
            return variation <= 1000 * rounding(precision.dtype) * scale

        return tf.reduce_all([is_uniform(natural(chain)) for chain in sites])


class SmoothedGrid(SmoothedChains):
    """The posterior of a complete grid.

    Later rows need not fill the grid, so `extend` goes on from the chains `in_full`, with the full
    state.
    """

    def __init__(
        self, placement: Placement, chains: RotatedChains, in_full: Callable[[], Chains]
    ) -> None:
        smoothed = chains.smooth()
        super().__init__(placement, smoothed)
        self.chains, self._past = chains, Past(in_full)
        self._blocks = [chain.blocks[0] for chain in smoothed]

    @functools.cached_property
    def origin(self) -> Origin:
        last = float(self._blocks[0].smoothed.record.times[-1])
        return Origin(last, tuple(map(copies.last_state, self._blocks)))

    def extend(self, solver: Any, sites: ChainSites) -> Conditioned:
        return Stream(self.placement, self._past, self.origin).extend(solver, sites)
