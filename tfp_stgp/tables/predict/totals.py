"""The distribution of weighted sums of expected values, from the joint posterior.

Cell i adds w g(m + s z), where w is its weight, g is the likelihood's mean, m and s are the mean
and standard deviation of f, and the z are standard normal with correlations ρ. Write w g(m + s z) =
Σ c[k] He[k](z) in orthonormal Hermite polynomials. Then two cells have the covariance Σ c[i, k]
c[j, k] ρ[i, j]^k, over k from 1 (Mehler's formula).

Every cell gives its own mean and variance. The covariances are those of every pair in a small
group, and of a stratified sample of a large one, so no matrix grows with the number of cells.

In a hurdle, a cell adds the product of two such values, which are independent of each other.
"""

import functools
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import gpflow
import numpy as np
import scipy.special
import tensorflow as tf

from tfp_stgp.foundations.wording import counted
from tfp_stgp.inference.rules import predictive

from ..families import family_of
from ..families.bent_link import BentLikelihood, BentLink, likelihood_at
from ..families.predictive import expected_value, require_no_overflow
from .latent_posterior import LatentPosterior
from .stratified_sample import MOST_CELLS, CellSample, sample_cells

_CELLS_AT_ONCE = 2**14
_NODES, _DEGREE = 64, 40
_LARGEST_STD = 4  # of f, up to which that quadrature is enough under a log link
_NEGLIGIBLE = 1e-10  # as a share of the variance
_DRAWS = 2000
_JITTER = 1e-10


class Total(NamedTuple):
    mean: float
    std: float
    lower: float
    upper: float


class _Marginals(NamedTuple):
    """The marginals of the cells, each [cells]. The last three are of a cell's weighted value."""

    f_mean: np.ndarray
    f_std: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    slope: np.ndarray  # c[1], the first Hermite coefficient


class _Joint(NamedTuple):
    """The joint distribution of some cells' weighted values."""

    mean: np.ndarray  # [cells]
    covariance: np.ndarray  # [cells, cells]
    draws: np.ndarray  # [draws, cells]

    def times(self, other: "_Joint") -> "_Joint":
        """Return the product, cell by cell, with values that are independent of these."""
        covariance = self.covariance * (other.covariance + np.outer(other.mean, other.mean))
        covariance += np.outer(self.mean, self.mean) * other.covariance
        # Both sets of draws come from the same random numbers, so they are paired at random.
        shuffled = np.random.default_rng(1).permutation(other.draws)
        return _Joint(self.mean * other.mean, covariance, self.draws * shuffled)


class _SampleSummary(NamedTuple):
    """What one sample of a group's cells says about the group's total."""

    covariances: float  # the estimated sum of the covariances of all pairs of different cells
    # These describe the total of the sampled cells alone, each times its sampling weight.
    mean: float
    variance: float
    draws: np.ndarray


@functools.cache
def _quadrature() -> tuple[np.ndarray, np.ndarray]:
    """Return Gauss-Hermite nodes, and the matrix [nodes, degree] from values there to c[1:]."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    norms = np.sqrt(scipy.special.factorial(np.arange(_DEGREE + 1)))
    polynomials = np.polynomial.hermite_e.hermevander(nodes, _DEGREE) / norms
    return nodes, polynomials[:, 1:] * weights[:, None] / weights.sum()


def _covariance(series: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """Return the covariance [cells, cells] from c[1:], by Mehler's formula and Horner's rule."""
    sizes = np.sum(series**2, 0)
    degree = 1 + max(np.flatnonzero(sizes > _NEGLIGIBLE * sizes.sum()), default=0)
    covariance = np.zeros_like(correlation)
    for coefficients in series.T[:degree][::-1]:
        covariance += np.outer(coefficients, coefficients)
        covariance *= correlation
    return covariance


def _standard_draws(correlation: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Return draws [draws, cells] of z, stratified in the direction that most moves the total."""
    try:
        root = np.linalg.cholesky(correlation + _JITTER * np.eye(len(slopes)))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(correlation)
        root = vectors * np.sqrt(values.clip(0))
    white = np.random.default_rng(0).standard_normal([_DRAWS, len(slopes)])
    direction = slopes @ root
    direction /= np.linalg.norm(direction) or 1
    even = scipy.special.ndtri((np.arange(_DRAWS) + 0.5) / _DRAWS)
    return np.asarray((white + np.outer(even - white @ direction, direction)) @ root.T)


