"""The kernel, likelihood and mean function that a table gets, started from its data."""

from typing import Any

import gpflow
import numpy as np
import scipy.special
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow.kernels import Kernel, Periodic, Product, SquaredExponential, Sum

from .. import likelihoods
from ..effects.regression import Regression
from ..selection.geometry import Geometry, columns_of
from ..selection.terms import LEAST_WIDTH, TIME, VARIANCE, Candidate, MaternTerm
from .options import COUNTS, LIKELIHOODS
from .scaling import Scaling

_MATERNS = {
    0.5: gpflow.kernels.Matern12,
    1.5: gpflow.kernels.Matern32,
    2.5: gpflow.kernels.Matern52,
}
_PRIOR_WIDTH = 3.0  # in log units, so it only stops a runaway
_NOISE_FLOOR = 1e-6
_STUDENT_FREEDOM = 4.0
_OUTLIER = 6.0  # robust standard deviations


def _positive(value: Any, floor: float = 0.0, repeat_first: bool = False) -> gpflow.Parameter:
    """Trained by its logarithm, so that its unit makes no difference."""
    value = np.asarray(value, gpflow.default_float())
    steps = [tfp.bijectors.Exp()]
    if floor:
        steps.insert(0, tfp.bijectors.Shift(value.dtype.type(floor)))
    # GPflow adds the Jacobian, which moves the mode down by the variance.
    prior = tfp.distributions.Normal(np.log(value) + _PRIOR_WIDTH**2, _PRIOR_WIDTH)
    if repeat_first:
        steps.insert(0, tfp.bijectors.Pad([[1, 0]], "SYMMETRIC", value.dtype.type(0)))
        value = np.append(value[0], value)
    transform = tfp.bijectors.Chain(steps) if len(steps) > 1 else steps[0]
    return gpflow.Parameter(value, transform=transform, prior=prior, prior_on="unconstrained")


def _factors(term: MaternTerm, geometry: Geometry) -> list[Kernel]:
    values = np.exp(term.logs)
    over_time = _MATERNS[term.time_smoothness](active_dims=[0])
    over_time.variance, over_time.lengthscales = (
        _positive(values[VARIANCE]),
        _positive(values[TIME]),
    )
    others = []
    if term.varies_in_space:
        others.append(_MATERNS[term.space_smoothness](active_dims=columns_of(geometry.axes)))
        # On the globe, up shares the lengthscale of east, so that circles of latitude stay circles.
        on_globe = len(geometry.axes[0]) > 1
        others[0].lengthscales = _positive(values[term.space], repeat_first=on_globe)
    if term.period:
        others.append(SquaredExponential(active_dims=[0]))
        others[-1].lengthscales = _positive(values[-1], 0.99 * LEAST_WIDTH)
    for factor in others:
        gpflow.set_trainable(factor.variance, False)  # The time factor already has one.
    if term.period:
        others[-1] = Periodic(others[-1], term.period)
        gpflow.set_trainable(others[-1].period, False)
    gpflow.set_trainable(over_time.lengthscales, not term.drifts)
    return [over_time, *others]


def _reach(term: MaternTerm) -> float:
    """What orders the terms: how long a series' last, or else how far they reach."""
    return float(term.logs[term.space].mean() if term.varies_in_space else term.logs[TIME])


def term_names(candidate: Candidate, geometry: Geometry) -> list[str]:
    """By what each has become, since a fit may swap their roles."""
    plain = sorted((x for x in candidate.terms if not (x.period or x.drifts)), key=_reach)
    names: list[str] = []
    for term in candidate.terms:
        rank = sum(_reach(other) < _reach(term) for other in plain)
        name = "long_range" if rank == len(plain) - 1 else "medium_range" if rank else "short_range"
        name = "changing_season" if term.period else "drift" if term.drifts else name
        repeats = sum(x.startswith(name) for x in names)
        names.append(f"{name}_{repeats + 1}" if repeats else name)
    return names


def kernel(candidate: Candidate, geometry: Geometry) -> Kernel:
    pairs = zip(candidate.terms, term_names(candidate, geometry), strict=True)
    return Sum([Product(_factors(term, geometry), name) for term, name in pairs])


