"""The kernels among which a table chooses, and their derivatives in the logs of their parameters.

term = variance × Matérn(time) × Matérn(space), and for a season × exp(-sin²(π lag / period) / 2w²)
"""

import math
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..neighbours.choosing import Metric, Voter, distinct_voters
from ..neighbours.lags import LagForm, OnCircle, Radial
from .geometry import Geometry, by_column, columns_of

VARIANCE, TIME, SPACE = 0, 1, 2  # where a term's logs are; a season's width is the last
DRIFT_SPANS = 100  # A Matérn-1/2 that lasts this many records is a random walk.
LEAST_WIDTH = 0.25  # The state-space form's eight harmonics hold such a season.


class PairLags(NamedTuple):
    time: np.ndarray  # [B, pairs], absolute
    space: tuple[np.ndarray, ...]  # squared, along each axis


def _matern(smoothness: float, r: np.ndarray) -> tuple[np.ndarray | float, np.ndarray]:
    """The polynomial p for which the kernel is p(r) exp(-r), and -d log kernel / dr over r."""
    if smoothness == 0.5:
        return 1.0, 1 / (r + 1e-30)
    linear = 1 + r
    if smoothness == 1.5:
        return linear, 1 / linear
    quadratic = linear + r * r / 3
    return quadratic, linear / (3 * quadratic)


class MaternTerm(NamedTuple):
    name: str
    logs: np.ndarray
    start: np.ndarray  # the centre of the prior on the logs
    time_smoothness: float
    space_smoothness: float
    period: float = 0.0
    drifts: bool = False

    @property
    def space(self) -> slice:
        return slice(SPACE, len(self.logs) - bool(self.period))

    @property
    def varies_in_space(self) -> bool:
        return bool(len(self.logs[self.space]))

    def at(self, lags: PairLags, slopes: np.ndarray | None = None) -> np.ndarray:
        """The covariance [B, pairs]. Its derivatives are written into `slopes` [logs, B, pairs]."""
        values = np.exp(self.logs)
        exponent = lag = lags.time * (math.sqrt(2 * self.time_smoothness) / values[TIME])
        polynomial, of_time = _matern(self.time_smoothness, lag)
        rates = 2 * self.space_smoothness / values[self.space] ** 2
        squares = [rate * square for rate, square in zip(rates, lags.space, strict=False)]
        if squares:
            distance = np.sqrt(sum(squares[1:], squares[0]))
            in_space, of_space = _matern(self.space_smoothness, distance)
            polynomial, exponent = polynomial * in_space, exponent + distance
        if self.period:
            phase = (np.sin(lags.time * (math.pi / self.period)) / values[-1]) ** 2
            exponent = exponent + phase / 2
        # Past this bound the result is nothing, and its products would be slow subnormal numbers.
        covariance = np.exp(self.logs[VARIANCE] - np.minimum(exponent, 100)) * polynomial
        if slopes is not None:
            slopes[VARIANCE] = covariance
            np.multiply(covariance * of_time, lag * lag, out=slopes[TIME])
            if squares:
                of_space *= covariance
            for axis, square in enumerate(squares):
                np.multiply(of_space, square, out=slopes[SPACE + axis])
            if self.period:
                np.multiply(covariance, phase, out=slopes[-1])
        return covariance

    def bounds(self, geometry: Geometry) -> np.ndarray:
        """[2, logs]."""
        longest = geometry.span * (DRIFT_SPANS if self.time_smoothness == 0.5 else 10)
        bounds = [
            (1e-8, 1e6),
            (longest if self.drifts else geometry.step / 100, longest),
            *(
                (x * geometry.spacing / 100, x * 100)
                for x in geometry.spreads
                if self.varies_in_space
            ),
            *([(LEAST_WIDTH, 3)] if self.period else []),
        ]
        return np.log(bounds).T

    def prior_precision(self) -> np.ndarray:
        """It is wide, and only stops a runaway. The axes move together unless the data object."""
        covariance = np.eye(len(self.logs))
        covariance[VARIANCE, VARIANCE], covariance[TIME, TIME] = 5**2, 3**2
        covariance[self.space, self.space] += 2**2
        return np.linalg.inv(covariance)

    def space_form(self, geometry: Geometry) -> Radial:
        lengths = by_column(geometry.axes, np.exp(self.logs[self.space]))
        return Radial(tuple(columns_of(geometry.axes)), tf.constant(lengths), self.space_smoothness)

    def metric(self, geometry: Geometry) -> Metric:
        values = tf.constant(np.exp(self.logs))
        forms: list[LagForm] = [Radial((0,), values[TIME])]
        if self.varies_in_space:
            forms.append(self.space_form(geometry))
        if self.period:
            forms.append(OnCircle(Radial((0,), values[-1]), tf.constant(self.period, tf.float64)))
        return Metric(tuple(forms))


class Candidate(NamedTuple):
    terms: tuple[MaternTerm, ...]
    log_noise: float  # of the variance
    trend: bool = False

    @property
    def logs(self) -> np.ndarray:
        return np.concatenate([*(term.logs for term in self.terms), [self.log_noise]])

    def by_term(self, values: np.ndarray) -> list[np.ndarray]:
        """Something with an entry for each log, in parts. The last is the noise's."""
        return np.split(values, np.cumsum([len(term.logs) for term in self.terms]))

    def with_logs(self, logs: np.ndarray) -> "Candidate":
        *parts, (log_noise,) = self.by_term(logs)
        terms = (term._replace(logs=x) for term, x in zip(self.terms, parts, strict=True))
        return Candidate(tuple(terms), float(log_noise), self.trend)

    def with_term(self, index: int, *replacements: MaternTerm) -> "Candidate":
        return self._replace(terms=(*self.terms[:index], *replacements, *self.terms[index + 1 :]))

    def scaled(self, factor: float) -> "Candidate":
        """With every variance multiplied."""
        shift = math.log(factor)
        terms = [
            x._replace(logs=x.logs + shift * np.eye(len(x.logs))[VARIANCE]) for x in self.terms
        ]
        return Candidate(tuple(terms), self.log_noise + shift, self.trend)

    def voters(self, geometry: Geometry) -> tuple[Voter, ...]:
        return distinct_voters([Voter((term.metric(geometry),)) for term in self.terms])
