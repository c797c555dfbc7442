"""The spatial mean-field solver (Hamelijnck et al., 2021, section 4.2).

It finds the best posterior under which the whitened copies of each term are independent. Each copy
keeps its own diagonal block of the sites' precision J, and S denotes the copies' posterior
covariance under those blocks. Multiplying by S is one sweep of their smoother.

The means are those of the full posterior, found by conjugate gradients with S as the
preconditioner. Wherever the iteration stops, the result is a Gaussian process, so its ELBO is a
true lower bound.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import tensorflow as tf

from tfp_stgp.foundations.gradients import attach_gradient, first_order_only, refuse_forward_mode
from tfp_stgp.foundations.trees import map_tensors
from tfp_stgp.linalg.factor import rounding
from tfp_stgp.linalg.lanes import total

from ..data.timeline import Timeline
from ..engines.chain import Block, Chain, Prior
from ..engines.choices import Engine
from ..engines.sites import Marginal, Potentials
from ..sites.gaussian import RowSites
from ..sites.remainder import RowMoments
from .copies import Copies, CopiesOfBlock, smooth_copies, sweep_copies
from .rotation import eigenvectors
from .smoothed import SmoothedChains
from .solver import Conditioned, Solver

_MOST_ITERATIONS = 300
_TRAINING_ERROR = 1e-4  # of the means in a training step, in posterior standard deviations


class _Iterate(NamedTuple):
    """The state of conjugate gradients.

    The solution and the direction are each a pair (b, S b), so that S is never inverted.
    """

    solution: tuple[Any, ...]
    direction: tuple[Any, ...]
    residual: tf.Tensor
    size: tf.Tensor  # of the residual, in the metric S
    largest: tf.Tensor  # the largest `size` so far, or a negative number at the start


class _System(NamedTuple):
    """The linear system for the posterior mean.

    Its vectors are [T, F], over the steps and the features. Each block's features are ordered
    (copy, output).
    """

    engine: Engine
    timeline: Timeline
    chains: tuple[Chain, ...]
    weights: tf.Tensor  # [places, V, F]
    precision: tf.Tensor  # of the rows
    blocks: tuple[tf.Tensor, ...]  # those of J that the copies keep: [T, copies, outputs, outputs]

    def _split(self, vector: tf.Tensor) -> list[tf.Tensor]:
        """Split a vector [T, F] into each block's [T, copies, outputs]."""
        parts = tf.split(vector, [block.shape[1] * block.shape[2] for block in self.blocks], 1)
        return [tf.reshape(x, block.shape[:3]) for x, block in zip(parts, self.blocks, strict=True)]

    @staticmethod
    def join(parts: Sequence[tf.Tensor]) -> tf.Tensor:
        """Flatten each block's array [T, ...], and concatenate them along axis 1."""
        return tf.concat([tf.reshape(x, [x.shape[0], -1]) for x in parts], 1)

    def potentials(self, shift: tf.Tensor) -> list[Potentials]:
        """Return each block's sites, with this shift and the copies' own precisions."""
        return list(map(Potentials, self._split(shift), self.blocks))

    def sweep(self, shift: tf.Tensor, constant: bool = False) -> tuple[tf.Tensor, tf.Tensor, Any]:
        """Return the copies' log normaliser, S times the shift, and each block's covariances."""
        pairs = zip(self.chains, self.potentials(shift), strict=True)
        swept = [sweep_copies(self.engine, chain, sites, constant) for chain, sites in pairs]
        marginals: list[Marginal] = [marginal for _, marginal in swept]
        mean = tf.ensure_shape(self.join([x.mean for x in marginals]), shift.shape)
        return total(value for value, _ in swept), mean, [x.covariance for x in marginals]

    def coupling(self, vector: tf.Tensor) -> tf.Tensor:
        """Return J times a vector, leaving out the blocks of J that the copies keep."""
        rows = self.timeline.onto_rows(self.weights, vector)
        whole = self.timeline.onto_steps(
            self.weights, tf.reduce_sum(self.precision * rows[:, None], 2)
        )
        pairs = zip(self.blocks, self._split(vector), strict=True)
        return whole - self.join([tf.reduce_sum(block * x[:, :, None], 3) for block, x in pairs])

    def solve(self, shift: tf.Tensor, error: float = 0.0) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the b for which S b is the full posterior's mean, and that mean.

        :param error: the root mean square error allowed, in posterior standard deviations.
        """
        tolerance, enough = rounding(shift.dtype) ** 1.1, error**2 * shift.shape.num_elements()

        def unfinished(at: _Iterate) -> tf.Tensor:
            return (at.largest < 0) | (at.size > tolerance * at.largest + enough)

        def iterate(at: _Iterate) -> tuple[_Iterate]:
            smoothed = self.sweep(at.residual)[1]
            size = tf.reduce_sum(at.residual * smoothed)
            kept = tf.math.divide_no_nan(size, at.size)
            direction = at.residual + kept * at.direction[0], smoothed + kept * at.direction[1]
            image = direction[0] + self.coupling(direction[1])
            curvature = tf.reduce_sum(direction[1] * image)
            length = tf.where(curvature >= 0, tf.math.divide_no_nan(size, curvature), float("nan"))
            solution = map_tensors(lambda x, step: x + length * step, at.solution, direction)
            residual, largest = at.residual - length * image, tf.maximum(at.largest, size)
            return (_Iterate(solution, direction, residual, size, largest),)

        zero, nothing = tf.zeros([], shift.dtype), (tf.zeros_like(shift),) * 2
        (last,) = tf.while_loop(
            unfinished,
            iterate,
            (_Iterate(nothing, nothing, shift, zero, zero - 1),),
            maximum_iterations=_MOST_ITERATIONS,
            parallel_iterations=1,
        )
        return last.solution[0], last.solution[1]


class MeanField(Solver):
    """The solver whose posterior is independent across the rotated copies of each term."""

    def best_rotations(self, sites: Sequence[RowSites]) -> tuple[tf.Tensor, ...]:
        """Return, for each term, the rotation of its copies that makes their average J diagonal.

        Any rotation of the copies has the same prior.
        """
        rotations = []
        for space, weights in zip(self.placement.spaces, self._weights(), strict=True):
            metric = tf.matmul(space.mixing, space.mixing, transpose_b=True)
            rows = total(tf.reduce_sum(chain.precision * metric, (1, 2)) for chain in sites)
            places = tf.math.unsorted_segment_sum(
                rows, self.timeline.place_of_row, weights.shape[0]
            )
            precision = tf.matmul(weights, places[:, None] * weights, transpose_a=True)
            rotations.append(eigenvectors(precision))
        return tuple(rotations)

    def rotated(self, rotations: tuple[tf.Tensor, ...]) -> "MeanField":
        solver = MeanField(self.engine, self.timeline, self.placement)
        solver.rotations = rotations
        return solver

    def _weights(self) -> list[tf.Tensor]:
        """Return each term's weights [places, copies] on its copies, before any rotation."""
        return self.placement.weights(self.timeline.places)

    def _tables(self) -> list[tf.Tensor]:
        """Return each block's weights [places, V, copies, outputs] on its rotated copies."""
        parts = zip(self.placement.spaces, self._weights(), self.rotations, strict=True)
        return [
            (weights @ rotation)[:, None, :, None] * space.mixing[:, None]
            for space, weights, rotation in parts
        ]

    def _system(self, tables: Sequence[tf.Tensor], sites: RowSites) -> tuple[_System, tf.Tensor]:
        """Return the linear system for one chain's sites, and their shift [T, F] on the
        features.
        """
        timeline, flat = self.timeline, tf.reshape(sites.precision, [sites.shift.shape[0], -1])
        blocks = tuple(
            tf.reshape(timeline.onto_steps(_outer(x), flat), [-1, *x.shape[2:], x.shape[3]])
            for x in tables
        )
        priors = [Prior((Block(space.form),), stacked=True) for space in self.placement.spaces]
        chains = tuple(Chain(prior, timeline.times, timeline.gaps) for prior in priors)
        weights = tf.concat([tf.reshape(x, [*x.shape[:2], -1]) for x in tables], 2)
        system = _System(self.engine, timeline, chains, weights, sites.precision, blocks)
        return system, timeline.onto_steps(weights, sites.shift)

    def _sweep(self, sites: RowSites, index: int, constant: bool) -> tuple[tf.Tensor, RowMoments]:
        tables = self._tables()
        system, shift = self._system(tables, sites)
        solved = _shift_of_copies(system, shift, constant)
        log_z, mean, covariances = system.sweep(solved, constant)
        # The expected log of the true sites, less that of the copies' own.
        log_z += tf.reduce_sum(mean * (shift - solved - 0.5 * system.coupling(mean)))
        covariance = total(
            self.timeline.onto_rows(_outer(table), system.join([block]))
            for table, block in zip(tables, covariances, strict=True)
        )
        rows = self.timeline.onto_rows(system.weights, mean)
        return log_z, (rows, tf.reshape(covariance, sites.precision.shape))

    def condition(self, sites: Any) -> Conditioned:
        return SmoothedChains(self.placement, list(map(self._smooth, sites)))

    def _smooth(self, sites: RowSites) -> Copies:
        """Return one chain's posterior at all times."""
        system, shift = self._system(self._tables(), sites)
        potentials = system.potentials(_shift_of_copies(system, shift, constant=False))
        pairs = zip(system.chains, potentials, strict=True)
        smoothed = [smooth_copies(self.engine, *pair) for pair in pairs]
        return Copies(self.engine, tuple(map(CopiesOfBlock, smoothed, self.rotations)))


