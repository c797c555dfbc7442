"""The log normaliser of a series that mostly has equal gaps, equal noise and nothing missing.

The filter's gains and covariances do not depend on the values. So all regular blocks of steps share
the matrices of one element, and their values enter through one matrix product. That is exact,
and needs no gain to converge. The other blocks are filtered step by step, and all join as lanes do.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.gradients import attach_gradient, known_gradient, may_be_differentiated
from tfp_stgp.foundations.tracing import compiled, in_pieces, joined, loop, off_tape, traced
from tfp_stgp.foundations.trees import map_tensors
from tfp_stgp.linalg import lanes
from tfp_stgp.linalg.lanes import matmul

from . import plans
from .chain import Chain, Moments, Prior
from .elements import AdjointMap, Dense, Element
from .joins import InTurn
from .sites import NoisyReadings, Steps, plain
from .step import state_gradient
from .sweeps import SweepOutput

BLOCK = 128  # steps, and a power of two
_LANES, _JOINED = 16, 512  # how many blocks are filtered, and joined, by one compiled call
# Times such as 0.1 × n have gaps that differ by rounding. This moves log Z by less than 1e-9 of it.
_SAME_GAP = 1e-9


class RegularBlocks(NamedTuple):
    """The indices of a record's regular and irregular blocks. A short last block is irregular."""

    gap: float
    regular: np.ndarray
    irregular: np.ndarray

    @classmethod
    def of(cls, gaps: np.ndarray, observed: np.ndarray) -> "RegularBlocks":
        """Classify the blocks, from the gaps [T] and whether each step is observed [T]."""
        whole, usual = len(gaps) // BLOCK, np.median(gaps[:: len(gaps) // 1000 + 1])
        even = (np.abs(gaps - usual) <= _SAME_GAP * usual) & observed
        is_regular = np.zeros(whole + 1, bool)
        is_regular[:whole] = even[: whole * BLOCK].reshape(whole, BLOCK).all(1)
        gap = float(gaps[even].mean()) if even.any() else 0.0
        return cls(gap, np.flatnonzero(is_regular), np.flatnonzero(~is_regular))


def _shared_elements(prior: Prior, gap: tf.Tensor, noise: tf.Tensor, values: tf.Tensor) -> Element:
    """Return the elements of regular blocks of values [blocks, BLOCK].

    The offset, shift and log scale have the blocks on their first axis. The matrices are shared.
    """
    (step,), size = prior.transitions(gap[None]), sum(prior.sizes)
    A, Q = step.matrix[..., 0], step.noise[..., 0]
    H = prior.observe([lanes.eye(size, gap.dtype)])[..., 0]
    # Doubling: n steps from x give values = O x + v and end at A x + w, for w of covariance Q.
    seen, cross, spread = H @ A, H @ Q, H @ Q @ tf.transpose(H) + noise  # O, Cov(v, w), Cov(v)
    while seen.shape[0] < BLOCK:
        carried, between = seen @ Q, tf.matmul(seen, cross, transpose_b=True)
        later = spread + tf.matmul(carried, seen, transpose_b=True)
        spread = tf.concat(
            [tf.concat([spread, tf.transpose(between)], 1), tf.concat([between, later], 1)], 0
        )
        cross = tf.concat([cross @ tf.transpose(A), cross + carried @ tf.transpose(A)], 0)
        seen = tf.concat([seen, seen @ A], 0)
        A, Q = A @ A, A @ Q @ tf.transpose(A) + Q
    root = tf.linalg.cholesky(spread)
    whiten = tf.linalg.triangular_solve(root, tf.eye(BLOCK, dtype=gap.dtype))
    seen, cross, white = whiten @ seen, whiten @ cross, tf.matmul(values, whiten, transpose_b=True)
    constant = tf.reduce_sum(tf.math.log(math.sqrt(2 * math.pi) * tf.linalg.diag_part(root)))
    return Element(
        A - tf.matmul(cross, seen, transpose_a=True),
        white @ cross,
        Q - tf.matmul(cross, cross, transpose_a=True),
        white @ seen,
        tf.matmul(seen, seen, transpose_a=True),
        -0.5 * tf.reduce_sum(tf.square(white), 1) - constant,
    )


def _each_block(shared: Element) -> Element:
    """Repeat the shared matrices, so that every field has the blocks on its first axis."""
    count = shared.log_scale.shape[0]
    transition, covariance, precision = (tf.tile(x[None], [count, 1, 1]) for x in shared[:5:2])
    offset, shift = shared.offset[..., None], shared.shift[..., None]
    return Element(transition, offset, covariance, shift, precision, shared.log_scale)


@compiled
def _element_gradient(start: Dense, adjoint_map: AdjointMap, end: Dense) -> Element:
    """Return the gradient of log Z in each lane's element.

    It follows from the state before the lane and the adjoint after it.
    """
    r, N = adjoint_map(end)
    mean = start.vector + matmul(start.matrix, r)
    covariance = start.matrix - matmul(start.matrix, matmul(N, start.matrix))
    moved = matmul(end.matrix, matmul(adjoint_map.transition, start.matrix))
    return Element(
        end.vector * lanes.transpose(mean) - moved,
        end.vector,
        0.5 * (end.vector * lanes.transpose(end.vector) - end.matrix),
        mean,
        -0.5 * (covariance + mean * lanes.transpose(mean)),
        tf.ones_like(mean[0, 0]),
    )


