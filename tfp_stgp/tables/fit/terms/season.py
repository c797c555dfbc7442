"""A season whose shape changes slowly: Matérn over time × exp(-sin²(π lag / period) / 2 width²)."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.parameters import log_scale_parameter
from tfp_stgp.inference.neighbours.lags import OnCircle, Radial
from tfp_stgp.inference.reml.fisher import Parameters
from tfp_stgp.inference.reml.pairs import Pairs

from ..geometry import Geometry
from .base import Term, variance_parameter
from .matern import Matern

_LEAST_WIDTH = 0.25  # The state-space form has eight harmonics, which hold no sharper season.


@dataclasses.dataclass(frozen=True, eq=False)
class PeriodicCorrelation:
    """The periodic `Correlation` exp(-sin²(π lag / period) / 2 width²), with a fixed period."""

    period: float
    parameters: Parameters  # the log of the width

    @property
    def inputs(self) -> Hashable:
        return self.period

    def at(self, pairs: Pairs, dtype: Any, log_slopes: np.ndarray | None) -> tuple[Any, Any]:
        exponent = pairs.squared_sines(self.period, dtype) * dtype(
            0.5 / self.search_lengthscales()[0] ** 2
        )
        if log_slopes is not None:
            log_slopes[0] = 2 * exponent
        return None, exponent

    def kernel(self) -> gpflow.kernels.Kernel:
        base = gpflow.kernels.SquaredExponential(active_dims=[0])
        base.lengthscales = log_scale_parameter(
            self.search_lengthscales()[0], floor=0.99 * _LEAST_WIDTH
        )
        kernel = gpflow.kernels.Periodic(base, self.period)
        gpflow.set_trainable([base.variance, kernel.period], False)
        return kernel

    def search_lengthscales(self) -> np.ndarray:
        return np.asarray(np.exp(self.parameters.values))

    def lag_form(self) -> OnCircle:
        width = tf.constant(self.search_lengthscales()[0])
        return OnCircle(Radial((0,), width), tf.constant(self.period, tf.float64))


@dataclasses.dataclass(frozen=True, eq=False)
class ChangingSeason(Term):
    """A quasi-periodic term: the departure from the fixed season that the mean holds."""

    @classmethod
    def starting(cls, geometry: Geometry, periods: Sequence[float]) -> list[Term]:
        terms: list[Term] = []
        for period in periods:
            time_lengthscale = (10 if geometry.axes else 5) * period / geometry.step
            factors: list[Any] = [Matern.over_time(geometry, 0.5, time_lengthscale)]
            if geometry.axes:
                factors.append(Matern.over_space(geometry, 1.5, 1))
            width = Parameters.logs_of(0.7, 1.0, _LEAST_WIDTH, 3)
            factors.append(PeriodicCorrelation(period, width))
            terms.append(cls(f"season {len(terms)}", variance_parameter(0.05), tuple(factors)))
        return terms

    def name(self, terms: Sequence[Term]) -> str:
        return "changing_season"
