"""The posterior of averages over any intervals of time, from the messages of a smoothed chain.

Let z be the integral of the process over some stretch of time. A `Summary` holds the posterior of
z, and what is needed for its covariance with any other stretch. Two summaries in a row join into
one, so a binary tree over the gaps of the record answers for an interval in logarithmic time. No
running total is subtracted from another, so a long record loses no digits.

The blocks of the prior are `Accumulating` forms. Matrices have their batch axis first.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.tracing import in_pieces, joined, loop, traced
from tfp_stgp.foundations.trees import map_tensors
from tfp_stgp.linalg import lanes

from . import step as kalman
from .chain import Chain, Prior
from .engine import Smoothed, Stored
from .sites import Sites, Steps
from .sweeps import Message

_PIECE_ENTRIES = 2**16


class Summary(NamedTuple):
    """The posterior of the integrals z of the F features over a stretch, for a state of size D.

    For stretches a, b and c in a row, Cov(z_c, z_a) = c.incoming' b.transition a.outgoing.
    """

    mean: tf.Tensor  # [F, 1]
    variance: tf.Tensor  # [F, F]
    incoming: tf.Tensor  # [D, F]
    outgoing: tf.Tensor  # [D, F]: the filter's covariance of the last state with z
    transition: tf.Tensor  # [D, D]: what the stretch does to the filter's error

    def then(self, later: "Summary") -> "Summary":
        """Return the summary of this stretch followed by a later one."""
        cross = tf.matmul(later.incoming, self.outgoing, transpose_a=True)
        return Summary(
            self.mean + later.mean,
            self.variance + later.variance + cross + tf.linalg.matrix_transpose(cross),
            self.incoming + tf.matmul(self.transition, later.incoming, transpose_a=True),
            later.outgoing + later.transition @ self.outgoing,
            later.transition @ self.transition,
        )

    def empty(self) -> "Summary":
        """Return as many summaries of stretches in which nothing happens."""
        zeros = map_tensors(tf.zeros_like, self)
        identity = tf.eye(self.transition.shape[-1], dtype=self.mean.dtype)
        return zeros._replace(transition=zeros.transition + identity)


class Gaps(NamedTuple):
    """The messages of the gap before each step, and of one more after the last step."""

    mean: tf.Tensor  # of the filtered state at its start, once the accumulators have restarted
    covariance: tf.Tensor
    adjoint_vector: tf.Tensor  # at its end
    adjoint_matrix: tf.Tensor
    entry: tf.Tensor  # what the site before it, and the restarts, do to the filter's error
    rates: tf.Tensor  # [K], of the accumulators


class SummaryTree(NamedTuple):
    """A binary tree of summaries over the gaps of a record, as in a segment tree."""

    times: tf.Tensor  # [T] float64
    gaps: Gaps  # [T + 1]
    nodes: Summary  # each gap with the site before it, then their pairs, and so on


def _take(tree: Any, index: tf.Tensor) -> Any:
    return map_tensors(lambda x: tf.gather(x, index), tree)


def _where(condition: tf.Tensor, chosen: Any, other: Any) -> Any:
    return map_tensors(lambda x, y: tf.where(condition[:, None, None], x, y), chosen, other)


def _by_pieces(prior: Prior, function: Callable[..., Any], *rows: Any) -> Any:
    """Apply a function to a few rows at a time, so that its matrices stay in the cache."""
    size = min(max(_PIECE_ENTRIES // sum(prior.sizes) ** 2, 1), 1024)
    count = tf.shape(tf.nest.flatten(rows)[0])[0]
    results = loop(lambda _, piece: ((), function(*piece)), (), in_pieces(rows, size, spare=1))[1]
    return map_tensors(lambda x: x[:count], joined(results))


def _dense_transition(prior: Prior, controls: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the whole state's matrix and noise [N, D, D], for controls [N, 1 + 2 K]."""
    matrices, noises = [], []
    for block, step in zip(prior.blocks, prior.transitions(tf.transpose(controls)), strict=True):
        matrices.append(lanes.spread(block.across_copies(step.matrix), controls[:, 0]))
        noises.append(lanes.spread(block.across_copies(step.noise), controls[:, 0]))
    matrix, noise = (lanes.lanes_first(lanes.block_diagonal(x)) for x in (matrices, noises))
    return matrix, noise


class _Move(NamedTuple):
    """Over some time, the state x goes to matrix x + noise, and z is slope x + noise."""

    matrix: tf.Tensor
    noise: tf.Tensor
    slope: tf.Tensor
    cross: tf.Tensor  # the covariance of the two noises
    variance: tf.Tensor  # of the noise in z