def _lanes_first(tree: Any) -> Any:
    return map_tensors(lanes.lanes_first, tree)


def _lanes_last(tree: Any) -> Any:
    return map_tensors(lanes.lanes_last, tree)


def _take(tree: Any, index: Any) -> Any:
    return map_tensors(lambda x: tf.gather(x, index), tree)


@traced("tiles")
def _filtered_elements(prior: Prior, tiles: Steps) -> Element:
    """Return the elements of the irregular blocks, blocks first, by filtering each."""

    def reduce(_: Any, tile: Steps) -> Any:
        return (), _lanes_first(plans.reduce_lanes(prior, tile, _LANES))

    return joined(loop(reduce, (), tiles, in_flight=4)[1])


@traced("pieces")
def _join(start: Dense, pieces: Element) -> tuple[tf.Tensor, Any]:
    """Filter through all the blocks' elements, and return log Z and what the way back needs."""

    def advance(state: Dense, piece: Element) -> Any:
        result = InTurn().forward(state, _lanes_last(piece))
        return result.state, (result.log_normaliser, result.saved)

    parts, saved = loop(advance, start, pieces, in_flight=4)[1]
    return tf.reduce_sum(parts), saved


@traced("saved")
def _join_backwards(start: Dense, saved: Any) -> Any:
    """Return the start's adjoint, and each block's start, end adjoint and element's gradient."""

    def retreat(adjoint: Dense, piece: Any) -> Any:
        adjoint, starts, ends = InTurn().backward(adjoint, piece)
        adjoint_maps = _lanes_last(map_tensors(lambda x: x[..., 0], piece[1]))
        return adjoint, _lanes_first((starts, ends, _element_gradient(starts, adjoint_maps, ends)))

    none = map_tensors(tf.zeros_like, start)
    adjoint, by_block = loop(retreat, none, saved, reverse=True, in_flight=4)
    return adjoint, joined(by_block)


@traced("tiles", "boundaries")
def _filtered_gradients(prior: Prior, tiles: Steps, boundaries: Any) -> tuple[Prior, Steps]:
    """Return the gradients of the prior and of the steps, through the irregular blocks."""

    def reverse(_: Any, inputs: Any) -> Any:
        tile, around = inputs
        starts, ends = (Moments.split(m, P, prior.sizes) for m, P in _lanes_last(around))
        result = plans.replay_and_reverse(prior, tile, starts, ends, SweepOutput.GRADIENTS)
        return (), (result.prior_gradient, result.outputs)

    of_prior, (gaps, sites) = loop(reverse, (), (tiles, boundaries), in_flight=4)[1]
    of_steps = Steps(gaps, sites._replace(observed=tf.zeros_like(sites.values)))
    return map_tensors(lambda x: tf.reduce_sum(x, 0), of_prior), of_steps


def log_normaliser(chain: Chain, sites: NoisyReadings, blocks: RegularBlocks) -> tf.Tensor:
    """Return log Z. Its first derivatives are right if the noise is even and the gaps are
    constants.
    """
    prior, start, dtype = chain.prior, chain.start, chain.gaps.dtype
    steps = in_pieces(Steps(chain.gaps, sites), BLOCK, spare=1)
    values = tf.gather(plain(steps.sites).values[..., 0], blocks.regular)
    merged, gap = Prior((prior.merged(),)), tf.constant(blocks.gap, dtype)
    shared = _shared_elements(merged, gap, sites.noise[0, 0], values)
    tiles = in_pieces(joined(_take(steps, blocks.irregular)), _LANES * BLOCK)
    return _from_parts(blocks, (prior, start, tiles, shared))


def _from_parts(
    blocks: RegularBlocks, arguments: tuple[Prior, Moments, Steps, Element]
) -> tf.Tensor:
    """Join the regular and irregular blocks in time order, and attach the gradient of log Z."""
    prior, start, tiles, shared = map_tensors(tf.stop_gradient, arguments)
    nothing = _lanes_first(Element.identity(sum(prior.sizes), tiles.gaps.dtype))
    parts = nothing, _each_block(shared), off_tape(_filtered_elements, prior, tiles)
    order = np.argsort(np.concatenate([blocks.regular, blocks.irregular]))
    slots = np.pad(1 + order, (0, -len(order) % _JOINED)).reshape(-1, _JOINED)
    pieces = _take(map_tensors(lambda *x: tf.concat(x, 0), *parts), slots)
    value, saved = off_tape(_join, Dense(*start.dense()), pieces)
    if not may_be_differentiated():
        return value
    adjoint, (starts, ends, slopes) = off_tape(_join_backwards, Dense(*start.dense()), saved)
    boundaries = in_pieces(_take((starts, ends), blocks.irregular), _LANES)
    of_prior, of_tiles = off_tape(_filtered_gradients, prior, tiles, boundaries)
    slopes = _take(slopes, blocks.regular)
    transition, covariance, precision = (tf.reduce_sum(x, 0) for x in slopes[:5:2])
    offset, shift = slopes.offset[..., 0], slopes.shift[..., 0]
    of_shared = Element(transition, offset, covariance, shift, precision, slopes.log_scale)
    gradients = (
        of_prior,
        state_gradient(Moments.split(adjoint.vector, adjoint.matrix, prior.sizes)),
        of_tiles,
        of_shared,
    )
    return attach_gradient(value, known_gradient, arguments, gradients)
