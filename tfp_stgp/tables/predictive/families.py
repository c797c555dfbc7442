"""Which predictive distribution goes with which likelihood."""

import warnings
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

from ... import likelihoods
from ...likelihoods import pointwise
from ...likelihoods.gamma import GammaByMean
from .amounts import GammaPredictive, LogNormalPredictive, TweediePredictive
from .base import Predictive, require_no_overflow
from .discrete import (
    BernoulliPredictive,
    BinomialPredictive,
    NegativeBinomialPredictive,
    PoissonPredictive,
)
from .student import StudentPredictive

_NAMES = {
    gpflow.likelihoods.StudentT: "student-t",
    gpflow.likelihoods.Bernoulli: "bernoulli",
    likelihoods.Binomial: "binomial",
    likelihoods.Poisson: "poisson",
    likelihoods.NegativeBinomial: "negative-binomial",
    likelihoods.LogNormal: "lognormal",
    GammaByMean: "gamma",
    likelihoods.Tweedie: "tweedie",
}
_NAMES_WITH_LOG_LINK = {gpflow.likelihoods.Poisson: "poisson", gpflow.likelihoods.Gamma: "gamma"}
_PREDICTIVES: dict[str, type[Predictive]] = {
    "gaussian": Predictive,
    "student-t": StudentPredictive,
    "bernoulli": BernoulliPredictive,
    "binomial": BinomialPredictive,
    "poisson": PoissonPredictive,
    "negative-binomial": NegativeBinomialPredictive,
    "lognormal": LogNormalPredictive,
    "gamma": GammaPredictive,
    "tweedie": TweediePredictive,
}


def family(likelihood: Any) -> str:
    """The name of a likelihood whose quantiles are known, or else that of its class."""
    kind = type(likelihood)
    if kind in _NAMES_WITH_LOG_LINK and likelihood.invlink is tf.exp:
        return _NAMES_WITH_LOG_LINK[kind]
    return "gaussian" if pointwise.is_gaussian(likelihood) else _NAMES.get(kind, kind.__name__)


def predictive_of(likelihood: Any, *belief: tf.Tensor) -> Predictive:
    """From X [N, D], and the mean and variance [N, 1] of f."""
    name = family(likelihood)
    if name not in _PREDICTIVES:
        warnings.warn(
            f"The quantiles of {name} are not known, so the intervals are those of a Gaussian "
            "with the same mean and variance.",
            RuntimeWarning,
            stacklevel=3,
        )
    return _PREDICTIVES.get(name, Predictive)(likelihood, *belief)


def expected_value(likelihood: Any, X: Any, draws: Any) -> np.ndarray:
    """E[y | f] for draws [S, N] of f at X [N, D], in the model's units."""
    X, F = (tf.constant(np.asarray(x, gpflow.default_float())) for x in (X, draws))
    values = np.array(pointwise.moments(likelihood, X, F[..., None])[0], float)[..., 0]
    require_no_overflow(values)
    return values
