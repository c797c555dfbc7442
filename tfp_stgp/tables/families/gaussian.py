"""The Gaussian family, for measurements with additive noise."""

from typing import Any

import numpy as np

from tfp_stgp.files.reading.options import option

from ..data.observations import Observations
from .base import Family, by_target, positive_parameter


class GaussianFamily(Family):
    name = "gaussian"
    takes_limits = True
    sizes = ("noise",)
    is_additive = True
    is_transformed_gaussian = True

    def includes(self, likelihood: Any) -> bool:
        from tfp_stgp.likelihoods.pointwise import is_gaussian

        return is_gaussian(likelihood)

    def likelihood(self, size: str | None) -> Any:
        from gpflow.likelihoods import Gaussian

        from tfp_stgp.likelihoods.known_noise import KnownNoise

        if size is None:
            return Gaussian()
        # The shared variance is always positive, so GPflow's floor is not needed.
        return Gaussian(KnownNoise(positive_parameter(1.0)), variance_lower_bound=1e-30)

    def start(self, likelihood: Any, observations: Observations, noise: float) -> None:
        from tfp_stgp.likelihoods.known_noise import KnownNoise

        owner = likelihood.variance if isinstance(likelihood.variance, KnownNoise) else likelihood
        owner.variance = positive_parameter(noise, floor=min(noise / 2, 1e-6))

    def start_each_target(self, likelihood: Any, column: int, noises: np.ndarray) -> None:
        likelihood.variance, likelihood.variance_lower_bound = by_target(noises, column), 1e-30

    def noise_parameters(self, likelihood: Any, X: np.ndarray) -> dict[str, float]:
        return {"std": float(np.mean(likelihood.conditional_variance(X, X[:, :1]))) ** 0.5}

    def cure_for_miscalibration(self, values: np.ndarray, ranks: np.ndarray) -> str:
        # Of skewed amounts, most lie a little below their prediction and a few far above.
        if values.min() >= 0 and np.median(ranks) < 0.47:
            whole = np.all(values % 1 == 0)
            name = "negative-binomial" if whole else "lognormal" if values.min() else "tweedie"
            return f"For skewed amounts like these, try {option('likelihood', name)}."
        return f"For heavy tails, try {option('likelihood', 'student-t')}."


FAMILY = GaussianFamily()
