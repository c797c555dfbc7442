"""The likelihoods that GPflow lacks. They work in GPflow's own models too."""

from .counts import NegativeBinomial, Poisson
from .events import bin_events
from .latent import FromMoments, Heteroscedastic, Product
from .multivariate import MultivariateGaussian

__all__ = [
    "FromMoments",
    "Heteroscedastic",
    "MultivariateGaussian",
    "NegativeBinomial",
    "Poisson",
    "Product",
    "bin_events",
]
