"""The kernel, likelihood and mean function that a table gets, started from its data."""

from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow.kernels import Kernel, Periodic, Product, SquaredExponential, Sum

from .. import likelihoods
from ..effects import covariates
from ..effects.regression import Regression
from ..likelihoods.gamma import GammaByMean
from ..likelihoods.known_noise import KnownNoise
from ..selection.geometry import Geometry, columns_of
from ..selection.terms import LEAST_WIDTH, TIME, VARIANCE, Candidate, MaternTerm
from .options import LINKS
from .scaling import Scaling
from .working import events_in_a_row, usual_level, working_values

_MATERNS = {
    0.5: gpflow.kernels.Matern12,
    1.5: gpflow.kernels.Matern32,
    2.5: gpflow.kernels.Matern52,
}
_PRIOR_WIDTH = 3.0  # in log units, so it only stops a runaway
_NOISE_FLOOR = 1e-6
_STUDENT_FREEDOM = 4.0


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


def likelihood(name: str, exposure: bool, noise: bool) -> gpflow.likelihoods.Likelihood:
    """Any exposure, trials or known noise are the last column of X."""
    column = {"exposure_column": -1} if exposure else {}
    if name == "gaussian" and noise:
        variance = KnownNoise(_positive(0.05, _NOISE_FLOOR))
        return gpflow.likelihoods.Gaussian(variance, variance_lower_bound=_NOISE_FLOOR**2)
    makers = {
        "gaussian": gpflow.likelihoods.Gaussian,
        "student-t": lambda: gpflow.likelihoods.StudentT(df=_STUDENT_FREEDOM),
        "poisson": lambda: likelihoods.Poisson(**column),
        "negative-binomial": lambda: likelihoods.NegativeBinomial(**column),
        "bernoulli": lambda: gpflow.likelihoods.Bernoulli(tf.sigmoid),
        "binomial": lambda: likelihoods.Binomial(trials_column=-1),
        "lognormal": likelihoods.LogNormal,
        "gamma": GammaByMean,
        "tweedie": likelihoods.Tweedie,
    }
    return makers[name]()


def start_likelihood(likelihood: Any, name: str, y: np.ndarray, variance: float) -> None:
    """One of our own, from the variance of the noise in its working values."""
    if name in ("gaussian", "lognormal"):
        owner = likelihood.variance if isinstance(likelihood.variance, KnownNoise) else likelihood
        owner.variance = _positive(variance, min(variance / 2, _NOISE_FLOOR))
    # Noise near zero would make outliers of all rows, before the fit had begun.
    variance = max(variance, 2e-3)
    if name == "student-t":
        likelihood.scale = _positive((variance / 2) ** 0.5, _NOISE_FLOOR**0.5)
    if name == "negative-binomial":
        likelihood.dispersion = _positive(0.3, _NOISE_FLOOR)
    if name == "gamma":  # The variance of its log is about 1 / shape + 1 / 2 shape².
        likelihood.shape = _positive((1 + np.sqrt(1 + 2 * variance)) / (2 * variance))
    if name == "tweedie":  # At a power of 1.5, this is also 2 / the number of events.
        relative_variance = variance if y.all() else 2 / events_in_a_row(y)
        likelihood.dispersion = _positive(relative_variance * np.sqrt(y.mean()))


def mean_function(X: np.ndarray, y: np.ndarray, scaling: Scaling, name: str) -> Regression:
    """With the covariates' curves and groups, which are yet to be estimated."""
    columns, slopes = scaling.columns, scaling.covariates
    weights = np.zeros(len(slopes))
    if name == "gaussian" and slopes:
        weights = np.linalg.lstsq(X[:, slopes], y, rcond=1e-8)[0]
    mean = Regression(usual_level(X, y, columns, name), weights, slopes)
    if name not in LINKS:
        mean.unit = max(float(np.sqrt(np.mean(working_values(X, y, columns, name) ** 2))), 1.0)
    effects = []
    for covariate in columns.smooth:
        column = slopes[columns.covariates.index(covariate)]
        if len(np.unique(X[:, column])) < 3:
            raise ValueError(
                f"A curve needs three different values, and {covariate!r} has fewer. Give it in "
                "`covariates`, and not in `smooth`."
            )
        effects.append(covariates.curve(covariate, X, column, mean.unit**2))
    for (covariate, _), column in zip(columns.groups, scaling.groups, strict=True):
        effects.append(covariates.groups(covariate, X, column, mean.unit**2))
    mean.effects = tuple(effects)
    return mean
