"""Forms whose state also holds accumulators, which integrate the process over intervals of time.

Over one gap, each accumulator a becomes (1 - restart) a + rate ∫ f dt. It restarts when its
interval opens, and its rate is one over the interval's length, so it stays as small as f itself on
a record of any length. In place of gaps, these forms take *controls* [1 + 2 K, lanes]: the gap, the
restarts of the K accumulators, and their rates. Controls of zero change nothing.
"""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tfp_stgp.linalg import lanes
from tfp_stgp.linalg.exponential import exponential, taylor_table
from tfp_stgp.linalg.lanes import matmul, transpose

from . import combinations, forms
from .derivatives import TimeScaled, feedback_matrix
from .forms import StateSpace, Transition

# White noise is integrated at most twice in a form, and once more here.
_RESPONSE_TERMS = 3


def _covariance_and_diffusion(form: Any, dtype: tf.DType) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the covariance of the stationary parts, and the diffusion of the Wiener parts."""
    zeros = tf.zeros([forms.size(form), forms.size(form), 1], dtype)
    if isinstance(form, forms.Emitting):
        return _covariance_and_diffusion(form.form, dtype)
    if isinstance(form, TimeScaled):
        covariance, diffusion = _covariance_and_diffusion(form.form, dtype)
        return covariance, diffusion / form.factor
    if isinstance(form, combinations.DirectSum):
        covariances, diffusions = zip(
            *(_covariance_and_diffusion(x, dtype) for x in form.parts), strict=True
        )
        return lanes.block_diagonal(covariances), lanes.block_diagonal(diffusions)
    if isinstance(form, combinations.KroneckerProduct):
        (left, left_diffusion), (right, right_diffusion) = (
            _covariance_and_diffusion(x, dtype) for x in form
        )
        diffusion = lanes.kron(left_diffusion, right) + lanes.kron(left, right_diffusion)
        return lanes.kron(left, right), diffusion
    if isinstance(form, forms.IntegratedNoise):
        return zeros, form.variance * lanes.constant(np.diag(np.eye(form.order)[-1]), dtype)
    if isinstance(form, forms.Trend):
        return zeros, zeros
    return form.covariance(tf.zeros([1], tf.float64)), zeros


def _has_wiener_part(form: Any) -> bool:
    parts = (x for x in form if isinstance(x, tuple))
    return isinstance(form, forms.IntegratedNoise) or any(map(_has_wiener_part, parts))


def _wiener_noise(feedback: tf.Tensor, emission: tf.Tensor, diffusion: tf.Tensor) -> tf.Tensor:
    """Return the Wiener parts' noise covariance between (state, integral) and the integral.

    The result holds the coefficients of gap, gap², ..., as [powers, d + outputs, outputs].
    """
    outputs, size = emission.shape
    drift = tf.pad(tf.concat([feedback, emission], 0), [(0, 0), (0, outputs)])
    response = [tf.eye(size + outputs, size, dtype=feedback.dtype)]
    for power in range(1, _RESPONSE_TERMS):
        response.append(drift @ response[-1] / power)
    terms: list[Any] = [0] * (2 * _RESPONSE_TERMS - 1)
    for i, j in np.ndindex(_RESPONSE_TERMS, _RESPONSE_TERMS):
        terms[i + j] += response[i] @ diffusion @ tf.transpose(response[j][size:]) / (i + j + 1)
    return tf.stack(terms)


def _norm(matrix: tf.Tensor) -> tf.Tensor:
    """Return the largest absolute entry as a constant, or 1 for a matrix of zeros."""
    norm = tf.stop_gradient(tf.reduce_max(tf.abs(matrix)))
    return tf.where(norm > 0, norm, tf.ones_like(norm))


class Integral(NamedTuple):
    """The integral of a form's outputs over a gap, given the state x at the start of the gap.

    With F the feedback, H the emission and P the stationary covariance, one matrix exponential of
    [[0, 0, 0], [P H', F, 0], [0, H, 0]] holds every integral that is needed (Van Loan, 1978). F is
    never inverted, so gaps far shorter than the lengthscale keep their digits.
    """

    rate: tf.Tensor
    table: tf.Tensor
    scales: tf.Tensor  # P H' and H are divided by these two numbers, which makes them as large as F
    covariance: tf.Tensor  # P
    wiener_noise: tf.Tensor | None

    @classmethod
    def of(cls, form: StateSpace, dtype: tf.DType) -> "Integral":
        feedback = feedback_matrix(form, dtype)[..., 0]
        covariance, diffusion = (x[..., 0] for x in _covariance_and_diffusion(form, dtype))
        emission = lanes.constant(form.emission, dtype)[..., 0]
        outputs, size = emission.shape
        cross = tf.matmul(covariance, emission, transpose_b=True)
        scales = tf.stack([_norm(cross), _norm(emission)]) / _norm(feedback)
        generator = lanes.total(
            [
                tf.pad(cross / scales[0], [(outputs, outputs), (0, size + outputs)]),
                tf.pad(feedback, [(outputs, outputs), (outputs, outputs)]),
                tf.pad(emission / scales[1], [(outputs + size, 0), (outputs, outputs)]),
            ]
        )
        wiener = _wiener_noise(feedback, emission, diffusion) if _has_wiener_part(form) else None
        return cls(*taylor_table(generator), scales, covariance, wiener)

    def over(self, gaps: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """Return the integral's slope in x, its covariance with the next x, and its variance."""
        size = self.covariance.shape[0]
        outputs = (self.table.shape[1] - size) // 2
        sizes = [outputs, size, outputs]
        _, of_state, of_integral = tf.split(exponential(self.table, self.rate * gaps), sizes)
        once, matrix, _ = tf.split(of_state, sizes, 1)
        twice, slope, _ = tf.split(of_integral, sizes, 1)
        first, second = tf.unstack(self.scales)
        once, slope, twice = first * once, second * slope, first * second * twice
        # The noise is the stationary covariance, less the part that x explains.
        explained = matmul(lanes.constant(self.covariance, gaps.dtype), slope, transpose_b=True)
        cross = once - matmul(matrix, explained)
        variance = twice + transpose(twice) - matmul(slope, explained)
        if self.wiener_noise is not None:
            noise = gaps * lanes.polynomial(tf.unstack(self.wiener_noise[..., None]), gaps)
            cross, variance = cross + noise[:size], variance + noise[size:]
        return slope, cross, variance


class Accumulating(NamedTuple):
    """A form followed by accumulators. Its outputs are the form's, and then each accumulator's.

    A form that nothing averages has no `integral` and no accumulators, and only reads the gaps.
    """

    form: StateSpace
    integral: Integral | None
    accumulators: int

    @property
    def added_size(self) -> int:
        """The number of entries that the accumulators add to the state."""
        return self.accumulators * int(self.form.emission.shape[0])

    @property
    def emission(self) -> np.ndarray | tf.Tensor:
        own, added = self.form.emission, self.added_size
        outputs, size = own.shape
        identity = np.pad(np.eye(added), [(outputs, 0), (size, 0)])
        pad = tf.pad if tf.is_tensor(own) else np.pad
        return pad(own, [(0, added), (0, added)]) + identity

    def covariance(self, times: tf.Tensor) -> tf.Tensor:
        return tf.pad(self.form.covariance(times), [(0, self.added_size)] * 2 + [(0, 0)])

    def transition(self, controls: tf.Tensor) -> Transition:
        """Return the step of the state and the accumulators, for controls [1 + 2 K, lanes]."""
        gaps = controls[0]
        step = self.form.transition(gaps)
        if self.integral is None or not self.accumulators:
            return step
        restarts, rates = tf.split(controls[1:, None], 2)
        slope, cross, variance = self.integral.over(gaps)
        slope, cross = lanes.kron(rates, slope), lanes.kron(transpose(rates), cross)
        variance = lanes.kron(rates * transpose(rates), variance)
        kept = (1 - restarts) * lanes.eye(self.accumulators, gaps.dtype)
        kept = lanes.kron(kept, lanes.eye(self.form.emission.shape[0], gaps.dtype))
        matrix, noise = (lanes.spread(x, gaps) for x in step)
        return Transition(
            _from_blocks(matrix, tf.zeros_like(cross), slope, kept),
            _from_blocks(noise, cross, transpose(cross), variance),
        )


def _from_blocks(*quarters: tf.Tensor) -> tf.Tensor:
    """Return the block matrix [[a, b], [c, d]] of four blocks a, b, c and d."""
    return tf.concat([tf.concat(quarters[:2], 1), tf.concat(quarters[2:], 1)], 0)
