"""This module holds the likelihoods that simulated tables are drawn from, and a dense reference.

No code of the library is used here. Every array has one entry for each row, and f includes the
log of any exposure. A log density leaves out the terms that do not depend on f.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import linalg, special

STEP = 1e-2  # Derivatives by f are central differences with this step.


class Readings(NamedTuple):
    """Readings hold the values of some rows, with what else their density depends on."""

    values: np.ndarray
    trials: np.ndarray
    sides: np.ndarray  # A side is -1 below a limit, 1 above it, and 0 for a plain reading.


class Likelihood:
    """A likelihood gives the distribution of a reading given f. Its link is the log by default."""

    def mean(self, f: np.ndarray) -> np.ndarray:
        """Return the expected value of a reading, or of one trial."""
        return np.exp(f)

    def draw(self, random: Generator, f: np.ndarray, trials: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def log_density(self, y: Readings, f: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def parameters(self) -> dict[str, float]:
        """Return the true parameters, under the names that `TableModel.parameters` gives them."""
        return dict(vars(self))

    def precision(self, y: Readings, f: np.ndarray) -> np.ndarray:
        """Return the negative second derivative of the log density."""
        below, here, above = (self.log_density(y, f + shift) for shift in (-STEP, 0, STEP))
        return np.maximum((2 * here - below - above) / STEP**2, 1e-9)


class Poisson(Likelihood):
    def draw(self, random: Generator, f: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return random.poisson(np.exp(f))

    def log_density(self, y: Readings, f: np.ndarray) -> np.ndarray:
        return y.values * f - np.exp(f)


@dataclass
class NegativeBinomial(Likelihood):
    dispersion: float

    def draw(self, random: Generator, f: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return random.poisson(random.gamma(1 / self.dispersion, self.dispersion * np.exp(f)))

    def log_density(self, y: Readings, f: np.ndarray) -> np.ndarray:
        log_excess = np.log1p(self.dispersion * np.exp(f))
        return y.values * f - (y.values + 1 / self.dispersion) * log_excess


class Binomial(Likelihood):
    """The link is the logit. A label is one trial."""

    def mean(self, f: np.ndarray) -> np.ndarray:
        return special.expit(f)

    def draw(self, random: Generator, f: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return random.binomial(trials, self.mean(f))

    def log_density(self, y: Readings, f: np.ndarray) -> np.ndarray:
        return y.values * f - y.trials * np.logaddexp(0, f)


@dataclass
class Gamma(Likelihood):
    shape: float

    def draw(self, random: Generator, f: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return random.gamma(self.shape, np.exp(f) / self.shape)

    def log_density(self, y: Readings, f: np.ndarray) -> np.ndarray:
        return -self.shape * (f + y.values * np.exp(-f))


@dataclass
class Tweedie(Likelihood):
    power: float
    dispersion: float

    def events(self, f: np.ndarray) -> np.ndarray:
        """Return the expected number of gamma amounts that add up to a reading."""
        return np.exp((2 - self.power) * f) / (self.dispersion * (2 - self.power))

    def draw(self, random: Generator, f: np.ndarray, trials: np.ndarray) -> np.ndarray:
        shape, events = (2 - self.power) / (self.power - 1), self.events(f)
        return random.gamma(shape * random.poisson(events), np.exp(f) / (shape * events))

    def log_density(self, y: Readings, f: np.ndarray) -> np.ndarray:
        natural = np.exp((1 - self.power) * f) / (1 - self.power)
        return y.values * natural / self.dispersion - self.events(f)


@dataclass
class Normal(Likelihood):
    std: float

    def mean(self, f: np.ndarray) -> np.ndarray:
        return f

    def draw(self, random: Generator, f: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return random.normal(f, self.std)

    def log_density(self, y: Readings, f: np.ndarray) -> np.ndarray:
        z = (f - y.values) / self.std
        return np.where(y.sides == 0, -(z**2) / 2, special.log_ndtr(y.sides * z))

    def parameters(self) -> dict[str, float]:
        return {"noise std": self.std}


class LogNormal(Normal):
    def mean(self, f: np.ndarray) -> np.ndarray:
        return np.exp(f + self.std**2 / 2)

    def draw(self, random: Generator, f: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return random.lognormal(f, self.std)

    def log_density(self, y: Readings, f: np.ndarray) -> np.ndarray:
        return super().log_density(y._replace(values=np.log(y.values)), f)


@dataclass
class StudentT(Likelihood):
    scale: float
    df: float

    def mean(self, f: np.ndarray) -> np.ndarray:
        return f

    def draw(self, random: Generator, f: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return f + self.scale * random.standard_t(self.df, len(f))

    def log_density(self, y: Readings, f: np.ndarray) -> np.ndarray:
        return -(self.df + 1) / 2 * np.log1p(((y.values - f) / self.scale) ** 2 / self.df)

    def precision(self, y: Readings, f: np.ndarray) -> np.ndarray:
        """Return Fisher's information, because the curvature at an outlier is negative."""
        return np.full(len(f), (self.df + 1) / (self.df + 3) / self.scale**2)

    def parameters(self) -> dict[str, float]:
        return {"noise scale": self.scale, "noise df": self.df}