def _move(prior: Prior, lengths: tf.Tensor, rates: tf.Tensor) -> _Move:
    """Return the moves over some lengths of time [N], by treating z as one more accumulator.

    z is zero for the blocks that nothing averages.
    """
    blocks, of_state, of_z, offset = [], [], [], 0
    for block in prior.blocks:
        form: Any = block.form
        added = form.integral is not None
        blocks.append(block._replace(form=form._replace(accumulators=form.accumulators + added)))
        features = np.arange(form.form.emission.shape[0] * block.copies)
        # Index 0 is a row of zeros, which is put in front below.
        of_state.append(1 + offset + np.arange(block.size))
        of_z.append((1 + offset + block.size + features) * added)
        offset += blocks[-1].size
    lengths = tf.cast(lengths[:, None], rates.dtype)
    no_restarts = tf.zeros_like(tf.concat([rates, lengths], 1))
    controls = tf.concat([lengths, no_restarts, rates, tf.ones_like(lengths)], 1)
    matrix, noise = _dense_transition(prior._replace(blocks=tuple(blocks)), controls)
    x, z = np.concatenate(of_state), np.concatenate(of_z)

    def part(whole: tf.Tensor, rows: np.ndarray, columns: np.ndarray) -> tf.Tensor:
        padded = tf.pad(whole, [(0, 0), (1, 0), (1, 0)])
        return tf.gather(tf.gather(padded, rows, axis=1), columns, axis=2)

    parts = (matrix, x, x), (noise, x, x), (matrix, z, x), (noise, x, z), (noise, z, z)
    return _Move(*(part(*each) for each in parts))


def _summary(gaps: Gaps, move: _Move) -> Summary:
    """Summarise a stretch without sites, from the state at its start and the adjoint at its end."""
    spread = tf.matmul(gaps.covariance, move.slope, transpose_b=True)
    outgoing = move.matrix @ spread + move.cross
    weighted = gaps.adjoint_matrix @ outgoing
    return Summary(
        move.slope @ gaps.mean + tf.matmul(outgoing, gaps.adjoint_vector, transpose_a=True),
        move.slope @ spread + move.variance - tf.matmul(outgoing, weighted, transpose_a=True),
        tf.linalg.matrix_transpose(move.slope) - tf.matmul(move.matrix, weighted, transpose_a=True),
        outgoing,
        move.matrix,
    )


def _after_site(summary: Summary, entry: tf.Tensor) -> Summary:
    """Extend a summary back over the site before it, whose effect on the error is `entry`."""
    incoming = tf.matmul(entry, summary.incoming, transpose_a=True)
    return summary._replace(incoming=incoming, transition=summary.transition @ entry)


def _site_effect(prior: Prior, message: Message, steps: Steps) -> tf.Tensor:
    """Return I - K H [N, D, D], where K is the gain of each step's site."""
    state, steps = map_tensors(lanes.lanes_last, (message.state, steps))
    gain = tf.concat(kalman.filter_step(prior, state, steps).gain.matrix, 0)
    identity = lanes.spread(lanes.eye(sum(prior.sizes), gain.dtype), gain)
    emission = kalman.prior_at_site(prior, steps.sites).observe(tf.split(identity, prior.sizes))
    return lanes.lanes_first(identity - lanes.matmul(gain, emission))


def _leaf(
    prior: Prior, message: Message, controls: tf.Tensor, effect: tf.Tensor
) -> tuple[Gaps, Summary]:
    """Describe some gaps, given the `effect` of the site before each."""
    count = controls.shape[1] // 2
    lengths, restarts, rates = tf.split(controls, [1, count, count], 1)
    restart = _dense_transition(prior, tf.concat([0 * lengths, restarts, 0 * rates], 1))[0]
    state, adjoint = map_tensors(lanes.lanes_last, message)
    mean, covariance = map(lanes.lanes_first, state.dense())
    vector, matrix = map(lanes.lanes_first, adjoint.dense())
    mean, covariance = restart @ mean, restart @ covariance @ restart
    gaps = Gaps(mean, covariance, vector, matrix, restart @ effect, rates)
    return gaps, _after_site(_summary(gaps, _move(prior, lengths[:, 0], rates)), gaps.entry)


@traced("messages", "steps")
def _leaves(prior: Prior, messages: Message, steps: Steps) -> tuple[Gaps, Summary]:
    earlier = map_tensors(lambda x: x[:-1], messages)
    effects = _by_pieces(prior, functools.partial(_site_effect, prior), earlier, steps)
    controls, effects = (
        tf.pad(steps.gaps, [(0, 1), (0, 0)]),
        tf.pad(effects, [(1, 0), (0, 0), (0, 0)]),
    )
    return _by_pieces(prior, functools.partial(_leaf, prior), messages, controls, effects)


