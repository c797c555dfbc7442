"""The Gauss-Markov prior over a state, and Gaussian moments that are stored block by block.

The state is a list of blocks that are independent under the prior. A block is M copies of one
process over time, ordered (state, copy), so its transition is A ⊗ I and its process noise Q ⊗ K.
The transition's Kronecker product is never formed, nor is the upper triangle of blocks.

Matrices are `[rows, columns, lanes]`, where the lanes are a batch (see `linalg.lanes`). H is the
matrix that takes the state x to the K numbers z = H x on which the data act.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.trees import map_tensors
from tfp_stgp.linalg import lanes
from tfp_stgp.linalg.lanes import matmul, total, transpose
from tfp_stgp.sde import combinations, forms
from tfp_stgp.sde.forms import StateSpace, Transition

Blocks = tuple[tf.Tensor, ...]

# The code of a step grows as the square of the number of blocks.
_MOST_BLOCKS = 4


def lower(count: int, block: Callable[[int, int], tf.Tensor]) -> tuple[Blocks, ...]:
    """Return the lower triangle of a block matrix, whose entry [a][b] is `block(a, b)`
    for b <= a.
    """
    return tuple(tuple(block(a, b) for b in range(a + 1)) for a in range(count))


class Moments(NamedTuple):
    """A vector and a symmetric matrix: a mean and covariance (m, P), or their adjoints (r, N)."""

    vector: Blocks  # [size of block, columns, lanes]
    matrix: tuple[Blocks, ...]  # matrix[a][b] for b <= a

    def times(self, x: Sequence[tf.Tensor]) -> Blocks:
        """Multiply the symmetric matrix by a column of blocks."""
        return tuple(
            total(
                matmul(self.matrix[max(a, b)][min(a, b)], part, transpose_a=b > a)
                for b, part in enumerate(x)
            )
            for a in range(len(x))
        )

    def block(self, a: int, b: int) -> tf.Tensor:
        """Return block (a, b) of the matrix, on either side of the diagonal."""
        return self.matrix[a][b] if b <= a else transpose(self.matrix[b][a])

    def transformed(self, matrices: Sequence[tf.Tensor]) -> "Moments":
        """Return (A v, A M A') for the block-diagonal A whose blocks are matrices[a] ⊗ I."""

        def block(a: int, b: int) -> tf.Tensor:
            right = lanes.materialised(lanes.apply(matrices[b], self.matrix[a][b], axis=1))
            return lanes.apply(matrices[a], right)

        return Moments(tuple(map(lanes.apply, matrices, self.vector)), lower(len(matrices), block))

    def materialised(self) -> "Moments":
        """Return the same moments, which XLA will store and not recompute."""
        return map_tensors(lanes.materialised, self)

    def symmetrised(self) -> "Moments":
        """Remove the asymmetry that rounding leaves in the diagonal blocks."""
        rows = tuple((*row[:-1], lanes.symmetrise(row[-1])) for row in self.matrix)
        return Moments(self.vector, rows)

    def dense(self) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the whole vector [D, columns, lanes] and the whole matrix [D, D, lanes]."""
        every = range(len(self.vector))
        rows = [tf.concat([self.block(a, b) for b in every], 1) for a in every]
        return tf.concat(self.vector, 0), tf.concat(rows, 0)

    @classmethod
    def split(cls, vector: tf.Tensor, matrix: tf.Tensor, sizes: Sequence[int]) -> "Moments":
        """Cut a whole vector and matrix into blocks of the given sizes."""
        parts = [tf.split(row, sizes, 1) for row in tf.split(matrix, sizes, 0)]
        return cls(tuple(tf.split(vector, sizes, 0)), lower(len(sizes), lambda a, b: parts[a][b]))


def inner(x: Sequence[tf.Tensor], y: Sequence[tf.Tensor]) -> tf.Tensor:
    """Return x'y for two columns of blocks."""
    return total(matmul(a, b, transpose_a=True) for a, b in zip(x, y, strict=True))


class Block(NamedTuple):
    """Copies of one process over time, such as one for each station or pseudo-point.

    The block's *features* are the outputs of all the copies, ordered (output, copy).
    """

    form: StateSpace
    copies: int = 1
    covariance: tf.Tensor | None = None  # [copies, copies]; None means independent copies
    loading: tf.Tensor | None = None  # [K, features], or with lanes; None means the identity

    @property
    def size(self) -> int:
        """The number of entries in the block's state."""
        return forms.size(self.form) * self.copies

    @property
    def features(self) -> int:
        """The number of outputs, over all the copies."""
        return int(self.form.emission.shape[0]) * self.copies

    def across_copies(self, matrix: tf.Tensor) -> tf.Tensor:
        """Return matrix ⊗ K, where K is the covariance between the copies."""
        if self.covariance is None and self.copies == 1:
            return matrix
        covariance = np.eye(self.copies) if self.covariance is None else self.covariance
        return lanes.kron(matrix, lanes.constant(covariance, matrix.dtype))

    def observe(self, x: tf.Tensor, axis: int = 0) -> tf.Tensor:
        """Return H x, or x H' along axis 1, for this block's part of H."""
        x = lanes.select(self.form.emission, x, axis)
        if self.loading is None:
            return x
        return lanes.apply(lanes.constant(self.loading, x.dtype), x, axis)

    def spread(self, z: tf.Tensor, axis: int = 0) -> tf.Tensor:
        """Return H' z, or z H along axis 1, for this block's part of H."""
        if self.loading is not None:
            z = lanes.apply(transpose(lanes.constant(self.loading, z.dtype)), z, axis)
        return self.lift(z, axis)

    def lift(self, weights: tf.Tensor, axis: int = 0) -> tf.Tensor:
        """Turn weights on the block's features into weights on its state."""
        return lanes.apply(
            transpose(lanes.constant(self.form.emission, weights.dtype)), weights, axis
        )


class Prior(NamedTuple):
    """Independent blocks, and the K numbers z = H x on which sites act.

    z is the sum over the blocks of loading × features or, if `stacked`, their concatenation.
    """

    blocks: tuple[Block, ...]
    stacked: bool = False

    @property
    def sizes(self) -> list[int]:
        return [block.size for block in self.blocks]

    @property
    def degenerate(self) -> bool:
        """Whether the covariance of z can be singular, as that of a trend is at its origin."""
        parts = [leaf for block in self.blocks for leaf in combinations.leaves(block.form)]
        return not self.stacked or any(
            isinstance(part, forms.IntegratedNoise | forms.Trend) or part.emission.shape[0] > 1
            for part in parts
            if not getattr(part, "definite", False)
        )

    def merged(self) -> Block:
        """Join blocks that have one copy each into a single block that gives the same z."""
        form = combinations.DirectSum(tuple(block.form for block in self.blocks), apart=True)
        if self.stacked:
            return Block(form)
        dtype = form.covariance(tf.zeros([1], tf.float64)).dtype
        loadings = [
            tf.eye(b.features, dtype=dtype) if b.loading is None else b.loading for b in self.blocks
        ]
        return Block(form, loading=tf.concat(loadings, 1))

    def compact(self) -> "Prior":
        """Return the same prior in fewer blocks, if it has so many that compiling would be slow."""
        if len(self.blocks) <= _MOST_BLOCKS:
            return self
        blocks: list[Block] = []
        for single, run in itertools.groupby(
            self.blocks, lambda b: b.copies == 1 and b.covariance is None
        ):
            members = tuple(run)
            blocks += [self._replace(blocks=members).merged()] if single else members
        return self._replace(blocks=tuple(blocks))

    def weighted(self, weights: tf.Tensor) -> "Prior":
        """Return the prior whose z is one weighted sum of this stacked prior's features.

        :param weights: [features, lanes].
        """
        pairs = zip(self.blocks, self.shares(weights[None], axis=1), strict=True)
        return Prior(tuple(block._replace(loading=share) for block, share in pairs))

    def gather(self, parts: Sequence[tf.Tensor], axis: int = 0) -> tf.Tensor:
        """Combine each block's contribution into z, by a sum or by concatenation."""
        return tf.concat(parts, axis) if self.stacked else total(parts)

    def shares(self, z: tf.Tensor, axis: int = 0) -> Sequence[tf.Tensor]:
        """Return the part of z that concerns each block. This is the transpose of `gather`."""
        if self.stacked:
            return tf.split(z, [block.features for block in self.blocks], axis)
        return [z] * len(self.blocks)

    def observe(self, x: Sequence[tf.Tensor]) -> tf.Tensor:
        """Return H x for a column of blocks x."""
        return self.gather(
            [block.observe(part) for block, part in zip(self.blocks, x, strict=True)]
        )

    def spread(self, z: tf.Tensor) -> Blocks:
        """Return H' z as a column of blocks."""
        return tuple(map(Block.spread, self.blocks, self.shares(z)))

    def lift(self, weights: tf.Tensor) -> Blocks:
        """Turn weights on all the blocks' features, one after another, into weights on
        the state.
        """
        parts = tf.split(weights, [block.features for block in self.blocks])
        return tuple(map(Block.lift, self.blocks, parts))

    def cross(self, state: Moments) -> Blocks:
        """Return P H', the covariance of the state with z, as a column of blocks."""

        def share(a: int, b: int) -> tf.Tensor:
            if b <= a:
                return self.blocks[b].observe(state.matrix[a][b], axis=1)
            return transpose(self.blocks[b].observe(state.matrix[b][a]))

        every = range(len(self.blocks))
        return tuple(self.gather([share(a, b) for b in every], axis=1) for a in every)

    def transitions(self, gaps: tf.Tensor) -> list[Transition]:
        """Return each block's transition matrix and process noise over gaps [lanes]."""
        each = (block.form.transition(gaps) for block in self.blocks)
        return [Transition(lanes.materialised(matrix), noise) for matrix, noise in each]

    def predict(self, state: Moments, transitions: Sequence[Transition]) -> Moments:
        """Take the Kalman filter's prediction step, from (m, P) to (A m, A P A' + Q)."""
        moved = state.transformed([step.matrix for step in transitions])
        rows = zip(self.blocks, transitions, moved.matrix, strict=True)
        return Moments(
            moved.vector,
            tuple(
                (*row[:-1], row[-1] + block.across_copies(step.noise)) for block, step, row in rows
            ),
        )

    def marginal(self, times: tf.Tensor) -> Moments:
        """Return the prior mean and covariance of the state, with a lane for each of the times."""
        diagonal = [
            lanes.spread(block.across_copies(block.form.covariance(times)), times)
            for block in self.blocks
        ]
        sizes = self.sizes

        def zeros(rows: int, columns: int) -> tf.Tensor:
            return lanes.spread(tf.zeros([rows, columns, 1], diagonal[0].dtype), times)

        return Moments(
            tuple(zeros(size, 1) for size in sizes),
            lower(len(sizes), lambda a, b: diagonal[a] if a == b else zeros(sizes[a], sizes[b])),
        )


class Chain(NamedTuple):
    """A prior, and the times of the T steps at which its state is seen."""

    prior: Prior
    times: tf.Tensor  # [T] float64, sorted; they may repeat
    gaps: tf.Tensor  # [T], since the step before; the first is zero unless there is an `initial`
    # Where every form is from `sde.integrals`, each gap is a row of their controls instead.
    initial: Moments | None = None  # the state one gap before the first step, if not the prior

    @property
    def start(self) -> Moments:
        """The mean and covariance of the state before the first gap."""
        return self.initial or self.prior.marginal(tf.gather(self.times, [0]))

    @classmethod
    def at(cls, prior: Prior, times: tf.Tensor, dtype: tf.DType) -> "Chain":
        """Build the chain that starts from the prior, at sorted float64 times [T]."""
        return cls(prior, times, gaps_between(times, dtype))


def gaps_between(times: tf.Tensor, dtype: tf.DType) -> tf.Tensor:
    """Return the time [T] since the step before, which is zero for the first step.

    Differences are taken in float64, so that large timestamps lose nothing.
    """
    return tf.cast(times - tf.concat([times[:1], times[:-1]], 0), dtype)