def _rescaled_draws(summary: _SampleSummary, mean: float, variance: float) -> np.ndarray:
    """Return a sample's draws of the total, rescaled to the whole group's mean and variance."""
    draws = summary.draws
    if not summary.variance:
        return np.full(len(draws), mean)
    if draws.min() <= 0 or mean <= 0:
        return np.asarray(mean + (draws - summary.mean) * np.sqrt(variance / summary.variance))
    # The map is that from one lognormal to another, so that an amount stays positive.
    old, new = np.log1p([summary.variance / summary.mean**2, variance / mean**2])
    standard = (np.log(draws / summary.mean) + old / 2) / np.sqrt(old)
    return np.asarray(mean * np.exp(np.sqrt(new) * standard - new / 2))


def _batches(each: Iterable[CellSample]) -> Iterator[list[CellSample]]:
    """Yield the samples in batches, so that small groups share one query of the posterior."""
    batch: list[CellSample] = []
    size = 0
    for sample in each:
        if size + len(sample.cells) > MOST_CELLS:
            yield batch
            batch, size = [], 0
        batch.append(sample)
        size += len(sample.cells)
    if batch:
        yield batch


class Cells:
    """The weighted expected values of one model at rows X [N, D], in the model's units."""

    def __init__(
        self,
        latent: LatentPosterior,
        X: np.ndarray,
        weights: np.ndarray,
        link: BentLink | None = None,
    ) -> None:
        self._latent, self.X, self._weights, self._link = latent, X, weights, link
        self.is_linear = family_of(latent.likelihood).is_additive
        self.marginals = _Marginals(*np.empty([len(_Marginals._fields), len(X)]))
        in_time_order = np.argsort(X[:, 0], kind="stable")
        for start in range(0, len(X), _CELLS_AT_ONCE):
            self._fill_marginals(in_time_order[start : start + _CELLS_AT_ONCE])
        if not self.is_linear:
            self._warn_of_vague_cells()

    def _warn_of_vague_cells(self) -> None:
        vague = self.marginals.f_std > _LARGEST_STD
        if self.marginals.variance[vague].sum() > 0.5 * self.marginals.variance.sum():
            warnings.warn(
                f"Most of the totals' uncertainty comes from {counted(vague.sum(), 'row')} that "
                f"the model hardly knows, with a std above {_LARGEST_STD} on the scale of the "
                "link. That may inflate the mean too. Leave out rows far from the fitted places "
                "and covariates.",
                RuntimeWarning,
                stacklevel=6,
            )

    def _fill_marginals(self, cells: np.ndarray) -> None:
        own, moments = self.marginals, self._latent.posterior.predict_f(self.X[cells])
        own.f_mean[cells], own.f_std[cells] = np.ravel(moments[0]), np.sqrt(np.ravel(moments[1]))
        likelihood, X, f_mean, f_variance = self._belief(cells)
        mean = np.ravel(predictive.moments(likelihood, X, f_mean, f_variance[..., None])[0])
        require_no_overflow(mean)
        own.mean[cells] = self._weights[cells] * mean
        series = self._hermite_coefficients(cells)
        own.variance[cells], own.slope[cells] = np.sum(series**2, 1), series[:, 0]

    def _belief(self, cells: np.ndarray) -> tuple[Any, ...]:
        """Return the likelihood of some cells, their X, and the mean and variance [n, 1] of f."""
        arrays = (
            self.X[cells],
            self.marginals.f_mean[cells, None],
            self.marginals.f_std[cells, None] ** 2,
        )
        belief = [tf.constant(x, gpflow.default_float()) for x in arrays]
        return likelihood_at(self._link, self._latent.likelihood, *belief), *belief

    def _values(self, cells: np.ndarray, standard: np.ndarray) -> np.ndarray:
        """Return the cells' weighted values [S, cells] where z is `standard` [S, cells or 1]."""
        f = self.marginals.f_mean[cells] + self.marginals.f_std[cells] * standard
        return self._weights[cells] * expected_value(self._belief(cells)[0], self.X[cells], f)

    def _hermite_coefficients(self, cells: np.ndarray) -> np.ndarray:
        """Return c[1:] for each of the cells, as [cells, degree]."""
        if self.is_linear:
            return np.asarray((self._weights[cells] * self.marginals.f_std[cells])[:, None])
        nodes, projection = _quadrature()
        series = self._values(cells, nodes[:, None]).T @ projection
        likelihood, *belief = self._belief(cells)
        if isinstance(likelihood, BentLikelihood):
            # The series converges slowly at a knee, so it is scaled to the exact variance.
            exact = self._weights[cells] ** 2 * np.ravel(likelihood.moments_of_mean(*belief)[1])
            series *= np.sqrt(exact / np.sum(series**2, 1).clip(1e-300))[:, None]
        return np.asarray(series)

    def jointly(self, batch: list[CellSample], factors: np.ndarray) -> Iterator[_Joint]:
        """Yield the joint distribution of each sample's cells.

        :param factors: a multiplier for each cell of the whole batch.
        """
        cells = np.concatenate([sample.cells for sample in batch])
        if len(cells) == len(batch):  # No group has a pair.
            correlation = np.eye(len(cells))
        else:
            correlation = self._latent.correlation(self.X[cells])
        ends = np.cumsum([len(sample.cells) for sample in batch])
        parts = [slice(end - len(x.cells), end) for x, end in zip(batch, ends, strict=True)]
        series = self._hermite_coefficients(cells) * factors[:, None]
        values = np.zeros([0, len(cells)])
        if not self.is_linear:
            standard = [_standard_draws(correlation[x, x], series[x, 0]) for x in parts]
            values = self._values(cells, np.hstack(standard)) * factors
        means = self.marginals.mean[cells] * factors
        for part in parts:
            covariance = _covariance(series[part], correlation[part, part])
            yield _Joint(means[part], covariance, values[:, part])


