"""Inducing times: pseudo-points in time (Adam et al., 2020; Wilkinson, Solin and Adam, 2021).

Given the states at the inducing times, a row depends only on the two around it. So the chain holds
each state together with the one before, and each row is a site on one step.
"""

import numbers
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.conversion import as_array, require_count, require_finite
from tfp_stgp.linalg import factor, lanes
from tfp_stgp.linalg.lanes import lanes_first, matmul, total
from tfp_stgp.sde import forms
from tfp_stgp.sde.forms import StateSpace, Transition

_JITTER = 256  # roundings of the state's variance, by which a process noise may be wrong


def checked_times(value: Any) -> Any:
    """Check the user's `inducing_times`, and return a count or sorted distinct times."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        require_count(value, "inducing_times")
        return int(value)
    times = as_array(value, "`inducing_times`")
    if times.shape not in ((times.size,), (times.size, 1)) or not times.size:
        raise ValueError(
            f"`inducing_times` must be a count, or times of shape [K] or [K, 1], not {times.shape}."
        )
    require_finite(times, "inducing_times")
    return np.unique(times)


def placed_times(value: Any, data_times: Any) -> np.ndarray:
    """Return the inducing times. A count becomes even quantiles of the data's distinct times."""
    if np.ndim(value):
        return np.asarray(value)
    times = np.unique(data_times)
    return np.unique(np.quantile(times, np.linspace(0, 1, value)) if value < len(times) else times)


class Paired(NamedTuple):
    """A state-space form whose state is a pair: the previous state of `form`, then the present.

    A gap of zero changes neither half.
    """

    form: StateSpace

    @property
    def emission(self) -> np.ndarray:
        return np.eye(2 * forms.size(self.form))

    @property
    def definite(self) -> bool:
        """Whether jitter keeps the pair's covariance positive definite, for the fast
        Cholesky path.
        """
        return isinstance(self.form, forms.MaternForm) and self.form.rate.dtype == tf.float64

    def covariance(self, times: tf.Tensor) -> tf.Tensor:
        """Return the prior. Its halves are independent, as no row reads the first step's earlier
        one.
        """
        return lanes.block_diagonal([self.form.covariance(times)] * 2)

    def transition(self, gaps: tf.Tensor) -> Transition:
        size, step = forms.size(self.form), self.form.transition(gaps)
        if self.definite:
            jitter = _JITTER * factor.rounding(gaps.dtype) * self.form.covariance(gaps)
            step = step._replace(noise=step.noise + jitter)
        matrix, noise = (tf.pad(x, [(size, 0), (size, 0), (0, 0)]) for x in step)
        shift = lanes.constant(np.eye(2 * size, k=size), gaps.dtype)
        return Transition(
            tf.where(gaps > 0, matrix + shift, lanes.eye(2 * size, gaps.dtype)), noise
        )


class _Bridge(NamedTuple):
    """The distribution of the state at N times, given the pair of inducing states around each."""

    weights: tf.Tensor  # [d, 2 d, N]
    spread: tf.Tensor  # its covariance, given only the earlier state
    cross: tf.Tensor  # the later state's covariance with it, given the same

    @property
    def gain(self) -> tf.Tensor:
        """The weights [d, d, N] on the later state of the pair."""
        return self.weights[:, self.weights.shape[0] :]


