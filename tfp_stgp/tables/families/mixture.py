"""The predictive distribution of an average over kernels, which is a mixture of Student's t."""

import itertools
from typing import Any

import numpy as np
from scipy import special

from tfp_stgp.inference.averaging.mixture import StudentMixture

from .predictive import NonGaussianPredictive, require_no_overflow

_PANEL_NODES, _PANEL_WEIGHTS = special.roots_sh_legendre(16)
_LARGEST_U = 7.0  # the limit of u in `crps`, which is some 500 widths from the centre


class MixturePredictive(NonGaussianPredictive):
    """A mixture in the table's units, presented in the model's units: (y - centre) / spread."""

    def __init__(self, mixture: StudentMixture, centre: float, spread: float) -> None:
        self._mixture, self._centre, self._spread = mixture, centre, spread
        mean, variance = map(np.asarray, mixture.moments())
        self.mean, self.std = (mean - centre) / spread, np.sqrt(variance) / spread
        require_no_overflow(self.mean, self.std)

    @property
    def mean_of_log(self) -> np.ndarray:
        """The mean [N] of log y. It is valid only if every member models the logarithm."""
        return np.asarray(np.sum(self._mixture.weights * self._mixture.location, 1))

    def _in_table_units(self, y: Any) -> np.ndarray:
        return self._centre + self._spread * self._each_row(y)

    def log_density(self, y: Any) -> np.ndarray:
        return np.asarray(self._mixture.log_density(self._in_table_units(y)) + np.log(self._spread))

    def cdf(self, y: Any) -> np.ndarray:
        return self._mixture.cdf(self._in_table_units(y))

    def rank(self, y: Any) -> np.ndarray:
        return self.cdf(y)

    def quantile(self, share: float) -> np.ndarray:
        return (self._mixture.quantile(share) - self._centre) / self._spread

    def crps(self, y: Any) -> np.ndarray:
        """Return the CRPS, ∫ (F(x) - [x > y])² dx, by Gauss-Legendre quadrature in panels.

        The substitution x = centre + width × sinh(u) brings long tails within reach.
        """
        low, high = self.interval(0.5)
        y, centre, width = self._each_row(y), (low + high) / 2, (high - low).clip(1e-150) / 2
        own = np.arcsinh((y - centre) / width).clip(-_LARGEST_U, _LARGEST_U)
        total = np.abs(y - centre - width * np.sinh(own))
        edges = np.sort(np.broadcast_arrays(-_LARGEST_U, 0, own, _LARGEST_U), 0)
        for start, end in itertools.pairwise(edges):
            for node, weight in zip(_PANEL_NODES, _PANEL_WEIGHTS, strict=True):
                u = start + (end - start) * node
                miss = self.cdf(centre + width * np.sinh(u)) - (u > own)
                total += weight * (end - start) * width * np.cosh(u) * miss**2
        return np.asarray(total)