class DensePosterior:
    """This is Laplace's approximation (Rasmussen and Williams 2006, algorithms 3.1 and 3.2).

    The mode of f is a biased mean when events are rare. So the mean moves from it by half the
    posterior covariance times each row's third derivative and variance, which is the next term of
    the expansion (Lindley 1980).

    :param prior_mean: is [rows], and `covariance` is [rows, rows].
    :param seen: holds the indices of the rows that `y` belongs to.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        prior_mean: np.ndarray,
        covariance: np.ndarray,
        seen: np.ndarray,
        y: Readings,
    ) -> None:
        self._covariance, self._cross = covariance, covariance[seen]
        weights = self._find_mode(likelihood, y, prior_mean[seen], self._cross[:, seen])
        mode = prior_mean + weights @ self._cross
        self._whitened = linalg.solve_triangular(
            self._root, self._scales[:, None] * self._cross, lower=True, check_finite=False
        )
        self.variance = np.diag(covariance) - np.einsum("ij,ij->j", self._whitened, self._whitened)
        below, above = (likelihood.precision(y, mode[seen] + shift) for shift in (-STEP, STEP))
        pull = np.zeros(len(mode))
        pull[seen] = (below - above) / (2 * STEP) * self.variance[seen] / 2
        self.mean = mode + self.covariance_times(pull)

    def covariance_times(self, vector: np.ndarray) -> np.ndarray:
        return self._covariance @ vector - (self._whitened @ vector) @ self._whitened

    def _find_mode(
        self, likelihood: Likelihood, y: Readings, mean: np.ndarray, prior: np.ndarray
    ) -> np.ndarray:
        """Return the weights for which the mode is `mean + prior @ weights`."""

        def objective(weights: np.ndarray) -> Any:
            shift = prior @ weights
            with np.errstate(over="ignore", invalid="ignore"):  # A step may be far too long.
                return likelihood.log_density(y, mean + shift).sum() - weights @ shift / 2

        weights, factored = np.zeros(len(mean)), np.full(len(mean), np.inf)
        for _ in range(500):
            f = mean + prior @ weights
            precision = likelihood.precision(y, f)
            if not np.allclose(factored, precision, rtol=0.05, atol=1e-4):  # Factoring is the cost.
                factored, self._scales = precision, np.sqrt(precision)
                system = self._scales[:, None] * prior * self._scales
                system[np.diag_indices_from(system)] += 1
                self._root = linalg.cholesky(system.T, True, overwrite_a=True, check_finite=False)
            below, above = (likelihood.log_density(y, f + shift) for shift in (-1e-5, 1e-5))
            gradient = (above - below) / 2e-5 - weights
            right = self._scales * (prior @ gradient)
            solved = linalg.cho_solve((self._root, True), right, check_finite=False)
            step = gradient - self._scales * solved
            if gradient @ (prior @ step) < 1e-4:
                return weights + step
            value = objective(weights)
            for _ in range(50):
                if objective(weights + step) > value:
                    break
                step /= 2
            weights = weights + step
        raise RuntimeError("The dense reference did not find the mode.")
