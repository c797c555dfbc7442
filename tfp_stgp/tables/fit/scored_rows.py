"""The rows, or the pools of rows, on which plans are scored, with their neighbours."""

import functools
import math
from typing import Any

import numpy as np

from tfp_stgp.inference.neighbours.pooling import Pools
from tfp_stgp.inference.neighbours.whitening import DenseWhitening, NeighbourWhitening
from tfp_stgp.inference.reml import vecchia
from tfp_stgp.inference.reml.exact import ExactRows
from tfp_stgp.inference.reml.pairs import Covariance
from tfp_stgp.inference.reml.pooled import PooledRows

from .neighbour_lists import NeighbourLists
from .noisy_rows import NoisyRows
from .settings import Sample, Settings
from .term_sum import TermSum


class ScoredRows:
    """The rows X [N, D] whose likelihood is evaluated, exactly or on a sample.

    :param balanced_in: values [N] whose distribution the sampled rows must share, if any.
    :param growth: a factor on the number of rows that a sample scores.
    """

    def __init__(
        self, X: np.ndarray, step: float, balanced_in: np.ndarray | None = None, growth: int = 1
    ) -> None:
        self.X, self._neighbours, self.growth = X, NeighbourLists(X, step, balanced_in), growth
        self._last: tuple[Any, Any] = None, None  # the last neighbour sets, and their likelihood

    @functools.cached_property
    def _exact_rows(self) -> ExactRows:
        return ExactRows(self.X)

    def is_exact(self, sample: Sample) -> bool:
        return len(self.X) <= sample.exact_rows

    def count(self, sample: Sample) -> int:
        """Return the number of rows that are scored."""
        most = len(self.X) if self.is_exact(sample) else self.growth * sample.conditionals
        return min(len(self.X), most)

    def _members(self, terms: TermSum, sample: Sample) -> np.ndarray:
        return self._neighbours.members(terms, sample._replace(conditionals=self.count(sample)))

    def likelihood(self, terms: TermSum, sample: Sample) -> ExactRows | vecchia.ConditionedRows:
        """Return the exact likelihood, or Vecchia's with the neighbours that suit the terms."""
        if self.is_exact(sample):
            return self._exact_rows
        members = self._members(terms, sample)
        if not np.array_equal(members, self._last[0]):
            self._last = members, vecchia.ConditionedRows(self.X, members)
        return self._last[1]

    def targets(self, sample: Sample) -> np.ndarray:
        """Return the indices of the rows that the last `likelihood` scores."""
        return np.arange(len(self.X)) if self.is_exact(sample) else self._last[0][:, -1]

    def has_other_neighbours(self, terms: TermSum, sample: Sample) -> bool:
        if self.is_exact(sample):
            return False
        return not np.array_equal(self._members(terms, sample), self._last[0])

    def whitening(
        self, terms: TermSum, covariance: Covariance, noise: np.ndarray, sample: Sample
    ) -> DenseWhitening | NeighbourWhitening:
        if self.is_exact(sample):
            return self._exact_rows.whitening(covariance, noise, terms.unit)
        members = self._members(terms, sample)
        return vecchia.whitening(self.X, members, covariance, noise, terms.unit)


class ScoredPools(ScoredRows):
    """The centres of pools, which are scored in place of their rows.

    :param rows: the pooled rows, with all their noise.
    """

    def __init__(
        self, pools: Pools, rows: NoisyRows, terms: TermSum, step: float, settings: Settings
    ) -> None:
        self.pools, self.centres = pools, PooledRows(pools)
        precision = np.bincount(pools.labels, 1 / rows.noise)
        # A sample with more than its share of rare events would look overdispersed.
        means = pools.averaging(1 / rows.noise) @ rows.values
        surprises = (means - np.average(means, weights=precision)) * np.sqrt(precision)
        signal_to_noise = precision.mean() * terms.unit * terms.signal_variance
        growth = min(settings.least_signal_to_noise / signal_to_noise, settings.most_sample_growth)
        super().__init__(self.centres.X, step, surprises, math.ceil(growth))
