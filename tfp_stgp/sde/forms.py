"""State-space forms of processes over time.

Each form is a named tuple of tensors and constants, so compiled code is cached by its structure.
Matrices have their batch axis last, as in `linalg/lanes.py`, which calls its entries *lanes*. A
form's own tensors may all have that extra axis too, to give each lane its own parameters.
"""

import functools
import math
from typing import Any, NamedTuple, Protocol

import gpflow
import numpy as np
import scipy.linalg
import scipy.special
import tensorflow as tf

from tfp_stgp.foundations.conversion import as_tensor, float_type, is_live
from tfp_stgp.linalg import lanes
from tfp_stgp.linalg.exponential import exponential, taylor_table

# At this x, exp(-x) is zero in any precision, and powers of x are still finite.
_MAX_DECAY_EXPONENT = 800.0


class Transition(NamedTuple):
    """The step x(t + gap) = matrix x(t) + N(0, noise), over each of T gaps.

    Both arrays are [d, d, T], or [d, d, 1] if they do not depend on the gap.
    """

    matrix: tf.Tensor
    noise: tf.Tensor


class StateSpace(Protocol):
    """A zero-mean Gauss-Markov state x(t) of size d, of which the process is `emission @ x(t)`."""

    @property
    def emission(self) -> np.ndarray | tf.Tensor:
        """The emission matrix [outputs, d]. If it is a NumPy array, the engines skip its zeros."""

    def covariance(self, times: tf.Tensor) -> tf.Tensor:
        """Return the prior covariance of the state, [d, d, T], or [d, d, 1] if it is constant.

        :param times: the times [T], in float64.
        """

    def transition(self, gaps: tf.Tensor) -> Transition:
        """Return the `matrix` and `noise` [d, d, T] of the step over each gap.

        :param gaps: the time differences [T], none of which is negative.
        """


def size(form: StateSpace) -> int:
    """Return the size d of the form's state."""
    return int(form.emission.shape[1])


def output_covariance(form: StateSpace, times: tf.Tensor) -> tf.Tensor:
    """Return the prior covariance of the outputs, as [outputs, outputs, times or 1]."""
    return lanes.sandwich(form.emission, form.covariance(times))


def _matern_drift(order: int) -> np.ndarray:
    """Return the feedback matrix F at unit rate, which is the companion matrix of (s + 1)^order."""
    drift = np.eye(order, k=1)
    drift[-1] = -scipy.special.comb(order, np.arange(order))
    return drift


