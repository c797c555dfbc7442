"""Checking whether a likelihood still has the density and moments of a class that it inherits.

An inherited closed form is valid only if it does. The checks compare traced TensorFlow graphs.
"""

from collections.abc import Callable
from typing import Any

import gpflow
import tensorflow as tf
from gpflow import likelihoods as known
from gpflow.likelihoods import Likelihood

from tfp_stgp.foundations.fingerprints import same_computation
from tfp_stgp.foundations.subclasses import behaves_as, library_class, overrides

from .multivariate import MultivariateGaussian

MULTICLASS_LIKELIHOODS = (known.Softmax, known.MultiClass)
# The closed forms call these too, so they follow a subclass that overrides them.
_PARAMETERS = ("_variance", "_shape", "_overdispersion", "covariance", "exposure_at", "trials_at")
_CLOSED_FORMS = ("variational_expectations", "predict_mean_and_var", "predict_log_density")


def cell_log_prob(likelihood: Likelihood) -> Callable[..., tf.Tensor]:
    """Return the method for the log density of each cell of Y. GPflow's `log_prob` sums a row."""
    return likelihood._scalar_log_prob  # noqa: SLF001


def _inputs(likelihood: Likelihood) -> list[tf.TensorSpec]:
    """Return specifications of X, F and Y, with which to trace the likelihood."""
    dtype = gpflow.default_float()
    X, F = tf.TensorSpec([5, None], dtype), tf.TensorSpec([5, likelihood.latent_dim], dtype)
    if isinstance(likelihood, MULTICLASS_LIKELIHOODS):
        return [X, F, tf.TensorSpec([5, 1], gpflow.default_int())]
    return [X, F, tf.TensorSpec([5, likelihood.observation_dim], dtype)]


def _keeps(likelihood: Likelihood, base: type, compute: Callable[..., Any]) -> bool:
    return isinstance(likelihood, base) and behaves_as(
        likelihood, base, compute, _inputs(likelihood), _PARAMETERS
    )


def keeps_density(likelihood: Likelihood, base: type) -> bool:
    """Return whether the likelihood is an instance of `base` with provably the same density."""

    def density(candidate: Any, X: tf.Tensor, F: tf.Tensor, Y: tf.Tensor) -> Any:
        if issubclass(base, known.ScalarLikelihood):
            return candidate.log_prob(X, F, Y), cell_log_prob(candidate)(X, F, Y)
        return candidate.log_prob(X, F, Y)

    return _keeps(likelihood, base, density)


def keeps_moments(likelihood: Likelihood, base: type) -> bool:
    """Return whether it is an instance of `base` with the same conditional mean and variance."""

    def moments(candidate: Any, X: tf.Tensor, F: tf.Tensor, _: tf.Tensor) -> Any:
        return candidate.conditional_mean(X, F), candidate.conditional_variance(X, F)

    return _keeps(likelihood, base, moments)


def is_gaussian_noise(likelihood: Likelihood) -> bool:
    """Return whether y is f plus Gaussian noise that does not depend on f."""
    return _keeps_noise(likelihood) or _defines_noise(likelihood)


def _defines_noise(likelihood: Likelihood) -> bool:
    """Return whether a `Gaussian` overrides its variance, and has the normal density to match."""

    def stated(X: tf.Tensor, F: tf.Tensor, Y: tf.Tensor) -> Any:
        return likelihood.log_prob(X, F, Y), likelihood.conditional_mean(X, F)

    def normal(X: tf.Tensor, F: tf.Tensor, Y: tf.Tensor) -> Any:
        variance = likelihood.conditional_variance(X, Y)  # At Y, so that it cannot depend on F.
        return tf.reduce_sum(gpflow.logdensities.gaussian(Y, F, variance), axis=-1), F

    return (
        isinstance(likelihood, known.Gaussian)
        and user_defines(likelihood, "conditional_variance")
        and same_computation(stated, normal, _inputs(likelihood))
    )


def _keeps_noise(likelihood: Likelihood) -> bool:
    """Return whether a Gaussian likelihood has the density and moments of its library class."""
    base = known.Gaussian if isinstance(likelihood, known.Gaussian) else MultivariateGaussian
    if not keeps_density(likelihood, base) or not keeps_moments(likelihood, base):
        return False
    # GPflow's conjugate models take their noise from `variance_at`.
    return base is MultivariateGaussian or _keeps(
        likelihood, base, lambda candidate, X, *_: candidate.variance_at(X)
    )


def user_defines(likelihood: Likelihood, method: str) -> bool:
    """Return whether the user overrode this public method, or the private hook that it calls."""
    return bool(overrides(likelihood, library_class(likelihood)) & {method, f"_{method}"})


def is_gaussian(likelihood: Likelihood) -> bool:
    """Return whether the likelihood is Gaussian noise, and none of its closed forms is changed."""
    if isinstance(likelihood, known.Gaussian) and not all(
        _keeps_closed_form(likelihood, method) for method in _CLOSED_FORMS
    ):
        return False
    return _keeps_noise(likelihood)


def _keeps_closed_form(likelihood: Likelihood, method: str) -> bool:
    def closed_form(candidate: Any, X: tf.Tensor, F: tf.Tensor, Y: tf.Tensor) -> Any:
        targets = () if method == "predict_mean_and_var" else (Y,)
        return getattr(candidate, method)(X, F, tf.exp(F), *targets)

    return not user_defines(likelihood, method) or _keeps(likelihood, known.Gaussian, closed_form)


def has_closed_form(likelihood: Likelihood, method: str) -> bool:
    """Return whether a method in `_CLOSED_FORMS` is the user's, or is inherited and still valid."""
    if user_defines(likelihood, method):
        return True
    base = library_class(likelihood)
    general = (known.Likelihood, known.QuadratureLikelihood, known.MonteCarloLikelihood)
    if any(getattr(base, f"_{method}") is getattr(x, f"_{method}") for x in general):
        return False
    if method == "predict_mean_and_var" and not keeps_moments(likelihood, base):
        return False
    return keeps_density(likelihood, base)
