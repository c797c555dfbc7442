"""The fields of a network, with covariances that still depend only on the stations' distances.

They are the prior towards which `learning.py` shrinks the free covariances. The plan's fields of
similar lengthscale in time are merged, since one free covariance can stand for several. A slow
field is added, because a sensor's bias outlasts the rows that a search by neighbours sees. Each
field is then a Matérn over time, times a weighted sum of all the plan's correlations over space,
which are called shapes here.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import gpflow
import numpy as np
import scipy.optimize
import scipy.spatial

from tfp_stgp.foundations.parameters import log_scale_parameter
from tfp_stgp.inference.reml.whittle import Circle, Periodogram, Spectra
from tfp_stgp.kernels.nonseparable import matern
from tfp_stgp.kernels.stations import StationCovariance

from ..geometry import Geometry, by_column, columns_of
from ..terms import ChangingSeason, Field, Matern, Term

_LIKE_DURATIONS = 3.0  # Fields whose lengthscales in time are within this factor are merged.
_SLOW, _SLOWEST = 10.0, 0.1  # The slow field lasts 10 times the next, or a tenth of the record.
_SMOOTHEST = 1.5  # in time. A smoother field has a larger state, and gains little.
_LEAST_OWN_SHARE = 1e-4  # the least share of a field's variance that is its nugget
_LEAST_NOISE_SHARE = 0.02  # the least noise, as a share of the power at the highest frequencies
_FIRST_SHARE = 0.1  # Each shape's weight starts at this share of the noise, or of a weak field.
_LOG_RANGE = 12.0  # how far the log of a variance may move
_STEPS = 60
_DIFFERENCE_STEP = 1e-5  # the step in a log lengthscale, for a finite difference


def is_spatial_field(term: Term, geometry: Geometry) -> bool:
    """Return whether a term of a plan is a field that differs between places."""
    if isinstance(term, ChangingSeason):  # A season that fades before it repeats acts as a field.
        return bool(term.time_lengthscale * geometry.step < term.factors[-1].period)
    return isinstance(term, Field) and len(term.factors) > 1


def _durations(fields: Sequence[Term], geometry: Geometry) -> list[tuple[float, float]]:
    """Return the smoothness and the lengthscale in steps of each merged field, shortest first."""
    longest, found = _SLOWEST * geometry.steps, list[tuple[float, float]]()
    for field in sorted(fields, key=lambda x: -x.variance):
        lasts = float(np.clip(field.time_lengthscale, 0.2, longest))
        if all(abs(np.log(lasts / x)) > np.log(_LIKE_DURATIONS) for _, x in found):
            found.append((min(field.factors[0].smoothness, _SMOOTHEST), lasts))
    found = sorted(found, key=lambda pair: pair[1]) or [(0.5, 1.0)]
    slow = min(_SLOW * found[-1][1], longest)
    return [*found, (0.5, slow)] if slow > _LIKE_DURATIONS * found[-1][1] else found


def station_radius(stations: np.ndarray) -> float:
    """Return a distance within which a place counts as one of the stations [S, d]."""
    distances = scipy.spatial.distance.pdist(stations)
    return float(max(distances.min() / 100, 1e-6 * distances.max()))


class _Mixture(NamedTuple):
    """The J covariances of which each of K fields, and the noise, is a weighted sum."""

    held: np.ndarray  # [bands, S, S], the spectra of the plan's other terms
    shapes: np.ndarray  # [K + 1, J, S, S]
    start: np.ndarray  # the first values of the (K + 1) × J weights


@dataclasses.dataclass(frozen=True, eq=False)
class NetworkFields:
    """K separable fields over S stations, each a Matérn in time times a sum of shapes in space."""

    geometry: Geometry
    stations: np.ndarray  # [S, d], in the columns of space
    shapes: tuple[Matern, ...]  # correlations over space. A nugget is added as a last shape.
    smoothness: tuple[float, ...]  # [K], in time
    lengthscales: np.ndarray  # [K], in steps
    weights: np.ndarray  # [K, shapes + 1], the variance of each shape in each field

    @classmethod
    def starting(
        cls,
        terms: Sequence[Term],
        unit: float,
        noise: float,
        geometry: Geometry,
        places: np.ndarray,
    ) -> "NetworkFields":
        """Return starting fields that share out the variances of a plan's spatial fields.

        :param unit: the variance in which the terms' variances are given.
        :param noise: the variance of the plan's noise.
        :param places: [S, D], a row of X for each station.
        """
        fields = [term for term in terms if is_spatial_field(term, geometry)]
        smoothness, lengthscales = zip(*_durations(fields, geometry), strict=True)
        shapes = (*(x.factors[1] for x in fields), Matern.over_space(geometry, 0.5, 1))
        least = max(noise, 0.1 * unit * min((x.variance for x in fields), default=0))
        weights = np.full([len(lengthscales), len(shapes) + 1], _FIRST_SHARE * least)
        for index, field in enumerate(fields):
            nearest = np.abs(np.log(np.divide(lengthscales, field.time_lengthscale))).argmin()
            weights[nearest, index] += unit * field.variance
        stations = places[:, columns_of(geometry.axes)]
        return cls(geometry, stations, shapes, smoothness, np.array(lengthscales), weights)

    def _shape_kernels(self) -> list[gpflow.kernels.Kernel]:
        """Return each shape as a kernel on the columns of space alone."""
        own = gpflow.kernels.SquaredExponential(lengthscales=station_radius(self.stations))
        kernels = [*(shape.kernel() for shape in self.shapes), own]
        for kernel in kernels:
            kernel.active_dims = slice(None)
        return kernels

    def _powers(self, circle: Circle, lengthscales: np.ndarray) -> np.ndarray:
        """Return the spectra in time [K + 1, bands] of the fields, and then of white noise."""
        pairs = zip(self.smoothness, lengthscales, strict=True)
        correlations = [matern(order, circle.lags / length) for order, length in pairs]
        return circle.spectrum(np.array([*correlations, circle.lags == 0]))

    def _optimise(
        self, circle: Circle, data: Periodogram, mixture: _Mixture, keep_times: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the lengthscales [K] and weights [K + 1, J] that maximise Whittle's likelihood."""
        held, shapes, start = mixture
        count, scale = len(self.lengthscales), data.counts.sum()

        def loss_and_gradient(logs: np.ndarray) -> tuple[float, np.ndarray]:
            lengths, weights = np.exp(logs[:count]), np.exp(logs[count:]).reshape(count + 1, -1)
            covariances = np.einsum("kj,kjab->kab", weights, shapes)
            spectra = Spectra(self._powers(circle, lengths), covariances, held)
            of_total = np.subtract(*data.gradient(spectra.total))
            of_powers = np.einsum("kij,bij->kb", covariances, of_total)
            slopes = (
                self._powers(circle, lengths * np.exp(_DIFFERENCE_STEP)) - spectra.powers
            ) / _DIFFERENCE_STEP
            of_covariances = np.tensordot(spectra.powers, of_total, 1)
            of_weights = weights * np.einsum("kab,kjab->kj", of_covariances, shapes)
            gradient = np.append(np.sum(of_powers * slopes, 1)[:-1], of_weights)
            return data.loss(spectra.total) / scale, gradient / scale

        logs = np.log(np.append(self.lengthscales, start))
        reach = np.full(len(logs), _LOG_RANGE)
        reach[:count] = 0 if keep_times else np.log(_LIKE_DURATIONS)
        bounds, options = scipy.optimize.Bounds(logs - reach, logs + reach), {"maxiter": _STEPS}
        best = scipy.optimize.minimize(
            loss_and_gradient, logs, jac=True, bounds=bounds, options=options
        )
        return np.exp(best.x[:count]), np.exp(best.x[count:]).reshape(count + 1, -1)

    def fitted_by_distance(
        self, circle: Circle, data: Periodogram, held: np.ndarray, keep_times: bool = False
    ) -> tuple["NetworkFields", Spectra]:
        """Return the fields with fitted lengthscales and weights, and their spectra.

        :param held: [bands, S, S], the spectra of the plan's other terms, which stay fixed.
        :param keep_times: whether to fix the lengthscales, because free covariances were fitted
            under them.
        """
        of_field = np.array([kernel(self.stations) for kernel in self._shape_kernels()])
        of_noise = np.broadcast_to(np.eye(len(self.stations)) / len(of_field), of_field.shape)
        shapes = np.array([*[of_field] * len(self.weights), of_noise])
        # Where distance explains little, the plan may have fitted the noise as a field. So the
        # noise starts well above zero.
        least_noise = _LEAST_NOISE_SHARE * np.diag(data.matrices[-2]).mean()
        start = np.vstack([self.weights, np.full(len(of_field), 10 * least_noise)])
        lengths, weights = self._optimise(circle, data, _Mixture(held, shapes, start), keep_times)
        weights[-1] = max(weights[-1].mean(), least_noise)
        # Without a nugget, a new place would follow the stations' peculiarities too closely.
        weights[:, -1] = np.maximum(weights[:, -1], _LEAST_OWN_SHARE * weights.sum(1))
        covariances = np.einsum("kj,kjab->kab", weights, shapes)
        fields = dataclasses.replace(self, lengthscales=lengths, weights=weights[:-1])
        return fields, Spectra(self._powers(circle, lengths), covariances, held)

    def kernels(self, covariances: np.ndarray) -> list[gpflow.kernels.Kernel]:
        """Return a GPflow kernel for each field, given its covariance [S, S] among the stations."""
        geometry, result = self.geometry, []
        names = ["brief", *["medium"] * (len(self.lengthscales) - 2), "lasting"]
        for rank, index in enumerate(np.argsort(self.lengthscales)):
            variance = np.mean(np.diag(covariances[index]))
            in_time = Matern.over_time(geometry, self.smoothness[index], self.lengthscales[index])
            time = in_time.kernel()
            time.variance = log_scale_parameter(variance)
            shapes, weights = self._shape_kernels(), self.weights[index] / variance
            for shape, weight in zip(shapes, weights, strict=True):
                getattr(shape, "kernel", shape).variance = log_scale_parameter(weight)
            space = StationCovariance(
                gpflow.kernels.Sum(shapes),
                self.stations,
                covariances[index] / variance,
                self._mean_lengthscales(self.weights[index]),
                active_dims=columns_of(geometry.axes),
            )
            gpflow.set_trainable(space, False)
            result.append(gpflow.kernels.Product([time, space], f"{names[rank]}_at_stations"))
        return result

    def _mean_lengthscales(self, weights: np.ndarray) -> np.ndarray:
        """Return each column's lengthscale, as a geometric mean over the weighted shapes."""
        geometry = self.geometry
        logs = [np.log(x.search_lengthscales()).mean() for x in self.shapes] + [
            np.log(geometry.spacing / 4)
        ]
        reach = np.exp(np.average(logs, weights=weights))
        return by_column(geometry.axes, reach * geometry.spreads)