def _tree(chain: Chain, sites: Sites, messages: Message) -> SummaryTree:
    gaps, leaves = _leaves(chain.prior, messages, Steps(chain.gaps, sites))
    levels, size = [leaves], chain.times.shape[0] + 1
    while size > 1:
        size //= 2
        first, second = (Summary(*(x[i : 2 * size : 2] for x in levels[-1])) for i in (0, 1))
        levels.append(first.then(second))
    return SummaryTree(chain.times, gaps, map_tensors(lambda *x: tf.concat(x, 0), *levels))


def posterior_tree(chain: Chain, sites: Sites, smoothed: Smoothed) -> SummaryTree:
    """Build the tree of a chain that has been smoothed with these sites."""
    source, count = smoothed.record.messages, chain.times.shape[0] + 1
    if isinstance(source, Stored):
        messages = source.messages
    else:
        pieces = range(source.piece_of(count - 1) + 1)
        opened = (source.open(chain.prior, tf.constant(piece))[0] for piece in pieces)
        messages = map_tensors(lambda *x: tf.concat(x, 0), *opened)
    return _tree(chain, sites, map_tensors(lambda x: x[:count], messages))


def prior_tree(prior: Prior, time: tf.Tensor) -> SummaryTree:
    """Build the tree of a prior with no accumulators, as one empty step at `time` [1]."""
    state = prior.marginal(time)
    message = Message(state, map_tensors(tf.zeros_like, state))
    messages = map_tensors(lambda x: tf.stack([x[..., 0]] * 2), message)
    dtype, size = state.vector[0].dtype, sum(prior.sizes)
    effects = tf.eye(size, batch_shape=[2], dtype=dtype)
    return SummaryTree(time, *_leaf(prior, messages, tf.zeros([2, 1], dtype), effects))


def _of_gaps(nodes: Summary, leaves: tf.Tensor, first: tf.Tensor, stop: tf.Tensor) -> Summary:
    """Join the leaves from `first` up to `stop`, by climbing the tree from both ends."""

    def climb(offset: Any, size: Any, first: Any, stop: Any, left: Summary, right: Summary) -> Any:
        takes_left, takes_right = ((first < stop) & (x % 2 == 1) for x in (first, stop))
        at_left = _take(nodes, tf.where(takes_left, offset + first, 0))
        at_right = _take(nodes, tf.where(takes_right, offset + stop - 1, 0))
        left = _where(takes_left, left.then(at_left), left)
        right = _where(takes_right, at_right.then(right), right)
        return offset + size, size // 2, (first + 1) // 2, stop // 2, left, right

    empty = _take(nodes, tf.zeros_like(first)).empty()
    *_, left, right = tf.while_loop(
        lambda _, __, first, stop, *summaries: tf.reduce_any(first < stop),
        climb,
        (0, leaves, first, stop, empty, empty),
        maximum_iterations=32,
    )
    return left.then(right)


def _within_gap(
    prior: Prior,
    tree: SummaryTree,
    index: tf.Tensor,
    start: tf.Tensor,
    end: tf.Tensor,
    instant: tf.Tensor,
) -> Summary:
    """Summarise parts of gaps. Where `instant` is true, z is the process itself."""
    gaps, last = _take(tree.gaps, index), tf.size(tree.times) - 1
    since = tf.nn.relu(start - tf.gather(tree.times, tf.maximum(index - 1, 0)))
    until = tf.nn.relu(tf.gather(tree.times, tf.minimum(index, last)) - end)
    moves = _move(prior, tf.concat([since, end - start, until], 0), tf.tile(gaps.rates, [3, 1]))
    before, during, after = (_Move(*x) for x in zip(*(tf.split(x, 3) for x in moves), strict=True))
    moved = tf.matmul(before.matrix @ gaps.covariance, before.matrix, transpose_b=True)
    unseen = lanes.lanes_first(prior.marginal(start).dense()[1])
    back = tf.linalg.matrix_transpose(after.matrix)
    gaps = gaps._replace(
        mean=before.matrix @ gaps.mean,
        covariance=_where(index > 0, moved + before.noise, unseen),
        adjoint_vector=back @ gaps.adjoint_vector,
        adjoint_matrix=back @ gaps.adjoint_matrix @ after.matrix,
    )
    slope = _where(instant, _emission(prior, moved.dtype), during.slope)
    return _summary(gaps, during._replace(slope=slope))


