"""State-space forms of processes over time.

Each is a named tuple of tensors and constants, so compiled code is cached by its structure.
"""

import functools
import math
from typing import Any, NamedTuple, Protocol

import gpflow
import numpy as np
import scipy.linalg
import scipy.special
import tensorflow as tf

from ..linalg import lanes
from ..linalg.exponential import exponential, taylor_table

# exp(-x) is zero in any precision by here, and powers of x are still finite.
_FORGOTTEN = 800.0


class Transition(NamedTuple):
    """x(t + gap) = matrix x(t) + N(0, noise). Both are [d, d, gaps], or [d, d, 1] if constant."""

    matrix: tf.Tensor
    noise: tf.Tensor


class StateSpace(Protocol):
    """A zero-mean Gauss-Markov state x(t) of size d, of which the process is `emission @ x(t)`."""

    @property
    def emission(self) -> np.ndarray | tf.Tensor:
        """[outputs, d]. An array, where it is constant, lets the engines skip its zeros."""

    def covariance(self, times: tf.Tensor) -> tf.Tensor:
        """The prior covariance of the state at float64 `times`: [d, d, times], or [d, d, 1]."""

    def transition(self, gaps: tf.Tensor) -> Transition:
        """The step over each of `gaps`, which are not negative."""


def size(form: StateSpace) -> int:
    return int(form.emission.shape[1])


def output_covariance(form: StateSpace, times: tf.Tensor) -> tf.Tensor:
    """The prior covariance of the outputs: [outputs, outputs, times or 1]."""
    return lanes.select(form.emission, lanes.select(form.emission, form.covariance(times)), axis=1)


@functools.cache
def _matern_series(order: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Coefficients in x of exp(x) A and of exp(2x) A P A', where P is the stationary covariance."""
    feedback = np.eye(order, k=1)
    feedback[-1] = -scipy.special.comb(order, np.arange(order))
    covariance = scipy.linalg.solve_continuous_lyapunov(feedback, -np.diag(np.eye(order)[-1]))
    covariance = (covariance + covariance.T) / (2 * covariance[0, 0])
    nilpotent = feedback + np.eye(order)
    powers = [np.linalg.matrix_power(nilpotent, k) / math.factorial(k) for k in range(order)]
    kept = [np.zeros((order, order)) for _ in range(2 * order - 1)]
    for i, j in np.ndindex(order, order):
        kept[i + j] += powers[i] @ covariance @ powers[j].T
    return powers, kept


class Matern(NamedTuple):
    """Matérn of smoothness `order` - 1/2.

    The state holds derivatives with respect to rate × time, so it is of order one at any rate.
    """

    order: int
    rate: tf.Tensor
    variance: tf.Tensor

    @property
    def emission(self) -> np.ndarray:
        return np.eye(1, self.order)

    def covariance(self, times: tf.Tensor) -> tf.Tensor:
        return self.variance * lanes.constant(_matern_series(self.order)[1][0], self.rate.dtype)

    def transition(self, gaps: tf.Tensor) -> Transition:
        powers, kept = (
            [lanes.constant(term, gaps.dtype) for term in series]
            for series in _matern_series(self.order)
        )
        x = tf.minimum(self.rate * gaps, _FORGOTTEN)
        decay = tf.exp(-x)
        return Transition(
            decay * lanes.polynomial(powers, x),
            self.variance * (kept[0] - tf.square(decay) * lanes.polynomial(kept, x)),
        )


class Constant(NamedTuple):
    variance: tf.Tensor

    @property
    def emission(self) -> np.ndarray:
        return np.ones((1, 1))

    def covariance(self, times: tf.Tensor) -> tf.Tensor:
        return tf.reshape(self.variance, [1, 1, 1])

    def transition(self, gaps: tf.Tensor) -> Transition:
        return Transition(tf.ones([1, 1, 1], gaps.dtype), tf.zeros([1, 1, 1], gaps.dtype))


class Stationary(NamedTuple):
    """Any stationary linear SDE. See `stationary`."""

    rate: tf.Tensor
    table: tf.Tensor
    stationary_covariance: tf.Tensor
    emission: tf.Tensor

    def covariance(self, times: tf.Tensor) -> tf.Tensor:
        return self.stationary_covariance[..., None]

    def transition(self, gaps: tf.Tensor) -> Transition:
        matrix, covariance = exponential(self.table, self.rate * gaps), self.covariance(gaps)
        kept = lanes.matmul(lanes.matmul(matrix, covariance), matrix, transpose_b=True)
        return Transition(matrix, covariance - kept)


def stationary(feedback: Any, covariance: Any, emission: Any) -> StateSpace:
    """The form of the kernel k(τ) = emission exp(τ feedback) covariance emission', for τ >= 0.

    :param feedback: [d, d], the F of dx = F x dt + noise.
    :param covariance: [d, d], the stationary covariance of x.
    :param emission: [outputs, d].
    """
    feedback, covariance, emission = (
        tf.cast(tf.convert_to_tensor(x, dtype_hint=gpflow.default_float()), gpflow.default_float())
        for x in (feedback, covariance, emission)
    )
    square = emission.shape[-1:].as_list() * 2
    if emission.shape.rank != 2 or feedback.shape != square or covariance.shape != square:
        raise ValueError(
            "`feedback` and `covariance` must be [d, d] and `emission` [outputs, d], but they are "
            f"{feedback.shape}, {covariance.shape} and {emission.shape}."
        )
    return Stationary(*taylor_table(feedback), covariance, emission)


def _combine_emissions(parts: list[Any], on_arrays: Any, on_tensors: Any) -> Any:
    dtypes = [part.dtype for part in parts if tf.is_tensor(part)]
    if not dtypes:
        return on_arrays(parts)
    return on_tensors([lanes.constant(part, dtypes[0]) for part in parts])[..., 0]


class Sum(NamedTuple):
    parts: tuple[StateSpace, ...]

    @property
    def emission(self) -> np.ndarray | tf.Tensor:
        parts = [part.emission for part in self.parts]
        return _combine_emissions(parts, np.hstack, lambda x: tf.concat(x, 1))

    def covariance(self, times: tf.Tensor) -> tf.Tensor:
        return lanes.block_diagonal([part.covariance(times) for part in self.parts])

    def transition(self, gaps: tf.Tensor) -> Transition:
        steps = [part.transition(gaps) for part in self.parts]
        return Transition(*map(lanes.block_diagonal, zip(*steps, strict=True)))


class Product(NamedTuple):
    """The product of two stationary processes."""

    left: StateSpace
    right: StateSpace

    @property
    def emission(self) -> np.ndarray | tf.Tensor:
        parts = [self.left.emission, self.right.emission]
        return _combine_emissions(parts, lambda x: np.kron(*x), lambda x: lanes.kron(*x))

    def covariance(self, times: tf.Tensor) -> tf.Tensor:
        return lanes.kron(self.left.covariance(times), self.right.covariance(times))

    def transition(self, gaps: tf.Tensor) -> Transition:
        left, right = self.left.transition(gaps), self.right.transition(gaps)
        anytime = tf.zeros([1], tf.float64)
        # P⊗P' - (P - Q)⊗(P' - Q'), expanded so that nothing cancels over short gaps.
        noise = lanes.kron(left.noise, self.right.covariance(anytime)) + lanes.kron(
            self.left.covariance(anytime) - left.noise, right.noise
        )
        return Transition(lanes.kron(left.matrix, right.matrix), noise)
