"""`Family`, the interface through which the table layer uses any kind of target."""

import warnings
from typing import Any

import numpy as np

from tfp_stgp.files.reading.column import Column

from ..data.observations import Observations
from .predictive import Predictive

GENERAL_ADVICE = "Look at `residuals()`, and try another likelihood, period or covariate."
# A likelihood that started with less noise than this would take every row for an outlier.
LEAST_FIRST_NOISE = 2e-3


def positive_parameter(value: Any, floor: float = 0.0) -> Any:
    """Return a GPflow parameter that is trained by its logarithm."""
    from tfp_stgp.foundations.parameters import log_scale_parameter

    return log_scale_parameter(value, floor)


def by_target(values: np.ndarray, column: int) -> Any:
    """Return a GPflow function with a positive parameter for each target."""
    from tfp_stgp.likelihoods.target_noise import ByTarget

    return ByTarget(positive_parameter(values, floor=min(values.min() / 2, 1e-6)), column)


def is_not_a_count(values: np.ndarray) -> np.ndarray:
    """Return a mask of the values that are not whole numbers from 0 up. NaN is not marked."""
    return np.asarray((values < 0) | (values % 1 > 0))


class Family:
    """A kind of target: its support, link, likelihood and predictive distribution.

    A fit starts from the family's *working values*. They are a transformation of the targets that
    is roughly f plus Gaussian noise, such as the logarithms of counts.
    """

    name: str
    link: str | None = None  # None is the identity, under which the target is standardised.
    sizes: tuple[str, ...] = ()  # which of "exposure", "trials" and "noise" it takes
    predictive_type: type[Predictive] = Predictive
    is_additive = False  # whether y is f plus noise of mean zero
    is_discrete = False
    has_heavy_tails = False
    takes_limits = False  # whether a reading may be censored
    # Whether the working values are exactly f plus Gaussian noise, so no sites need be learned.
    is_transformed_gaussian = False

    def includes(self, likelihood: Any) -> bool:
        """Return whether a GPflow likelihood is of this family."""
        raise NotImplementedError

    def likelihood(self, size: str | None) -> Any:
        """Return a new likelihood. `size` is the role of X's last column, if it has one."""
        raise NotImplementedError

    def require_possible(self, column: Column, values: np.ndarray) -> None:
        """Raise an error, which names the row, if a value is outside the family's support."""

    def require_fittable(self, name: str, values: np.ndarray) -> None:
        """Raise an error if the values of the target `name` leave nothing to fit."""

    def working_values(self, observations: Observations) -> np.ndarray:
        """Return a finite, noisy value of f for each row."""
        return observations.target

    def start(self, likelihood: Any, observations: Observations, noise: float) -> None:
        """Set the likelihood's first parameters from the working values' noise variance."""

    def start_each_target(self, likelihood: Any, column: int, noises: np.ndarray) -> None:
        """After `start`, give each target its own noise, if the likelihood can hold that.

        :param column: the column of X that holds each row's target, as a code.
        :param noises: [T], the variance of the noise in each target's working values.
        """

    def variance_power(self, likelihood: Any) -> Any:
        """Return the p for which, under a log link, the variance is proportional to mean^p."""
        return 2

    def variance_terms(self, likelihood: Any, X: Any) -> list[tuple[Any, Any]]:
        """Return pairs (a [N, 1], p). Under a log link, y given f has the variance Σ a exp(p f)."""
        return [(likelihood.conditional_variance(X, 0 * X[:, :1]), self.variance_power(likelihood))]

    def noise_parameters(self, likelihood: Any, X: np.ndarray) -> dict[str, float]:
        """Return the noise's standard deviation or scale at the rows X, by name, for the summary.

        If the result is empty, the summary lists the likelihood's own parameters instead.
        """
        return {}

    def cure_for_miscalibration(self, values: np.ndarray, ranks: np.ndarray) -> str:
        """Return advice for a miscalibrated model, given the targets and leave-one-out ranks."""
        return GENERAL_ADVICE

    def predictive(self, likelihood: Any, X: Any, f_mean: Any, f_variance: Any) -> Predictive:
        """Return the distribution of new observations at X [N, D], given f's moments [N, 1]."""
        return self.predictive_type(likelihood, X, f_mean, f_variance)


def warn_of_unknown_quantiles(likelihood_name: str) -> None:
    warnings.warn(
        f"The quantiles of {likelihood_name} are not known, so the intervals are those of a "
        "Gaussian with the same mean and variance.",
        RuntimeWarning,
        stacklevel=4,
    )


class OtherFamily(Family):
    """The family of a user's likelihood that is none of ours."""

    def __init__(self, name: str) -> None:
        self.name = name

    def predictive(self, likelihood: Any, X: Any, f_mean: Any, f_variance: Any) -> Predictive:
        warn_of_unknown_quantiles(self.name)
        return Predictive(likelihood, X, f_mean, f_variance)