def _emission(prior: Prior, dtype: tf.DType) -> tf.Tensor:
    """Return the matrix [F, D] that takes the state to the process, without the accumulators."""
    parts = []
    for block in prior.blocks:
        form: Any = block.form
        own = lanes.constant(form.emission[: form.form.emission.shape[0]], dtype)
        parts.append(block.across_copies(own))
    return lanes.block_diagonal(parts)[..., 0]


def _averages(prior: Prior, tree: SummaryTree, starts: tf.Tensor, ends: tf.Tensor) -> Summary:
    """Summarise the mean over each interval, or the value itself if the interval has no length."""
    first, last = (tf.searchsorted(tree.times, x, side="right") for x in (starts, ends))
    crosses, count = last > first, tf.size(tree.times)
    head_ends = tf.where(crosses, tf.gather(tree.times, tf.minimum(first, count - 1)), ends)
    tail_starts = tf.where(crosses, tf.gather(tree.times, tf.maximum(last - 1, 0)), ends)
    instant = starts == ends
    pairs = (first, last), (starts, tail_starts), (head_ends, ends), (instant, instant)
    both = _within_gap(prior, tree, *(tf.concat(pair, 0) for pair in pairs))
    head, tail = (Summary(*x) for x in zip(*(tf.split(x, 2) for x in both), strict=True))
    tail = _after_site(tail, tf.gather(tree.gaps.entry, last))
    middle = _of_gaps(tree.nodes, count + 1, first + 1, last)
    whole = _where(crosses, head.then(middle).then(tail), head)
    lengths = tf.where(instant, tf.ones_like(ends), ends - starts)
    scale = tf.cast(1 / lengths, whole.mean.dtype)[:, None, None]
    mean, variance, incoming, outgoing = (scale * x for x in whole[:4])
    return Summary(mean, scale * variance, incoming, outgoing, whole.transition)


@traced("tree", "starts", "ends", "weights")
def marginals(
    prior: Prior, tree: SummaryTree, starts: tf.Tensor, ends: tf.Tensor, weights: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the mean and variance [N] of weights [N, F] times the average over each interval."""

    def of_piece(starts: tf.Tensor, ends: tf.Tensor, weights: tf.Tensor) -> Any:
        summary = _averages(prior, tree, starts, ends)
        mean = tf.reduce_sum(weights * summary.mean[..., 0], 1)
        return mean, tf.reduce_sum(weights * tf.linalg.matvec(summary.variance, weights), 1)

    return _by_pieces(prior, of_piece, starts, ends, weights)


@traced("tree", "starts", "ends", "weights")
def joint_covariance(
    prior: Prior, tree: SummaryTree, starts: tf.Tensor, ends: tf.Tensor, weights: tf.Tensor
) -> tf.Tensor:
    """Return the covariance [N, N] of weights [N, F] times the average over each interval."""
    # Time is cut into the instants at which an interval starts or ends, and the stretches between.
    cuts = tf.repeat(tf.unique(tf.sort(tf.concat([starts, ends], 0))).y, 2)
    lows, highs = cuts[:-1], cuts[1:]
    summaries = _by_pieces(prior, functools.partial(_averages, prior, tree), lows, highs)
    is_inside = (starts <= lows[:, None]) & (highs[:, None] <= ends)
    lengths = tf.where(ends > starts, ends - starts, tf.ones_like(ends))
    shares = tf.where(ends > starts, (highs - lows)[:, None] / lengths, tf.ones_like(ends))
    shares = tf.cast(shares, weights.dtype) * tf.cast(is_inside, weights.dtype)

    def advance(index: tf.Tensor, outgoing: tf.Tensor, half: tf.TensorArray) -> Any:
        # `outgoing` is the filter's covariance of the state with each row's earlier parts.
        part, on_part = _take(summaries, index), tf.gather(shares, index) * tf.transpose(weights)
        with_earlier = tf.matmul(part.incoming, outgoing, transpose_a=True)
        half = half.write(index, with_earlier + 0.5 * part.variance @ on_part)
        return index + 1, part.transition @ outgoing + part.outgoing @ on_part, half

    start = tf.zeros([sum(prior.sizes), 1], weights.dtype) * weights[:, 0]
    half = tf.TensorArray(weights.dtype, tf.size(lows))
    half = tf.while_loop(lambda index, *_: index < tf.size(lows), advance, (0, start, half))[2]
    on_parts = shares[:, None] * tf.transpose(weights)
    half = tf.tensordot(on_parts, tf.ensure_shape(half.stack(), on_parts.shape), [[0, 1], [0, 1]])
    return half + tf.transpose(half)