def _outer(table: tf.Tensor) -> tf.Tensor:
    """Return the products within each copy of weights [places, V, copies, outputs].

    The result is [places, V², copies × outputs²].
    """
    products = table[:, :, None, :, :, None] * table[:, None, :, :, None]
    return tf.reshape(products, [table.shape[0], table.shape[1] ** 2, -1])


def _shift_of_copies(system: _System, shift: tf.Tensor, constant: bool) -> tf.Tensor:
    """Return the shift b [T, F] that gives the independent copies the full posterior's mean.

    If `constant`, b is found only as accurately as a training step needs, and has no gradient.
    """
    held = map_tensors(tf.stop_gradient, system)
    error = _TRAINING_ERROR if constant else 0.0
    solved = tf.stop_gradient(held.solve(tf.stop_gradient(shift), error)[0])
    if constant:
        return solved

    def backward(given: tf.Tensor, held: _System, cotangents: list[tf.Tensor]) -> tf.Tensor:
        refuse_forward_mode()
        gradient = cotangents[0] - held.solve(held.coupling(cotangents[0]))[1]
        return first_order_only(gradient, given)

    # b = shift - coupling(S b), so its gradient is one more solve.
    again = shift - system.coupling(system.sweep(solved)[1])
    return attach_gradient(solved, backward, again, held)