@functools.cache
def _matern_series(order: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return the coefficients, as polynomials in x, of exp(x) A and of exp(2x) A P A'.

    Here A = exp(x F) is the transition, and P is the stationary covariance at unit variance. Both
    series are finite, because F + I is nilpotent.
    """
    feedback = _matern_drift(order)
    covariance = scipy.linalg.solve_continuous_lyapunov(feedback, -np.diag(np.eye(order)[-1]))
    covariance = (covariance + covariance.T) / (2 * covariance[0, 0])
    nilpotent = feedback + np.eye(order)
    powers = [np.linalg.matrix_power(nilpotent, k) / math.factorial(k) for k in range(order)]
    kept = [np.zeros((order, order)) for _ in range(2 * order - 1)]
    for i, j in np.ndindex(order, order):
        kept[i + j] += powers[i] @ covariance @ powers[j].T
    return powers, kept


class MaternForm(NamedTuple):
    """The Matérn process of smoothness ν = `order` - 1/2 (Hartikainen and Särkkä, 2010).

    The rate is √(2ν) / lengthscale. The state holds derivatives with respect to rate × time, so its
    entries are of similar size at any rate.
    """

    order: int
    rate: tf.Tensor
    variance: tf.Tensor

    @property
    def emission(self) -> np.ndarray:
        return np.eye(1, self.order)

    @property
    def drift(self) -> np.ndarray:
        """The matrix F of dx = F x d(rate × time) + noise."""
        return _matern_drift(self.order)

    @property
    def diffusion(self) -> float:
        """The intensity of the noise at unit variance. It drives only the state's last entry."""
        return float(-2 * (self.drift @ _matern_series(self.order)[1][0])[-1, -1])

    def covariance(self, times: tf.Tensor) -> tf.Tensor:
        return self.variance * lanes.constant(_matern_series(self.order)[1][0], self.rate.dtype)

    def transition(self, gaps: tf.Tensor) -> Transition:
        powers, kept = (
            [lanes.constant(term, gaps.dtype) for term in series]
            for series in _matern_series(self.order)
        )
        x = tf.minimum(self.rate * gaps, _MAX_DECAY_EXPONENT)
        decay = tf.exp(-x)
        return Transition(
            decay * lanes.polynomial(powers, x),
            self.variance * (kept[0] - tf.square(decay) * lanes.polynomial(kept, x)),
        )


class Constant(NamedTuple):
    """A random constant, whose state never changes."""

    variance: tf.Tensor

    @property
    def emission(self) -> np.ndarray:
        return np.ones((1, 1))

    def covariance(self, times: tf.Tensor) -> tf.Tensor:
        return tf.reshape(self.variance, [1, 1, -1])

    def transition(self, gaps: tf.Tensor) -> Transition:
        return Transition(tf.ones([1, 1, 1], gaps.dtype), tf.zeros([1, 1, 1], gaps.dtype))


class Stationary(NamedTuple):
    """Any stationary linear SDE, as the function `stationary` builds it.

    `rate` and `table` stand for the feedback matrix, as `taylor_table` returns them.
    """

    rate: tf.Tensor
    table: tf.Tensor
    stationary_covariance: tf.Tensor
    outputs: tf.Tensor | None  # the emission; None takes the first entry of the state

    @property
    def emission(self) -> np.ndarray | tf.Tensor:
        return np.eye(1, self.table.shape[1]) if self.outputs is None else self.outputs

    def covariance(self, times: tf.Tensor) -> tf.Tensor:
        return lanes.constant(self.stationary_covariance, self.rate.dtype)

    def transition(self, gaps: tf.Tensor) -> Transition:
        matrix, covariance = exponential(self.table, self.rate * gaps), self.covariance(gaps)
        kept = lanes.matmul(lanes.matmul(matrix, covariance), matrix, transpose_b=True)
        return Transition(matrix, covariance - kept)


def stationary(feedback: Any, covariance: Any, emission: Any) -> StateSpace:
    """Return the form of the kernel k(τ) = emission exp(τ feedback) covariance emission', τ >= 0.

    :param feedback: [d, d], the F of dx = F x dt + noise.
    :param covariance: [d, d], the stationary covariance of x.
    :param emission: [outputs, d], the H of f = H x.
    """
    given = {"feedback": feedback, "covariance": covariance, "emission": emission}
    dtype = (
        float_type(*given.values()) if any(map(is_live, given.values())) else gpflow.default_float()
    )
    feedback, covariance, emission = (as_tensor(x, f"`{name}`", dtype) for name, x in given.items())
    square = emission.shape[-1:].as_list() * 2
    if emission.shape.rank != 2 or feedback.shape != square or covariance.shape != square:
        raise ValueError(
            "`feedback` and `covariance` must be [d, d] and `emission` [outputs, d], but they are "
            f"{feedback.shape}, {covariance.shape} and {emission.shape}."
        )
    return Stationary(*taylor_table(feedback), covariance, emission)


def kron_diagonal(pattern: Any, values: tf.Tensor) -> tf.Tensor:
    """Return pattern ⊗ diag(values), for a pattern [2, 2] and values [n, lanes]."""
    matrix = np.kron(pattern, np.eye(values.shape[0]))
    return lanes.constant(matrix, values.dtype) * tf.concat([values, values], 0)


def _with_lane_axis(values: tf.Tensor) -> tf.Tensor:
    """Reshape values [n] or [n, lanes] to [n, lanes]."""
    return tf.reshape(values, [values.shape[0], -1])


class Rotations(NamedTuple):
    """The form of the kernel Σ variance exp(-decay τ) cos(frequency τ), a sum of n terms.

    Each term is a rotating pair. The state holds the n cosine parts, and then the n sine parts.
    """

    variances: tf.Tensor  # [n]
    frequencies: tf.Tensor  # [n], in radians
    decays: tf.Tensor  # [n], which may be zero

    @property
    def emission(self) -> np.ndarray:
        return np.kron([[1.0, 0]], np.ones(self.variances.shape[0]))

    def covariance(self, times: tf.Tensor) -> tf.Tensor:
        return kron_diagonal(np.eye(2), _with_lane_axis(self.variances))

    def transition(self, gaps: tf.Tensor) -> Transition:
        variances, frequencies, decays = map(_with_lane_axis, self)
        angles, exponents = frequencies * gaps, -decays * gaps
        cosine, sine = tf.exp(exponents) * tf.cos(angles), tf.exp(exponents) * tf.sin(angles)
        return Transition(
            kron_diagonal(np.eye(2), cosine) + kron_diagonal([[0, -1], [1, 0]], sine),
            kron_diagonal(np.eye(2), -variances * tf.math.expm1(2 * exponents)),
        )


class Emitting(NamedTuple):
    """The state of another form, with a different emission matrix."""

    form: StateSpace
    emission: tf.Tensor  # [outputs, d]

    def covariance(self, times: tf.Tensor) -> tf.Tensor:
        return self.form.covariance(times)

    def transition(self, gaps: tf.Tensor) -> Transition:
        return self.form.transition(gaps)


def _elapsed(times: tf.Tensor, origin: tf.Tensor, dtype: tf.DType) -> tf.Tensor:
    return tf.cast(times - origin, dtype)


def _powers(coefficients: np.ndarray, exponents: np.ndarray, x: tf.Tensor) -> tf.Tensor:
    """Return coefficients × x^exponents [d, d, lanes], with zero where an exponent is negative."""
    terms = [coefficients * (exponents == k) for k in range(max(exponents.max(), 1) + 1)]
    return lanes.polynomial([lanes.constant(term, x.dtype) for term in terms], x)


def _integrator_transition(order: int, gaps: tf.Tensor) -> tf.Tensor:
    """Return the transition [d, d, T] of a value and its derivatives, of which the last
    is fixed.
    """
    row, column = np.indices((order, order))
    return _powers(1 / scipy.special.factorial(np.abs(column - row)), column - row, gaps)


class IntegratedNoise(NamedTuple):
    """White noise integrated `order` times from `origin`, before which it is not defined."""

    order: int
    variance: tf.Tensor
    origin: tf.Tensor  # float64

    @property
    def emission(self) -> np.ndarray:
        return np.eye(1, self.order)

    def covariance(self, times: tf.Tensor) -> tf.Tensor:
        return self.transition(_elapsed(times, self.origin, self.variance.dtype)).noise

    def transition(self, gaps: tf.Tensor) -> Transition:
        row, column = self.order - 1 - np.indices((self.order, self.order))
        divisors = (
            (row + column + 1) * scipy.special.factorial(row) * scipy.special.factorial(column)
        )
        return Transition(
            _integrator_transition(self.order, gaps),
            self.variance * _powers(1 / divisors, row + column + 1, gaps),
        )


class Trend(NamedTuple):
    """A random slope times the time since `origin`. The state is the value and the slope."""

    variance: tf.Tensor
    origin: tf.Tensor  # float64

    @property
    def emission(self) -> np.ndarray:
        return np.eye(1, 2)

    def covariance(self, times: tf.Tensor) -> tf.Tensor:
        elapsed = _elapsed(times, self.origin, self.variance.dtype)
        return self.variance * _powers(np.ones((2, 2)), np.array([[2, 1], [1, 0]]), elapsed)

    def transition(self, gaps: tf.Tensor) -> Transition:
        return Transition(_integrator_transition(2, gaps), tf.zeros([2, 2, 1], gaps.dtype))
