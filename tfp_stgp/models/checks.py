"""Checks that run as a model is built, so that a mistake does not wait for a long computation."""

import warnings
from typing import Any

import tensorflow as tf
from check_shapes.exceptions import ShapeMismatchError

from tfp_stgp.foundations.tracing import call_users
from tfp_stgp.inference.data.timeline import Timeline
from tfp_stgp.inference.sites.gaussian import has_exact_rows
from tfp_stgp.inference.solvers.dense_kernel import cross_covariance, in_float64
from tfp_stgp.likelihoods.multivariate import MultivariateGaussian
from tfp_stgp.likelihoods.pointwise import count_latents, is_gaussian
from tfp_stgp.linalg.factor import rounding
from tfp_stgp.sde import forms
from tfp_stgp.sde.terms import Decomposition


def require_callable(mean_function: Any) -> None:
    if mean_function is not None and not callable(mean_function):
        raise TypeError(
            f"`mean_function` must be callable, but it is {mean_function!r}. "
            "For a constant, use gpflow.mean_functions.Constant."
        )


def require_noise_for_columns(likelihood: Any, columns: int) -> None:
    if isinstance(likelihood, MultivariateGaussian) and likelihood.Lambda.shape[0] != columns:
        raise ValueError(
            f"`Lambda` must have shape [{columns}, {columns}] to match the columns of Y, "
            f"but it has shape {likelihood.Lambda.shape}."
        )


def require_kernel_fits(decomposition: Decomposition, timeline: Timeline) -> None:
    decomposition.require_defined_at(timeline.times)
    if decomposition.summands:
        _require_summands_fit(decomposition, timeline.exact_rows[:3])
    for term in (term for term in decomposition.terms if term.space):
        try:
            term.spatial(timeline.X[:3])
        except (tf.errors.InvalidArgumentError, ValueError) as error:
            raise ValueError(
                f"The kernel over space fails on columns {term.columns} of X. Check that it "
                f"has one lengthscale for each of them, or one for all. It said: {error}"
            ) from error


def _require_summands_fit(decomposition: Decomposition, X: tf.Tensor) -> None:
    try:
        covariance = cross_covariance(in_float64(decomposition.summands), X, X)
        tf.ensure_shape(covariance, [X.shape[0], X.shape[0]])
    except (tf.errors.InvalidArgumentError, ValueError) as error:
        raise ValueError(
            f"The kernel fails on the {X.shape[1]} column(s) of X. Check that it has one "
            f"lengthscale for each column that it reads, or one for all. It said: {error}"
        ) from error


def require_mean_fits(mean_function: Any, likelihood: Any, X: tf.Tensor, Y: tf.Tensor) -> None:
    outputs = count_latents(likelihood, Y.shape[1])
    shape = tf.convert_to_tensor(call_users(mean_function, X)).shape
    if shape not in ([len(X), 1], [len(X), outputs]):
        raise ValueError(
            f"The mean function must return shape [N, {outputs}] or [N, 1], "
            f"but for {len(X)} rows it returned {shape}."
        )


def checked_noise(likelihood: Any, X: tf.Tensor, Y: tf.Tensor) -> tf.Tensor:
    """Return the noise variance [N, P] at these rows, or raise an error that says how to
    give it.
    """
    try:
        return call_users(likelihood.conditional_variance, X, Y)
    except (tf.errors.InvalidArgumentError, ValueError, ShapeMismatchError) as error:
        raise ValueError(
            f"The noise must be one number, one for each of the {Y.shape[1]} column(s) of Y, "
            f"or a function of all {X.shape[1]} column(s) of X. Rows are sorted by time, so put "
            f"a noise for each row in a column of X. The likelihood said: {error}"
        ) from error


def check_noise(likelihood: Any, decomposition: Decomposition, timeline: Timeline) -> None:
    """Raise if the noise has the wrong shape, and warn if it is so small that rounding matters."""
    if not is_gaussian(likelihood):
        return
    X = timeline.X[:3]
    noise = checked_noise(likelihood, X, timeline.Y[:3])
    for term in () if has_exact_rows(likelihood) else decomposition.terms:
        variance = tf.reduce_max(forms.output_covariance(term.state_space(), timeline.times[:1]))
        variance *= tf.reduce_max(term.spatial_variance(X)) if term.space else 1
        if variance * rounding(X.dtype) > 0.01 * tf.reduce_min(noise):
            warnings.warn(
                f"The kernel's variance at the first time ({variance:.3g}) is so far above the "
                "noise that rounding will spoil the results. Lower it or raise the noise. For a "
                "trend or a Wiener process, set `origin` near the data.",
                RuntimeWarning,
                stacklevel=2,
            )
