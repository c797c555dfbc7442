"""The likelihoods that GPflow lacks. They work in GPflow's own models too."""

from .binomial import Binomial
from .censored import Censored
from .counts import NegativeBinomial, Poisson
from .events import bin_events
from .latent import FromMoments, Heteroscedastic, Product
from .lognormal import LogNormal
from .multivariate import MultivariateGaussian
from .tweedie import Tweedie

__all__ = [
    "Binomial",
    "Censored",
    "FromMoments",
    "Heteroscedastic",
    "LogNormal",
    "MultivariateGaussian",
    "NegativeBinomial",
    "Poisson",
    "Product",
    "Tweedie",
    "bin_events",
]
