"""State-space forms whose outputs include derivatives, or whose time is rescaled."""

from typing import Any, NamedTuple

import gpflow
import numpy as np
import tensorflow as tf

from tfp_stgp.linalg import lanes

from . import combinations, forms
from .forms import StateSpace, Transition


def feedback_matrix(form: Any, dtype: tf.DType) -> tf.Tensor:
    """Return the matrix F [d, d, 1] of the form's equation dx = F x dt + noise."""
    size = forms.size(form)
    if isinstance(form, forms.Emitting):
        return feedback_matrix(form.form, dtype)
    if isinstance(form, TimeScaled):
        return feedback_matrix(form.form, dtype) / form.factor
    if isinstance(form, combinations.DirectSum):
        return lanes.block_diagonal([feedback_matrix(part, dtype) for part in form.parts])
    if isinstance(form, combinations.KroneckerProduct):
        left, right = (feedback_matrix(part, dtype) for part in form)
        ones = [lanes.eye(x.shape[0], dtype) for x in (left, right)]
        return lanes.kron(left, ones[1]) + lanes.kron(ones[0], right)
    if isinstance(form, forms.MaternForm):
        return form.rate * lanes.constant(form.drift, dtype)
    if isinstance(form, forms.Stationary):
        return form.rate * form.table[1, ..., None]
    if isinstance(form, forms.Rotations):
        turning = forms.kron_diagonal([[0, -1], [1, 0]], form.frequencies[:, None])
        return turning - forms.kron_diagonal(np.eye(2), form.decays[:, None])
    if isinstance(form, forms.Constant | forms.IntegratedNoise | forms.Trend):
        return lanes.constant(np.eye(size, k=1), dtype)
    raise ValueError(
        f"The derivatives and averages of the form {type(form).__name__} are not known. Build it "
        "with stgp.sde.stationary, or use a dense model."
    )


def with_derivatives(form: StateSpace, highest: int) -> StateSpace:
    """Return a form whose outputs are the process and its derivatives up to order `highest`.

    The k-th derivative is H Fᵏ x. The caller must have checked that the derivatives exist.
    """
    dtype = tf.as_dtype(gpflow.default_float())
    rows, feedback = [lanes.constant(form.emission, dtype)], feedback_matrix(form, dtype)
    for _ in range(highest):
        rows.append(lanes.matmul(rows[-1], feedback))
    return forms.Emitting(form, tf.concat(rows, 0)[..., 0])


class TimeScaled(NamedTuple):
    """The form of f(t / factor), where f is the process of another form."""

    form: StateSpace
    factor: tf.Tensor

    @property
    def emission(self) -> np.ndarray | tf.Tensor:
        return self.form.emission

    def covariance(self, times: tf.Tensor) -> tf.Tensor:
        return self.form.covariance(times / tf.cast(self.factor, times.dtype))

    def transition(self, gaps: tf.Tensor) -> Transition:
        return self.form.transition(gaps / self.factor)
