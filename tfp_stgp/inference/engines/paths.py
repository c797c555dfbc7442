"""Joint posterior samples and covariances at many times, and samples of the prior.

Backwards in time the posterior is another Gauss-Markov chain, as in forward filtering and backward
sampling. Its steps between two query times are composed into one, so that only the query times
cost anything per sample.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import tensorflow as tf

from tfp_stgp.foundations.tracing import traced
from tfp_stgp.foundations.trees import map_tensors
from tfp_stgp.linalg import factor, lanes
from tfp_stgp.linalg.grouped import grouped_matmul
from tfp_stgp.sde.forms import StateSpace

from .chain import Prior, gaps_between
from .choices import Engine
from .engine import Record, Smoothed
from .marginals import Position, locate, run_ends, state_and_adjoint_at, visit_windows
from .sweeps import Message

_WINDOW_ENTRIES = 2**23
# Process noise is a difference of terms of order one, so it is known to one rounding of them.
_NOISE_FLOOR = 1 / 16


class Conditional(NamedTuple):
    """The distribution x ~ N(matrix previous + offset, covariance), with a leading batch axis."""

    matrix: tf.Tensor
    offset: tf.Tensor
    covariance: tf.Tensor

    def after(self, first: "Conditional") -> "Conditional":
        """Return the conditional of taking the step `first` and then this one."""
        moved = tf.matmul(self.matrix @ first.covariance, self.matrix, transpose_b=True)
        return Conditional(
            self.matrix @ first.matrix,
            self.matrix @ first.offset + self.offset,
            moved + self.covariance,
        )


def _take(tree: Any, index: tf.Tensor) -> Any:
    return map_tensors(lambda x: tf.gather(x, index), tree)


def _marginal(prior: Prior, message: Message, at: Position) -> Conditional:
    """Return the posterior of the state at each position, as a conditional on nothing."""
    state, adjoint = state_and_adjoint_at(prior, message, at)
    m, P, r, N = map(lanes.lanes_first, (*state.dense(), *adjoint.dense()))
    return Conditional(tf.zeros_like(P), m + P @ r, P - P @ N @ P)


def _given_later(prior: Prior, message: Message, at: Position, gaps: tf.Tensor) -> Conditional:
    """Return the state at each position, given the state a gap later with no data in between."""
    state, _ = state_and_adjoint_at(prior, message, at)
    transitions = prior.transitions(gaps)
    mean, covariance = state.dense()
    rows = zip(transitions, tf.split(covariance, prior.sizes), strict=True)
    cross = tf.concat([lanes.apply(step.matrix, row) for step, row in rows], 0)
    m, P, cross, later_m, later_P = map(
        lanes.lanes_first, (mean, covariance, cross, *prior.predict(state, transitions).dense())
    )
    diagonal = tf.linalg.diag_part(later_P)
    diagonal = tf.where(
        diagonal != 0, diagonal * (1 + 8 * factor.rounding(P.dtype)), tf.ones_like(diagonal)
    )
    gain = tf.linalg.matrix_transpose(tf.linalg.solve(tf.linalg.set_diag(later_P, diagonal), cross))
    return Conditional(gain, m - gain @ later_m, P - gain @ cross)


def _compose(steps: Conditional, groups: tf.Tensor) -> Conditional:
    """Compose each run of equal `groups` into one conditional, by halving every run at once."""

    def halve(steps: Conditional, groups: tf.Tensor) -> tuple[Conditional, tf.Tensor]:
        index = tf.range(tf.size(groups))
        leaders = tf.boolean_mask(index, (index - tf.searchsorted(groups, groups)) % 2 == 0)
        kept = tf.gather(groups, leaders)
        paired = tf.where(leaders + 1 < tf.searchsorted(groups, kept, side="right"))
        firsts = tf.gather_nd(leaders, paired)
        merged = _take(steps, firsts + 1).after(_take(steps, firsts))

        def update(x: tf.Tensor, new: tf.Tensor) -> tf.Tensor:
            return tf.tensor_scatter_nd_update(x, paired, new)

        return map_tensors(update, _take(steps, leaders), merged), kept

    return tf.while_loop(
        lambda _, groups: tf.reduce_any(groups[1:] == groups[:-1]), halve, (steps, groups)
    )[0]


def _padded(count: Any) -> int | None:
    """Round a count up to a power of two, or return None if it is not known while tracing.

    Only code of a known shape gets our XLA option.
    """
    known = tf.get_static_value(count)
    return None if known is None else 1 << (int(known) - 1).bit_length()


def _recurse(
    engine: Engine, matrices: tf.Tensor, offsets: tf.Tensor, known: int | None
) -> tf.Tensor:
    """Call `engine.recurse`, with the columns padded to a power of two so that its code
    is reused.
    """
    columns = tf.shape(offsets)[2]
    powers = 2 ** tf.range(31)
    padded = tf.gather(powers, tf.reduce_sum(tf.cast(powers < columns, tf.int32)))
    offsets = tf.pad(offsets, [(0, 0), (0, 0), (0, padded - columns)])
    offsets = tf.ensure_shape(offsets, [None, None, known])
    return engine.recurse(matrices, offsets)[:, :, :columns]


class _Window(NamedTuple):
    """A stretch of the backward chain, and the query rows that lie in it."""

    start: tf.Tensor
    steps: Conditional  # composed, so that each ends at a query time or at the end of the stretch
    marginal: Callable[[], Conditional]  # of the state after each step
    rows: tf.Tensor
    row_steps: tf.Tensor
    weights: tf.Tensor  # [rows, D]


def _run_backward_chain(
    smoothed: Smoothed,
    times: tf.Tensor,
    weights: tf.Tensor,
    columns: tf.Tensor,
    offsets: Callable[[_Window], tf.Tensor],
    padded: int | None = None,
) -> tf.Tensor:
    """Run x <- matrix x + offsets back through the query times, and return weights @ x [N,
    columns].
    """
    engine, prior, record = smoothed
    size, dtype = sum(prior.sizes), weights.dtype
    weights = _lift(prior, weights)
    inside = (record.times > tf.reduce_min(times)) & (record.times < tf.reduce_max(times))
    path = tf.concat([times, tf.boolean_mask(record.times, inside)], 0)
    path = tf.unique(tf.sort(path, direction="DESCENDING")).y
    gaps, at = -gaps_between(path, dtype), locate(record, path, dtype)
    order = tf.argsort(times, direction="DESCENDING")
    row_entries = tf.searchsorted(-path, -tf.gather(times, order))
    width = tf.maximum(_WINDOW_ENTRIES // (size * (4 * size + columns)), 1)
    stops = tf.minimum(
        tf.range(tf.size(path)) + width, run_ends(record.messages.piece_of(at.steps))
    )

    def visit(carry: Any, start: tf.Tensor, stop: tf.Tensor, fetch: Any) -> Any:
        state, results = carry
        entries = tf.range(start, stop)
        steps = _given_later(prior, fetch(entries), _take(at, entries), tf.gather(gaps, entries))
        latest = _marginal(prior, fetch(entries[:1]), _take(at, entries[:1]))
        steps = map_tensors(lambda x, y: tf.where(entries[:, None, None] == 0, y, x), steps, latest)
        first, last = tf.unstack(tf.searchsorted(row_entries, tf.stack([start, stop])), 2)
        rows, wanted = order[first:last], row_entries[first:last]
        ends = tf.unique(tf.concat([wanted, [stop - 1]], 0)).y
        window = _Window(
            start,
            _compose(steps, tf.searchsorted(ends, entries)),
            lambda: _marginal(prior, fetch(ends), _take(at, ends)),
            rows,
            tf.searchsorted(ends, wanted),
            tf.gather(weights, rows),
        )
        matrices = window.steps.matrix
        inputs = tf.tensor_scatter_nd_add(offsets(window), [[0]], matrices[:1] @ state)
        states = _recurse(engine, matrices, tf.ensure_shape(inputs, [None, size, None]), padded)
        values = grouped_matmul(window.weights, window.row_steps, states)
        return states[-1], tf.tensor_scatter_nd_add(results, rows[:, None], values)

    empty = tf.zeros([size, columns], dtype), tf.zeros([tf.size(times), columns], dtype)
    return visit_windows(prior, record, at.steps, stops, visit, empty)[1]


def _lift(prior: Prior, weights: tf.Tensor) -> tf.Tensor:
    """Turn weights [N, features] into weights [N, D] on the state."""
    return tf.transpose(tf.concat(prior.lift(tf.transpose(weights)[:, None]), 0)[:, 0])


def _draw(root: tf.Tensor, columns: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
    """Return zero-mean normal draws [n, D, columns], from the factors [n, D, D] of covariances."""
    shape = [tf.shape(root)[0], root.shape[1], columns]
    return root @ tf.random.stateless_normal(shape, seed, dtype=root.dtype)


@traced("record", "times", "weights")
def _sample(
    engine: Engine,
    prior: Prior,
    record: Record,
    times: tf.Tensor,
    weights: tf.Tensor,
    count: tf.Tensor,
    seed: tf.Tensor,
    padded: int | None,
) -> tf.Tensor:
    def offsets(window: _Window) -> tf.Tensor:
        window_seed = tf.random.experimental.stateless_fold_in(seed, window.start)
        root = factor.semidefinite_cholesky(window.steps.covariance, exact_zeros=True)
        return window.steps.offset + _draw(root, count, window_seed)

    return _run_backward_chain(
        Smoothed(engine, prior, record), times, weights, count, offsets, padded
    )


def sample_posterior(
    smoothed: Smoothed, times: tf.Tensor, weights: tf.Tensor, count: tf.Tensor, seed: tf.Tensor
) -> tf.Tensor:
    """Return joint draws [N, count] of weights[i] @ features(times[i]), for weights [N, F]."""
    return _sample(*smoothed, times, weights, tf.convert_to_tensor(count), seed, _padded(count))


@traced("record", "times", "weights")
def _covariance(
    engine: Engine, prior: Prior, record: Record, times: tf.Tensor, weights: tf.Tensor
) -> tf.Tensor:
    count, size = tf.size(times), sum(prior.sizes)

    def offsets(window: _Window) -> tf.Tensor:
        # Column j starts as Cov(x, row j) at the time of row j, and is carried back from there.
        cross = grouped_matmul(window.weights, window.row_steps, window.marginal().covariance)
        shape = [tf.shape(window.steps.matrix)[0], count, size]
        placed = tf.scatter_nd(tf.stack([window.row_steps, window.rows], 1), cross, shape)
        return tf.linalg.matrix_transpose(placed)

    half = _run_backward_chain(Smoothed(engine, prior, record), times, weights, count, offsets)
    half *= tf.where(times[:, None] == times, tf.constant(0.5, half.dtype), 1)
    return half + tf.transpose(half)


def joint_covariance(smoothed: Smoothed, times: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
    """Return the covariance [N, N] of weights[i] @ features(times[i]), for weights [N, F]."""
    return _covariance(*smoothed, times, weights)


def prior_steps(form: StateSpace, times: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the transition matrices and the factors of the process noise, each [T, d, d].

    The first factor is that of the prior's covariance at the first time.
    """
    start = lanes.lanes_first(form.covariance(times[:1]))
    gaps = gaps_between(times, start.dtype)
    matrices, noise = (lanes.lanes_first(lanes.spread(x, gaps)) for x in form.transition(gaps))
    noise = tf.ensure_shape(tf.concat([start, noise[1:]], 0), matrices.shape)
    # Each state is brought to unit scale first, or a large one's rounding would swamp the others.
    variances = tf.stop_gradient(tf.reduce_max(tf.linalg.diag_part(noise), 0))
    scale = tf.sqrt(tf.where(variances > 0, variances, tf.ones_like(variances)))[:, None]
    root = factor.semidefinite_cholesky(
        noise / (scale * scale[:, 0]), _NOISE_FLOOR, exact_zeros=True
    )
    return matrices, scale * root


def sample_prior(
    engine: Engine, form: StateSpace, times: tf.Tensor, count: tf.Tensor, seed: tf.Tensor
) -> tf.Tensor:
    """Return independent paths [T, outputs, count] of a process at sorted float64 `times`."""
    return _sample_prior(engine, form, times, count, seed, _padded(count))


@traced("times")
def _sample_prior(
    engine: Engine,
    form: StateSpace,
    times: tf.Tensor,
    count: tf.Tensor,
    seed: tf.Tensor,
    padded: int | None,
) -> tf.Tensor:
    matrices, roots = prior_steps(form, times)
    states = _recurse(engine, matrices, _draw(roots, count, seed), padded)
    return tf.einsum("pd,tdc->tpc", tf.cast(form.emission, states.dtype), states)
