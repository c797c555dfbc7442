"""The kernel, likelihood and mean function that a table gets, started from its data."""

import math
from typing import Any

import gpflow
import numpy as np
import scipy.spatial
import scipy.special
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow.kernels import Kernel, Matern12, Matern32, Product, Sum

from .. import likelihoods
from ..data.timeline import distinct_places
from ..kernels import CauchySpectralMixture
from .options import COUNTS, LIKELIHOODS
from .scaling import Scaling

_MOST_HARMONICS = 6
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


def _over_time(variance: float, lengthscale: float, name: str | None = None) -> Kernel:
    kernel = Matern32(active_dims=[0], name=name)
    kernel.variance, kernel.lengthscales = _positive(variance), _positive(lengthscale)
    return kernel


def _over_space(kind: type, lengthscales: np.ndarray, scaling: Scaling) -> Kernel:
    kernel, on_globe = kind(active_dims=scaling.space), bool(scaling.columns.degrees)
    # Up shares the lengthscale of east, so that circles of latitude stay circles.
    free = lengthscales[1:] if on_globe else lengthscales
    kernel.lengthscales = _positive(free, repeat_first=on_globe)
    gpflow.set_trainable(kernel.variance, False)  # The time factor already has one.
    return kernel


def _season(period: float, step: float, span: float, variance: float) -> Kernel:
    harmonics = np.arange(1.0, 1 + np.clip(np.ceil(period / step / 2) - 1, 1, _MOST_HARMONICS))
    ones = np.ones_like(harmonics)
    kernel = CauchySpectralMixture(ones, harmonics / period, ones, active_dims=[0], name="season")
    kernel.variances = _positive(variance / harmonics**3)
    kernel.lengthscales = _positive(ones * max(20 * period, 2 * span))
    gpflow.set_trainable(kernel.frequencies, False)
    return kernel


def _place_scales(places: np.ndarray, on_globe: bool) -> tuple[np.ndarray, np.ndarray]:
    """A long lengthscale for each coordinate, and a short one from the distance to a neighbour."""
    reach = places.std(0)
    if on_globe:
        reach[:3] = np.linalg.norm(reach[:3]) / 2**0.5
    reach[reach == 0] = 1
    sample = places[:: math.ceil(len(places) / 5000)] / reach
    nearest = np.median(scipy.spatial.KDTree(sample).query(sample, 2)[0][:, 1])
    return 2 * reach, float(np.clip(3 * nearest, 0.1, 1)) * reach


def kernel(X: np.ndarray, scaling: Scaling, step: float, periods: list[float]) -> Kernel:
    """A long-range term, a short-range one, and a season for each period."""
    span = max(np.ptp(X[:, 0]), step)
    places = distinct_places(X, scaling.space)[0][:, scaling.space]
    if len(places) > 1:
        far, near = _place_scales(places, bool(scaling.columns.degrees))
        slow = max(np.sqrt(span * step), 8 * step) / 2
        long = [_over_time(1.0, slow), _over_space(Matern32, far, scaling)]
        short = [_over_time(0.1, 2 * step), _over_space(Matern12, near, scaling)]
        terms = [Product(long, "long_range"), Product(short, "short_range")]
    else:
        slow = max(span / 5, 8 * step)
        terms = [_over_time(1.0, slow, "long_range"), _over_time(0.1, 4 * step, "short_range")]
    for period in periods:
        if period < 2 * step:
            raise ValueError(
                f"The period is {period / step:.2g} times the usual gap between rows, so the data "
                "cannot show it. Give one of at least two gaps."
            )
        terms.append(_season(period, step, span, 0.3))
    return Sum(terms)


def name_by_range(fitted: Kernel) -> None:
    """Training may swap the roles of the two terms. The long-range one lasts longer."""
    long, short = terms = fitted.kernels[:2]
    first, second = (getattr(x, "kernels", [x])[0].lengthscales for x in terms)
    if first < second:
        long._name, short._name = short.name, long.name  # tf.Module has no setter.  # noqa: SLF001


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


class Regression(gpflow.functions.MeanFunction):
    """An intercept, plus a weight times each of some columns of X."""

    def __init__(self, intercept: float, weights: np.ndarray, columns: list[int]) -> None:
        super().__init__()
        self.coefficients = gpflow.Parameter(np.append(intercept, weights))
        self.columns = np.array(columns, "int32")

    def __call__(self, X: tf.Tensor) -> tf.Tensor:
        terms = self.coefficients[1:] * tf.gather(X, self.columns, axis=-1)
        return self.coefficients[0] + tf.reduce_sum(terms, -1, keepdims=True)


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
    return Regression(intercept, weights, columns)
