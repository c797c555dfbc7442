"""The posterior marginal at any time, from the filtered state before it and the adjoint after it.

Each query takes constant work, whatever the length of the record.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import tensorflow as tf

from tfp_stgp.foundations.tracing import compiled, traced
from tfp_stgp.foundations.trees import map_tensors
from tfp_stgp.linalg import lanes

from . import step as kalman
from .chain import Moments, Prior
from .engine import Record, Smoothed
from .sweeps import Message

# Above this size, it pays to fetch a time's messages once for all of its rows.
_SHARED_STATE = 32
_ROWS_AT_ONE_TIME = 32
_ENTRIES_AT_MANY_TIMES = 2**16


class Position(NamedTuple):
    """Where some query times [N] lie among the steps of a record."""

    times: tf.Tensor
    steps: tf.Tensor  # the first step after each time
    since: tf.Tensor  # the time since the step before; zero ahead of the record
    until: tf.Tensor  # the time until the step after; zero past the record


def locate(record: Record, times: tf.Tensor, dtype: tf.DType) -> Position:
    steps = tf.searchsorted(record.times, times, side="right")
    before = tf.gather(record.times, tf.maximum(steps - 1, 0))
    after = tf.gather(record.times, tf.minimum(steps, tf.size(record.times) - 1))
    zero = tf.zeros_like(times)
    since = tf.where(steps > 0, times - before, zero)
    until = tf.where(steps < tf.size(record.times), after - times, zero)
    return Position(times, steps, tf.cast(since, dtype), tf.cast(until, dtype))


def state_and_adjoint_at(prior: Prior, message: Message, at: Position) -> tuple[Moments, Moments]:
    """Carry the filtered state forward, and the adjoint back, to each position.

    The messages have the positions on their first axis, and the results have them as lanes.
    """
    state, adjoint = map_tensors(lanes.lanes_last, message)
    state = map_tensors(
        lambda seen, unseen: tf.where(at.steps > 0, seen, unseen),
        prior.predict(state, prior.transitions(at.since)),
        prior.marginal(at.times),
    )
    return state, kalman.adjoint_through_gap(prior, adjoint, at.until)


def run_ends(*keys: tf.Tensor) -> tf.Tensor:
    """Return, for each entry, the index just past its run of entries in which no key changes."""
    changed = [tf.not_equal(key, tf.concat([key[:1], key[:-1]], 0)) for key in keys]
    runs = tf.cumsum(tf.cast(tf.reduce_any(changed, 0), tf.int32))
    return tf.searchsorted(runs, runs, side="right")


def visit_windows(
    prior: Prior,
    record: Record,
    steps: tf.Tensor,
    stops: tf.Tensor,
    visit: Callable[[Any, tf.Tensor, tf.Tensor, Callable[[tf.Tensor], Message]], Any],
    carry: Any,
) -> Any:
    """Fold `visit(carry, start, stop, fetch)` over windows of entries, opening each piece once.

    A window that begins at entry i ends at stops[i], within the piece of i. `fetch` gives the
    messages of entries in it.
    """
    count, pieces = tf.size(steps), record.messages.piece_of(steps)
    piece_ends = run_ends(pieces)

    def through_piece(start: tf.Tensor, carry: Any) -> Any:
        messages, first = record.messages.open(prior, tf.gather(pieces, start))
        end = tf.gather(piece_ends, start)

        def fetch(entries: tf.Tensor) -> Message:
            index = tf.gather(steps, entries) - first
            return map_tensors(lambda x: tf.gather(x, index), messages)

        def through_window(start: tf.Tensor, carry: Any) -> Any:
            stop = tf.gather(stops, start)
            return stop, visit(carry, start, stop, fetch)

        return repeat(lambda start, _: start < end, through_window, start, carry)

    def repeat(more: Any, body: Any, *state: Any) -> Any:
        return tf.while_loop(more, body, state, parallel_iterations=1, maximum_iterations=count)

    return repeat(lambda start, _: start < count, through_piece, 0, carry)[1]


def moments_at(prior: Prior, message: Message, at: Position, weights: tf.Tensor) -> Any:
    """Return the posterior mean [rows, V] and covariance [rows, V, V] of weighted features.

    The weights are [rows, V, features]. The rows all share one position, or have one each.
    """
    rows, outputs, features = weights.shape
    count = at.times.shape[0]
    state, adjoint = state_and_adjoint_at(prior, message, at)
    columns = prior.lift(tf.transpose(tf.reshape(weights, [count, -1, features]), [2, 1, 0]))
    cross = state.times(columns)

    def by_row(blocks: Any) -> tf.Tensor:
        return tf.reshape(tf.concat(blocks, 0), [-1, rows // count, outputs, count])

    e, pe, npe = by_row(columns), by_row(cross), by_row(adjoint.times(cross))
    m, r = (tf.concat(x.vector, 0)[:, :, None] for x in (state, adjoint))
    mean = tf.reduce_sum(e * m + pe * r, 0)
    covariance = tf.reduce_sum(pe[:, :, :, None] * (e - npe)[:, :, None], 0)
    return (
        tf.reshape(lanes.lanes_first(mean), [rows, outputs]),
        tf.reshape(lanes.lanes_first(covariance), [rows, outputs, outputs]),
    )


_window = compiled(moments_at)


@traced("record", "times", "weights")
def _marginals(prior: Prior, record: Record, times: tf.Tensor, weights: tf.Tensor) -> Any:
    """Sort the queries by time, and answer them in windows of a fixed size that compile once."""
    size, outputs = sum(prior.sizes), weights.shape[1]
    one_time = size > _SHARED_STATE
    width = _ROWS_AT_ONE_TIME if one_time else min(1024, _ENTRIES_AT_MANY_TIMES // size**2)
    order = tf.argsort(times)
    at = locate(record, tf.gather(times, order), weights.dtype)
    entry, count = tf.range(tf.size(times)), tf.size(times)
    stops = tf.minimum(
        entry + width, run_ends(at.times if one_time else record.messages.piece_of(at.steps))
    )

    def visit(results: Any, start: tf.Tensor, stop: tf.Tensor, fetch: Any) -> Any:
        slots = start + tf.range(width)
        entries = tf.minimum(slots, stop - 1)
        rows = tf.gather(order, entries)
        where = entries[:1] if one_time else entries
        position = map_tensors(lambda x: tf.gather(x, where), at)
        moments = _window(prior, fetch(where), position, tf.gather(weights, rows))
        # Slots past the window's end go to a spare row.
        targets = tf.where(slots < stop, rows, count)[:, None]
        return map_tensors(
            lambda x, new: tf.tensor_scatter_nd_add(x, targets, new), results, moments
        )

    empty = tuple(tf.zeros([count + 1, *[outputs] * rank], weights.dtype) for rank in (1, 2))
    mean, covariance = visit_windows(prior, record, at.steps, stops, visit, empty)
    return mean[:count], covariance[:count]


def marginals(
    smoothed: Smoothed, times: tf.Tensor, weights: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the mean [N, V] and covariance [N, V, V] of weights[i] @ features(times[i]).

    :param times: [N] float64, in any order.
    :param weights: [N, V, F], over the features of all blocks in turn.
    """
    return _marginals(smoothed.prior, smoothed.record, times, weights)