class InducingTimes(NamedTuple):
    """The times at which the chain keeps its state, and how a row depends on those states."""

    times: tf.Tensor  # float64. A spare one follows the last, for the rows after that.

    @classmethod
    def at(cls, times: np.ndarray) -> "InducingTimes":
        """Build it from sorted distinct times, to which the spare one is added."""
        gap = times[-1] - times[-2] if len(times) > 1 else max(1, abs(times[0]))
        return cls(tf.constant(np.append(times, times[-1] + gap)))

    def steps(self, times: tf.Tensor) -> tf.Tensor:
        """Return the step [N] whose pair of states lies around each time."""
        return tf.searchsorted(self.times[:-1], times)

    def _bridge(self, form: StateSpace, times: tf.Tensor, dtype: tf.DType) -> _Bridge:
        """Condition the state at each time [N] on the inducing states before and after it."""
        steps = self.steps(times)
        first, last = steps == 0, steps == self.times.shape[0] - 1
        before, after = (tf.gather(self.times, x) for x in (tf.maximum(steps - 1, 0), steps))
        there = form.transition(tf.cast(tf.where(first, 0 * times, times - before), dtype))
        onward = form.transition(tf.cast(tf.where(last, 0 * times, after - times), dtype))
        zero, identity = tf.zeros([], dtype), lanes.eye(forms.size(form), dtype)
        arrival, departure = (
            tf.where(first, zero, there.matrix),
            tf.where(last, zero, onward.matrix),
        )
        spread = tf.where(first, form.covariance(times), there.noise)
        cross = matmul(departure, spread)
        noise = matmul(cross, departure, transpose_b=True) + onward.noise
        # Where the noise is singular the later state adds nothing, so any large divisor will do.
        scale = tf.stop_gradient(identity * (form.covariance(self.times[:1]) + tf.abs(noise)))
        jitter = tf.where(scale > 0, _JITTER * factor.rounding(dtype) * scale, identity)
        gain = lanes.transpose(factor.solve(noise + jitter, cross, signed=False)[0][0])
        earlier = arrival - matmul(gain, matmul(departure, arrival))
        return _Bridge(tf.concat([earlier, gain], 1), spread, cross)

    def explain(
        self, form: StateSpace, times: tf.Tensor, weights: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the rows' weights [N, V, F] on the pairs, and the covariance [N, V, V] left over.

        `weights` [N, V, outputs, copies] are on the outputs of the copies at the rows' own times.
        """
        bridge = self._bridge(form, times, weights.dtype)
        on_pair = lanes_first(lanes.select(form.emission, bridge.weights))
        rest = bridge.spread - matmul(bridge.gain, bridge.cross)
        rest = lanes_first(lanes.sandwich(form.emission, lanes.symmetrise(rest)))
        rest = tf.linalg.set_diag(rest, tf.nn.relu(tf.linalg.diag_part(rest)))
        parts = zip(tf.unstack(on_pair, axis=1), tf.unstack(weights, axis=2), strict=True)
        on_copies = total(a[:, None, :, None] * w[:, :, None] for a, w in parts)
        gram = tf.reduce_sum(weights[:, :, None, :, None] * weights[:, None, :, None], -1)
        return (
            tf.reshape(on_copies, [-1, weights.shape[1], 2 * forms.size(form) * weights.shape[3]]),
            tf.reduce_sum(gram * rest[:, None, None], (3, 4)),
        )

    def covariance(self, form: StateSpace, times: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
        """Return the covariance [N, V, N, V] that the inducing states leave unexplained.

        It is zero between rows in different gaps. The arguments are those of `explain`.
        """
        bridge, steps = self._bridge(form, times, weights.dtype), self.steps(times)

        def with_earlier(row: tf.Tensor) -> tf.Tensor:
            lags = tf.where(steps == steps[row], times[row] - times, -1)
            moved = form.transition(tf.cast(tf.nn.relu(lags), weights.dtype)).matrix
            left = matmul(moved, bridge.spread) - matmul(bridge.gain[..., row, None], bridge.cross)
            return lanes.sandwich(form.emission, left) * tf.cast(1 + tf.sign(lags), left.dtype) / 2

        temporal = tf.map_fn(
            with_earlier, tf.range(tf.size(times)), fn_output_signature=weights.dtype
        )
        gram = tf.einsum("ivoc,jwpc->ivjwop", weights, weights)
        half = tf.reduce_sum(gram * tf.transpose(temporal, [0, 3, 1, 2])[:, None, :, None], (4, 5))
        return half + tf.transpose(half, [2, 3, 0, 1])