def values_of(fitted: Kernel, candidate: Candidate) -> Candidate:
    """The candidate from which a kernel was made, at the values that the kernel has now."""
    terms = []
    for term, product in zip(candidate.terms, fitted.kernels, strict=True):
        over_time, *others = product.kernels
        values = [over_time.variance, over_time.lengthscales]
        if axes := len(term.logs[term.space]):
            values.append(others[0].lengthscales[-axes:])
        if term.period:
            values.append(others[-1].base_kernel.lengthscales)
        terms.append(term._replace(logs=np.log(np.hstack([x.numpy() for x in values]))))
    return candidate._replace(terms=tuple(terms))


def start_noise(noise: gpflow.likelihoods.Likelihood, variance: float) -> None:
    """Of one of our own likelihoods, from a Gaussian fit."""
    if isinstance(noise, gpflow.likelihoods.Gaussian):
        noise.variance = _positive(variance, min(variance / 2, _NOISE_FLOOR))
    elif isinstance(noise, gpflow.likelihoods.StudentT):
        # A scale near zero would make outliers of all rows, before the fit had begun.
        noise.scale = _positive(max(variance / 2, 1e-3) ** 0.5, _NOISE_FLOOR**0.5)


def working_values(X: np.ndarray, y: np.ndarray, scaling: Scaling, name: str) -> np.ndarray:
    """Values about as large as f, and about Gaussian, from which the default kernel is chosen."""
    if name in COUNTS:
        exposure = X[:, -1] if scaling.columns.exposure else np.ones(len(X))
        rate = (y.sum() + 0.5) / (exposure.sum() or 1)
        # One more event gives a zero a logarithm. The stretch undoes its pull towards the mean.
        stretch = 1 + 1 / (y.mean() + 0.01)
        return np.asarray(np.log(rate) + stretch * np.log((y + 1) / (rate * exposure + 1)))
    if name == "bernoulli":
        share = (y.sum() + 0.5) / (len(y) + 1)
        return np.asarray(scipy.special.logit(share) + (y - share) / (share * (1 - share)))
    return y.clip(-_OUTLIER, _OUTLIER) if name == "student-t" else y


def likelihood(name: str, exposure: bool) -> gpflow.likelihoods.Likelihood:
    if name not in LIKELIHOODS:
        raise ValueError(f"`likelihood` must be one of {LIKELIHOODS}, but it is {name!r}.")
    if exposure and name not in COUNTS:
        raise ValueError("An exposure needs the likelihood poisson or negative-binomial.")
    column = {"exposure_column": -1} if exposure else {}
    if name == "poisson":
        return likelihoods.Poisson(**column)
    if name == "bernoulli":
        return gpflow.likelihoods.Bernoulli(tf.sigmoid)
    if name == "gaussian":
        noise = gpflow.likelihoods.Gaussian()
        noise.variance = _positive(0.05, _NOISE_FLOOR)
    elif name == "student-t":
        noise = gpflow.likelihoods.StudentT(df=_STUDENT_FREEDOM)
        noise.scale = _positive(0.2, _NOISE_FLOOR**0.5)
    else:
        noise = likelihoods.NegativeBinomial(**column)
        noise.dispersion = _positive(0.3, _NOISE_FLOOR)
    return noise


def mean_function(X: np.ndarray, Y: np.ndarray, scaling: Scaling, name: str) -> Regression:
    columns, weights = scaling.covariates, np.zeros(len(scaling.covariates))
    intercept = 0.0
    if name == "gaussian" and columns:
        weights = np.linalg.lstsq(X[:, columns], Y[:, 0], rcond=1e-8)[0]
    if name in COUNTS:
        exposure = X[:, -1].sum() if scaling.columns.exposure else len(X)
        intercept = np.log((Y.sum() + 0.5) / (exposure or 1))
    if name == "bernoulli":
        intercept = scipy.special.logit((Y.sum() + 0.5) / (len(Y) + 1))
    mean = Regression(intercept, weights, columns)
    if name in ("gaussian", "student-t") or name not in LIKELIHOODS:
        mean.unit = max(float(np.sqrt(np.mean(working_values(X, Y, scaling, name) ** 2))), 1.0)
    return mean
