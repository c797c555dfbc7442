"""Inverting many distribution functions at once, by the secant method within a bracket.

The search runs over a standard score x, which a `Scale` turns into a value. The scale is chosen so
that the normal score of the value's chance is roughly x, and then about three steps suffice.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

# (values [n], their rows' indices [n]) -> P(Y ≤ value)
Cdf = Callable[[tf.Tensor, tf.Tensor], tf.Tensor]

_LEAST_CHANCE, _FARTHEST_SCORE = 2.0**-53, 8.0
_LARGEST_LOG, _LARGEST_COUNT = 700.0, 2.0**46
# Beyond this many standard deviations, the values of `Scale` grow exponentially.
_LINEAR_REACH = 8.0
# A secant step's error is about the product of the last two errors.
_TOLERANCE, _LAST_ERROR, _ROUNDING = 1e-8, 1e-5, 1e-14
# The slope shrinks by at most this factor in a step, since far in a tail the clipped probability
# does not change at all.
_MOST_FLATTENING = 4.0
_FREE_STEPS = 10  # After these, every second step halves the bracket, so the search always ends.


class Bracket(NamedTuple):
    """The state of n searches. Each field is [n], and the root is above `low`, up to `high`."""

    x: tf.Tensor
    low: tf.Tensor
    high: tf.Tensor
    slope: tf.Tensor
    last_x: tf.Tensor
    last_error: tf.Tensor


class Scale:
    """The map from scores to values of any sign, for rows of that mean and standard deviation."""

    def __init__(self, mean: tf.Tensor, std: tf.Tensor) -> None:
        self._centre, self._width = mean, std

    def _of(self, rows: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        return tf.gather(self._centre, rows), tf.gather(self._width, rows)

    def value(self, x: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
        centre, width = self._of(rows)
        return centre + width * _LINEAR_REACH * tf.sinh(x / _LINEAR_REACH)

    def ends(self, rows: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Return scores between which every quantile lies."""
        high = tf.fill(tf.shape(rows), np.float64(_LINEAR_REACH * _LARGEST_LOG / 2))
        return -high, high

    def first(self, targets: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
        """Return the scores to try first."""
        return _LINEAR_REACH * tf.asinh(targets / _LINEAR_REACH)

    def advance(
        self, guess: tf.Tensor, is_sure: tf.Tensor, low: tf.Tensor, high: tf.Tensor, rows: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the next scores [n], and a mask of those that are final.

        :param guess: the secant method's next scores.
        :param is_sure: a mask of the guesses whose error is within the tolerance.
        """
        is_inside = (low <= guess) & (guess <= high)
        return tf.where(is_inside, guess, (low + high) / 2), is_inside & is_sure


class AmountScale(Scale):
    """The map to positive values, which is that of a lognormal with the same moments."""

    def __init__(self, mean: tf.Tensor, std: tf.Tensor) -> None:
        log_std = tf.maximum(tf.sqrt(tf.math.log1p(tf.square(std / mean))), 1e-8)
        super().__init__(tf.math.log(mean) - tf.square(log_std) / 2, log_std)

    def value(self, x: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
        centre, width = self._of(rows)
        return tf.exp(centre + width * x)

    def _score(self, logs: Any, rows: tf.Tensor) -> tf.Tensor:
        centre, width = self._of(rows)
        return (logs - centre) / width

    def ends(self, rows: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        return self._score(-_LARGEST_LOG, rows), self._score(_LARGEST_LOG, rows)

    def first(self, targets: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
        return targets


class CountScale(AmountScale):
    """The map to whole numbers from 0 to `most`. It treats a count plus 1 as a positive amount."""

    _SHIFT = 1.5  # 1, plus a continuity correction of a half

    def __init__(self, mean: tf.Tensor, std: tf.Tensor, most: tf.Tensor) -> None:
        super().__init__(mean + 1, std)
        self._largest_value = tf.minimum(most, _LARGEST_COUNT)

    def _unrounded(self, x: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
        return super().value(x, rows) - self._SHIFT

    def _score_of_count(self, counts: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
        return self._score(tf.math.log(counts + self._SHIFT), rows)

    def value(self, x: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
        return tf.floor(self._unrounded(x, rows) + 0.5)

    def ends(self, rows: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        low = self._score(np.log(self._SHIFT - 1), rows)
        return low, self._score_of_count(tf.gather(self._largest_value, rows), rows)

    def first(self, targets: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
        counts = tf.maximum(tf.math.ceil(self._unrounded(targets, rows)), 0)
        return self._score_of_count(
            tf.minimum(counts, tf.gather(self._largest_value, rows) - 1), rows
        )

    def advance(
        self, guess: tf.Tensor, is_sure: tf.Tensor, low: tf.Tensor, high: tf.Tensor, rows: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        low, high = self.value(low, rows), self.value(high, rows)
        counts = tf.maximum(tf.math.ceil(self._unrounded(guess, rows)), low + 1)
        is_final = high - low <= 1
        counts = tf.where(is_final, high, tf.minimum(counts, high - 1))
        return self._score_of_count(counts, rows), is_final


def _normal_score(chance: tf.Tensor) -> tf.Tensor:
    chance = tf.debugging.check_numerics(chance, "A chance is not finite. Predict nearer the data")
    return tf.math.ndtri(tf.clip_by_value(chance, _LEAST_CHANCE, 1 - _LEAST_CHANCE))


def find_quantiles(
    cdf: Cdf, scale: Scale, shares: tf.Tensor, is_sought: Any = True, otherwise: Any = 0.0
) -> tf.Tensor:
    """Return the quantiles [Q, N] of N rows at the probabilities `shares` [Q, N].

    :param is_sought: false where no search is needed, and the result is `otherwise`.
    """
    places = tf.cast(tf.where(tf.broadcast_to(is_sought, tf.shape(shares))), tf.int32)
    all_rows = places[:, 1]
    targets = tf.math.ndtri(tf.gather_nd(shares, places))
    targets = tf.clip_by_value(targets, -_FARTHEST_SCORE, _FARTHEST_SCORE)

    def step(number: Any, active: tf.Tensor, packed: tf.Tensor, roots: tf.Tensor) -> tuple:
        state, rows = Bracket(*tf.unstack(packed)), tf.gather(all_rows, active)
        x = state.x
        error = _normal_score(cdf(scale.value(x, rows), rows)) - tf.gather(targets, active)
        low, high = tf.where(error < 0, x, state.low), tf.where(error < 0, state.high, x)
        secant = (error - state.last_error) / (x - state.last_x)
        flattest = state.slope / _MOST_FLATTENING
        slope = tf.where(secant > flattest, secant, flattest)
        halves = (number >= _FREE_STEPS) & (number % 2 == 0)
        guess = tf.where(halves, (low + high) / 2, x - error / slope)
        next_error = tf.abs(error) * tf.minimum(tf.abs(state.last_error), 1)
        is_sure = ~halves & (next_error < _TOLERANCE) & (tf.abs(error) < _LAST_ERROR)
        new, is_final = scale.advance(guess, is_sure, low, high, rows)
        is_open = high - low > _ROUNDING * (1 + tf.abs(x))
        going = tf.where(is_open & ~is_final)[:, 0]
        packed = tf.gather(tf.stack(Bracket(new, low, high, slope, x, error)), going, axis=1)
        roots = tf.tensor_scatter_nd_update(roots, active[:, None], new)
        return number + 1, tf.gather(active, going), packed, roots

    # With no last point the first secant is NaN, which leaves a slope of 1.
    ones, x = tf.ones_like(targets), scale.first(targets, all_rows)
    start = Bracket(x, *scale.ends(all_rows), _MOST_FLATTENING * ones, np.nan * ones, ones)
    roots = tf.while_loop(
        lambda number, active, *_: tf.size(active) > 0,
        step,
        (tf.constant(0), tf.range(tf.size(targets)), tf.stack(start), x),
        shape_invariants=tuple(map(tf.TensorShape, ([], [None], [len(start), None], [None]))),
    )[-1]
    found = scale.value(roots, all_rows)
    return tf.tensor_scatter_nd_update(tf.zeros_like(shares) + otherwise, places, found)
