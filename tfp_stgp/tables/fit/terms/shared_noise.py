"""Noise in f. Rows share it only if they have the same time and place, as several targets may."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from ..geometry import Geometry
from .base import Term, variance_parameter
from .matern import Matern
from .series import SameSeries

SHARED_NOISE = "shared_noise"
_LENGTHSCALE = 0.01  # in usual gaps between times or places


def _fixed(factor: Matern) -> Matern:
    values = factor.parameters.values
    parameters = dataclasses.replace(factor.parameters, low=values, high=values)
    return dataclasses.replace(factor, parameters=parameters)


@dataclasses.dataclass(frozen=True, eq=False)
class SharedNoise(Term):
    """White noise, written as a Matérn-1/2 with tiny fixed lengthscales so any solver takes it."""

    @classmethod
    def of(cls, geometry: Geometry, variance: float) -> "SharedNoise":
        factors: list[Any] = [_fixed(Matern.over_time(geometry, 0.5, _LENGTHSCALE))]
        if geometry.axes:
            factors.append(
                _fixed(Matern.over_space(geometry, 0.5, _LENGTHSCALE * geometry.spacing))
            )
        if geometry.series_column is not None:
            factors.append(SameSeries.of(geometry.series_column))
        return cls("shared noise", variance_parameter(variance), tuple(factors))

    @property
    def noise_like_variance(self) -> float:
        return self.variance

    def name(self, terms: Sequence[Term]) -> str:
        return SHARED_NOISE if self.loadings else "fine_detail"
