"""The likelihoods that GPflow lacks. They work in GPflow's own models too."""

from .multivariate import MultivariateGaussian

__all__ = ["MultivariateGaussian"]
