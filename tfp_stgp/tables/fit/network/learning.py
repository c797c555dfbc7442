"""Learning free covariances among stations, and keeping them only if they predict held-out times.

Whittle's likelihood needs a complete record, so the gaps are imputed with a draw from the present
model. The covariances are shrunk towards the distance-based ones of `fields.py`, with a strength
that two-fold cross-validation chooses. Imputation and fitting then alternate for a few rounds.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import gpflow
import numpy as np
import scipy.ndimage

from tfp_stgp.inference.reml.whittle import Circle, Periodogram, Spectra, free_covariances
from tfp_stgp.likelihoods.target_noise import ByStation

from ..geometry import Geometry, columns_of
from ..settings import Settings
from ..term_sum import TermSum
from .fields import NetworkFields, is_spatial_field, station_radius
from .record import StationSeries

_PRIOR_STRENGTHS = (300.0, 100.0, 30.0, 10.0, 3.0, 1.0)  # each as a number of frequencies
_TRIAL_STEPS, _STEPS, _ROUNDS = 10, 20, 3
_STRETCHES = 8  # The record is cut into this many stretches, which go to two folds in turn.
_VOLATILITY_STEPS = 24.0  # the number of steps over which the volatility is averaged
_LEAST_NATS = 10.0


class LearnedNetwork(NamedTuple):
    kernel: gpflow.kernels.Sum
    noise: ByStation  # the variance of the noise at each station


def _spectra_of(
    kernels: Sequence[Any], record: StationSeries, circle: Circle, step: float
) -> np.ndarray:
    """Return the cross-spectra [bands, S, S] of a sum of kernels that are each separable."""
    places, later = record.places.copy(), np.repeat(record.places[:1], circle.length, 0)
    places[:, 0], later[:, 0] = 0, step * circle.lags
    total = np.zeros([len(circle.spectrum(circle.lags)), len(places), len(places)])
    for kernel in kernels:
        in_time = np.ravel(kernel(later, later[:1]))
        # The constant part of the correlation is a level, which the mean has taken out.
        power = circle.spectrum((in_time - in_time.min()) / in_time[0])
        total += power[:, None, None] * kernel(places).numpy()
    return total


class _ImputedRecord(NamedTuple):
    """A record of T times and S stations, whose gaps are filled with a draw from a model."""

    circle: Circle
    values: np.ndarray  # [T, S]
    spectra: np.ndarray  # [bands, S, S], of that model
    observed: np.ndarray  # [T], the share of the readings that were observed, around each time
    volatility: np.ndarray  # [T], the root mean square of the whitened readings around each time

    @classmethod
    def of(
        cls, record: StationSeries, circle: Circle, spectra: np.ndarray, volatility: Any = 1.0
    ) -> "_ImputedRecord":
        """Fill the record's gaps with a conditional draw under the spectra [bands, S, S].

        :param volatility: [T], from an earlier imputation. It scales the draw.
        """
        sizes, vectors = np.linalg.eigh(spectra)
        roots, whitening = (
            vectors * sizes[:, None] ** x @ vectors.swapaxes(1, 2) for x in (0.5, -0.5)
        )
        white = np.random.default_rng(0).normal(size=record.values.shape)
        draw = circle.filtered(roots, white * np.reshape(volatility, [-1, 1]))
        values, is_there = circle.filled(spectra, record.values, draw), ~np.isnan(record.values)

        def smoothed(cells: np.ndarray) -> np.ndarray:
            width = min(_VOLATILITY_STEPS, circle.length / 20)
            return np.asarray(scipy.ndimage.gaussian_filter1d(cells.mean(1), width, mode="wrap"))

        squares, observed = circle.filtered(whitening, values) ** 2, smoothed(is_there)
        local = (smoothed(squares * is_there) + 0.01) / (observed + 0.01)
        return cls(circle, values, spectra, observed, np.sqrt(local))

    def periodogram(self, window: Any = 1.0) -> Periodogram:
        """Return a periodogram in which calm times count as much as the few volatile ones.

        :param window: [T], a further weight on each time.
        """
        even = self.circle.periodogram(self.values, window * self.observed / self.volatility)
        plain = self.circle.periodogram(self.values, window * self.observed)
        # Intervals must hold over the whole record, so the overall size is that of the plain one.
        size = plain.misfit(self.spectra) / plain.counts.sum()
        size /= even.misfit(self.spectra) / even.counts.sum()
        return even._replace(matrices=size * even.matrices)

    def folds(self) -> list[Periodogram]:
        """Return the periodograms of two halves of the record, which take its stretches in turn."""
        wave = np.sin(np.pi * _STRETCHES * np.arange(self.circle.length) / self.circle.length)
        return [self.periodogram(np.maximum(sign * wave, 0)) for sign in (1, -1)]


def _best_strength(folds: Sequence[Periodogram], prior: Spectra) -> tuple[float, float]:
    """Return the prior's strength under which each fold predicts the other best, and that loss."""
    fits, best, least = [prior] * 2, _PRIOR_STRENGTHS[0], np.inf
    for strength in _PRIOR_STRENGTHS:
        fits = [
            free_covariances(fit, fold, prior.covariances, strength, _TRIAL_STEPS)
            for fit, fold in zip(fits, folds, strict=True)
        ]
        loss = sum(fold.loss(fit.total) for fit, fold in zip(fits, folds[::-1], strict=True))
        if loss >= least:
            break
        best, least = strength, loss
    return best, least


def learn_network(
    record: StationSeries, terms: TermSum, geometry: Geometry, settings: Settings
) -> LearnedNetwork | None:
    """Return a kernel with free covariances among the stations, and each station's noise.

    The result is None if covariances by distance predict held-out times about as well.

    :param record: the residuals from the plan's effects.
    """
    circle, kernels = Circle(len(record.values)), list(terms.kernel().kernels)
    pairs = zip(kernels, terms.terms, strict=True)
    others = [kernel for kernel, term in pairs if not is_spatial_field(term, geometry)]
    held, planned = (_spectra_of(x, record, circle, geometry.step) for x in (others, kernels))
    noise = terms.unit * terms.noise_variance
    planned += noise * np.eye(len(record.places))
    imputed = _ImputedRecord.of(record, circle, planned)
    data, folds = imputed.periodogram(), imputed.folds()

    fields = NetworkFields.starting(terms.terms, terms.unit, noise, geometry, record.places)
    fields, prior = fields.fitted_by_distance(circle, data, held)
    strength, loss = _best_strength(folds, prior)
    to_beat = min(sum(fold.loss(rival) for fold in folds) for rival in (planned, prior.total))
    readings = 2 * len(record.places) * sum(fold.counts.sum() for fold in folds)
    if not to_beat - loss > max(settings.network_nats * readings, _LEAST_NATS):
        return None

    spectra = free_covariances(prior, data, prior.covariances, strength, _STEPS)
    for _ in range(_ROUNDS):  # Each round imputes the gaps again, under the better model.
        imputed = _ImputedRecord.of(record, circle, spectra.total, imputed.volatility)
        data = imputed.periodogram()
        fields, prior = fields.fitted_by_distance(circle, data, held, keep_times=True)
        strength = _best_strength(imputed.folds(), prior)[0]
        spectra = free_covariances(spectra, data, prior.covariances, strength, _STEPS)

    noises, stations = np.diag(spectra.covariances[-1]).copy(), fields.stations
    return LearnedNetwork(
        gpflow.kernels.Sum([*fields.kernels(spectra.covariances), *others]),
        ByStation(noises, stations, columns_of(geometry.axes), station_radius(stations)),
    )
