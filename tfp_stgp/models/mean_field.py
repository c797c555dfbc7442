"""The best posterior under which the whitened copies are independent (Hamelijnck et al., 2021).

Each copy keeps its own block of the sites' precision J. The means are those of the full posterior,
found by conjugate gradients with the copies' own smoother S as the preconditioner. Whatever those
reach, the result is a Gaussian process, so its bound is a true one.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import tensorflow as tf

from .._gradients import attach_gradient, first_order_only, refuse_forward_mode
from .._trees import map_tensors
from ..engines.chain import Block, Chain, Prior
from ..engines.choices import Engine
from ..engines.copies import Copies, smooth_copies
from ..engines.engine import sweep_copies
from ..engines.sites import Marginal, Potentials
from ..linalg.factor import rounding
from ..linalg.lanes import total
from .basis import Basis
from .link import RowMoments
from .reduction import RowSites
from .timeline import Timeline

_MOST_ITERATIONS = 300
_TRAINING_ERROR = 1e-4  # of the means in a training step, in posterior standard deviations


def best_rotation(
    timeline: Timeline, basis: Basis, weights: tf.Tensor, chains: Sequence[RowSites]
) -> tf.Tensor:
    """Any rotation of the copies has the same prior. This one makes their mean J diagonal."""
    metric = tf.matmul(basis.mixing, basis.mixing, transpose_b=True)
    rows = total(tf.reduce_sum(sites.precision * metric, (1, 2)) for sites in chains)
    places = tf.math.unsorted_segment_sum(rows, timeline.place_of_row, weights.shape[0])
    information = tf.stop_gradient(tf.matmul(weights, places[:, None] * weights, transpose_a=True))
    return tf.linalg.eigh(tf.where(tf.math.is_finite(information), information, 0))[1]


class _System(NamedTuple):
    """Vectors are [T, F], with each block's features ordered (copy, output)."""

    engine: Engine
    timeline: Timeline
    chains: tuple[Chain, ...]
    weights: tf.Tensor  # [places, V, F]
    precision: tf.Tensor  # of the rows
    own: tuple[tf.Tensor, ...]  # the blocks of J: [T, copies, outputs, outputs]

    def _split(self, vector: tf.Tensor) -> list[tf.Tensor]:
        parts = tf.split(vector, [own.shape[1] * own.shape[2] for own in self.own], 1)
        return [tf.reshape(x, own.shape[:3]) for x, own in zip(parts, self.own, strict=True)]

    @staticmethod
    def join(parts: Sequence[tf.Tensor]) -> tf.Tensor:
        return tf.concat([tf.reshape(x, [x.shape[0], -1]) for x in parts], 1)

    def potentials(self, shift: tf.Tensor) -> list[Potentials]:
        return list(map(Potentials, self._split(shift), self.own))

    def sweep(self, shift: tf.Tensor, frozen: bool = False) -> tuple[tf.Tensor, tf.Tensor, Any]:
        """The copies' log normaliser, S shift, and each block's covariances."""
        pairs = zip(self.chains, self.potentials(shift), strict=True)
        found = [sweep_copies(self.engine, chain, sites, frozen) for chain, sites in pairs]
        marginals: list[Marginal] = [marginal for _, marginal in found]
        mean = tf.ensure_shape(self.join([x.mean for x in marginals]), shift.shape)
        return total(value for value, _ in found), mean, [x.covariance for x in marginals]

    def coupling(self, vector: tf.Tensor) -> tf.Tensor:
        """J without its own blocks, times a vector."""
        rows = self.timeline.onto_rows(self.weights, vector)
        whole = self.timeline.onto_steps(
            self.weights, tf.reduce_sum(self.precision * rows[:, None], 2)
        )
        pairs = zip(self.own, self._split(vector), strict=True)
        return whole - self.join([tf.reduce_sum(own * x[:, :, None], 3) for own, x in pairs])

    def solve(self, shift: tf.Tensor, error: float = 0.0) -> tuple[tf.Tensor, tf.Tensor]:
        """The b for which S b is the full posterior's mean, and that mean."""
        tolerance, enough = rounding(shift.dtype) ** 1.1, error**2 * shift.shape.num_elements()

        def iterate(found: Any, direction: Any, residual: tf.Tensor, size: Any, first: Any) -> Any:
            # `found` and `direction` are pairs (b, S b), so that S is never inverted.
            smoothed = self.sweep(residual)[1]
            new = tf.reduce_sum(residual * smoothed)
            kept = tf.math.divide_no_nan(new, size)
            direction = residual + kept * direction[0], smoothed + kept * direction[1]
            image = direction[0] + self.coupling(direction[1])
            curvature = tf.reduce_sum(direction[1] * image)
            length = tf.where(curvature >= 0, tf.math.divide_no_nan(new, curvature), float("nan"))
            found = map_tensors(lambda x, step: x + length * step, found, direction)
            return found, direction, residual - length * image, new, tf.maximum(first, new)

        zero, nothing = tf.zeros([], shift.dtype), (tf.zeros_like(shift),) * 2
        return tf.while_loop(
            lambda *state: (state[4] < 0) | (state[3] > tolerance * state[4] + enough),
            iterate,
            (nothing, nothing, shift, zero, zero - 1),
            maximum_iterations=_MOST_ITERATIONS,
            parallel_iterations=1,
        )[0]


