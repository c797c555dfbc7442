"""Learning the covariances among stations, and keeping them only if they predict other times."""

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

_PRIOR_STRENGTHS = (300.0, 100.0, 30.0, 10.0, 3.0, 1.0)  # of the prior, in frequencies
_TRIAL_STEPS, _STEPS, _ROUNDS = 10, 20, 3
_STRETCHES = 8  # of the record, which go to two folds in turn
_VOLATILITY_STEPS = 24.0  # the time over which the record's calms and storms are averaged
_LEAST_NATS = 10.0


class LearnedNetwork(NamedTuple):
    kernel: gpflow.kernels.Sum
    noise: ByStation  # its variance


def _spectra_of(
    kernels: Sequence[Any], record: StationSeries, circle: Circle, step: float
) -> np.ndarray:
    """Return [bands, S, S], for a sum of kernels that are each one in time × one in space."""
    places, later = record.places.copy(), np.repeat(record.places[:1], circle.length, 0)
    places[:, 0], later[:, 0] = 0, step * circle.lags
    total = np.zeros([len(circle.spectrum(circle.lags)), len(places), len(places)])
    for kernel in kernels:
        in_time = np.ravel(kernel(later, later[:1]))
        # What never fades is a level, which the mean has taken out.
        power = circle.spectrum((in_time - in_time.min()) / in_time[0])
        total += power[:, None, None] * kernel(places).numpy()
    return total


class _ImputedRecord(NamedTuple):
    """A record whose gaps are filled with a draw from a model."""

    circle: Circle
    values: np.ndarray  # [T, S]
    spectra: np.ndarray  # [bands, S, S], of that model
    observed: np.ndarray  # [T], the share of the readings that are there, around each time
    volatility: np.ndarray  # [T], the size of the whitened readings around each time

    @classmethod
    def of(
        cls, record: StationSeries, circle: Circle, spectra: np.ndarray, volatility: Any = 1.0
    ) -> "_ImputedRecord":
        """:param storminess: as an earlier completion found it, for the size of the draw."""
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
        """Return a periodogram in which calm times count as much as the few stormy ones."""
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
    """Return the kernel and the noise of a plan's residuals, or None if its terms do as well."""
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
    for _ in range(_ROUNDS):  # The gaps were filled by a model that knew less.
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