def _summaries(fields: Sequence[Cells], batch: list[CellSample]) -> Iterator[_SampleSummary]:
    """Yield the summary of each sample, for cells that are products over independent fields."""
    factors = np.concatenate([sample.factors for sample in batch])
    others = [field.jointly(batch, np.ones(len(factors))) for field in fields[1:]]
    for sample, *each in zip(batch, fields[0].jointly(batch, factors), *others, strict=True):
        mean, covariance, draws = functools.reduce(_Joint.times, each)
        variance = max(covariance.sum(), 0)
        yield _SampleSummary(sample.over_pairs(covariance), mean.sum(), variance, draws.sum(1))


def _marginals_of_product(fields: Sequence[Cells]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each cell's mean, its variance, and its slope if every field's z moves together."""
    _, _, mean, variance, slope = fields[0].marginals
    for other in (field.marginals for field in fields[1:]):
        variance = variance * (other.variance + other.mean**2) + mean**2 * other.variance
        slope = slope * other.mean + mean * other.slope
        mean = mean * other.mean
    return mean, variance, slope


def totals_of_product(
    fields: Sequence[Cells], groups: list[np.ndarray], level: float
) -> Iterator[Total]:
    """Yield each group's total, where a cell adds the product of its values in independent fields.

    An ordinary model has one field.
    """
    means, variances, slopes = _marginals_of_product(fields)
    samples_by_group = [sample_cells(cells, fields[0].X, slopes) for cells in groups]
    batches = _batches(sample for samples in samples_by_group for sample in samples)
    results = (result for batch in batches for result in _summaries(fields, batch))
    shares = np.array([1 - level, 1 + level]) / 2
    for cells, samples in zip(groups, samples_by_group, strict=True):
        found, mean = [next(results) for _ in samples], means[cells].sum()
        variance = variances[cells].sum() + np.mean([x.covariances for x in found])
        # The terms cancel beyond what a sample can resolve. Its own variance is then an upper
        # bound.
        if variance <= 0:
            variance = np.mean([x.variance for x in found])
        if fields[0].is_linear:
            lower, upper = mean + np.sqrt(variance) * scipy.special.ndtri(shares)
        else:
            draws = np.concatenate([_rescaled_draws(x, mean, variance) for x in found])
            lower, upper = np.quantile(draws, shares, method="hazen")
        yield Total(mean, np.sqrt(variance), lower, upper)