class MeanField(NamedTuple):
    engine: Engine
    timeline: Timeline
    chains: tuple[Chain, ...]
    weights: tuple[tf.Tensor, ...]  # for each block, [places, V, copies, outputs]

    @classmethod
    def of(
        cls,
        engine: Engine,
        timeline: Timeline,
        bases: Sequence[Basis],
        weights: Sequence[tf.Tensor],
    ) -> "MeanField":
        chains = (timeline.chain(Prior((Block(basis.form),), stacked=True)) for basis in bases)
        pairs = zip(bases, weights, strict=True)
        tables = (own[:, None, :, None] * basis.mixing[:, None] for basis, own in pairs)
        return cls(engine, timeline, tuple(chains), tuple(tables))

    def _outer_tables(self) -> list[tf.Tensor]:
        """For each block, [places, V², copies × outputs²]."""
        return [
            tf.reshape(
                x[:, :, None, :, :, None] * x[:, None, :, :, None],
                [x.shape[0], x.shape[1] ** 2, -1],
            )
            for x in self.weights
        ]

    def _system(self, sites: RowSites) -> tuple[_System, tf.Tensor]:
        """And the sites' shift on z."""
        timeline, flat = self.timeline, tf.reshape(sites.precision, [sites.shift.shape[0], -1])
        own = tuple(
            tf.reshape(timeline.onto_steps(table, flat), [-1, *x.shape[2:], x.shape[3]])
            for table, x in zip(self._outer_tables(), self.weights, strict=True)
        )
        weights = tf.concat([tf.reshape(x, [*x.shape[:2], -1]) for x in self.weights], 2)
        system = _System(self.engine, timeline, self.chains, weights, sites.precision, own)
        return system, timeline.onto_steps(weights, sites.shift)

    @staticmethod
    def _copies_shift(system: _System, shift: tf.Tensor, frozen: bool) -> tf.Tensor:
        held = map_tensors(tf.stop_gradient, system)
        error = _TRAINING_ERROR if frozen else 0.0
        solved = tf.stop_gradient(held.solve(tf.stop_gradient(shift), error)[0])
        if frozen:
            return solved

        def backward(given: tf.Tensor, held: _System, cotangents: list[tf.Tensor]) -> tf.Tensor:
            refuse_forward_mode()
            gradient = cotangents[0] - held.solve(held.coupling(cotangents[0]))[1]
            return first_order_only(gradient, given)

        # b = shift - coupling(S b), so its gradient is one more solve.
        again = shift - system.coupling(system.sweep(solved)[1])
        return attach_gradient(solved, backward, again, held)

    def sweep(self, sites: RowSites, frozen: bool, index: int) -> tuple[tf.Tensor, RowMoments]:
        system, shift = self._system(sites)
        solved = self._copies_shift(system, shift, frozen)
        value, mean, covariances = system.sweep(solved, frozen)
        # The expected log of the true sites, less that of the copies' own.
        value += tf.reduce_sum(mean * (shift - solved - 0.5 * system.coupling(mean)))
        covariance = total(
            self.timeline.onto_rows(table, system.join([own]))
            for table, own in zip(self._outer_tables(), covariances, strict=True)
        )
        rows = self.timeline.onto_rows(system.weights, mean)
        return value, (rows, tf.reshape(covariance, sites.precision.shape))

    def smooth(self, sites: RowSites) -> Copies:
        system, shift = self._system(sites)
        solved = self._copies_shift(system, shift, frozen=False)
        return smooth_copies(self.engine, self.chains, system.potentials(solved))
