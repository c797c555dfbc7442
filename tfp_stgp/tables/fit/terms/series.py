"""Terms that are drawn anew for each separate series.

Such a term is a process over time, times a factor that is 1 within a series and 0 between two.
The terms of other kinds are what the series share.
"""

import dataclasses
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.parameters import log_scale_parameter
from tfp_stgp.inference.neighbours.lags import Radial
from tfp_stgp.inference.reml.fisher import Parameters
from tfp_stgp.inference.reml.pairs import Pairs

from ..geometry import Geometry
from .base import Change, Term, replaced, variance_parameter
from .field import Shape
from .matern import Matern
from .season import ChangingSeason

# Codes are whole numbers, so at this lengthscale two series have a correlation of exp(-1024),
# which is 0. A power of two divides them with no rounding.
_LENGTHSCALE = 2.0**-10
_KERNEL_NAME = "same_series"
_SMOOTHNESS_NATS = 0.5  # what another smoothness must gain


def is_same_series(kernel: Any) -> bool:
    """Return whether a GPflow kernel is the factor that keeps series apart."""
    return bool(kernel.name == _KERNEL_NAME)


@dataclasses.dataclass(frozen=True, eq=False)
class SameSeries:
    """The correlation that is 1 for two rows of one series, and otherwise 0.

    It is a Matérn-1/2 of the series' code with a tiny, fixed lengthscale, which every solver takes.
    """

    column: int  # the column of X that holds each row's series, as a code
    parameters: Parameters  # the log of the lengthscale

    @classmethod
    def of(cls, column: int) -> "SameSeries":
        return cls(column, Parameters.logs_of(_LENGTHSCALE, 1.0, _LENGTHSCALE, _LENGTHSCALE))

    @property
    def inputs(self) -> Hashable:
        return f"series in column {self.column}"

    def at(self, pairs: Pairs, dtype: Any, log_slopes: np.ndarray | None) -> tuple[Any, Any]:
        if log_slopes is not None:
            log_slopes[0] = 0
        is_same = pairs.squared_distances((self.column,), 1.0, dtype) == 0
        return is_same, np.zeros(pairs.shape, dtype)

    def kernel(self) -> gpflow.kernels.Kernel:
        kernel = gpflow.kernels.Matern12(active_dims=[self.column], name=_KERNEL_NAME)
        kernel.lengthscales = log_scale_parameter(_LENGTHSCALE)
        gpflow.set_trainable(kernel, False)
        return kernel

    def search_lengthscales(self) -> np.ndarray:
        return np.zeros(0)  # A series' own rows come first, whatever the other lengthscales are.

    def lag_form(self) -> Radial:
        return Radial((self.column,), tf.constant([_LENGTHSCALE], tf.float64))


@dataclasses.dataclass(frozen=True, eq=False)
class EachSeries(Term):
    """A term that is independent between series: a slow level, a quicker variation or a season."""

    @classmethod
    def of(cls, role: str, variance: float, geometry: Geometry, time: Shape) -> "EachSeries":
        """Return a Matérn term for each series. Its lengthscale is in steps."""
        assert geometry.series_column is not None
        factors = Matern.over_time(geometry, *time), SameSeries.of(geometry.series_column)
        return cls(role, variance_parameter(variance), factors)

    @classmethod
    def starting(cls, geometry: Geometry, periods: Sequence[float]) -> list[Term]:
        if geometry.series_column is None:
            return []
        same, steps = SameSeries.of(geometry.series_column), geometry.steps
        terms: list[Term] = [
            cls.of("own level", 0.3, geometry, (0.5, 3 * steps)),
            cls.of("own variation", 0.2, geometry, (1.5, max(steps**0.5, 4))),
        ]
        for season in ChangingSeason.starting(geometry, periods):
            terms.append(cls(f"own {season.role}", season.log_variance, (*season.factors, same)))
        return terms

    @property
    def is_season(self) -> bool:
        return len(self.factors) > 2

    @classmethod
    def changes(
        cls, terms: tuple[Term, ...], geometry: Geometry, has_noise: bool
    ) -> Iterator[Change]:
        """Propose the other smoothness for each term, and fine detail if there is no noise."""
        if geometry.series_column is None:
            return
        for term in terms:
            if isinstance(term, EachSeries) and not term.is_season:
                time, same = term.factors
                time = time.with_smoothness(1.5 if time.smoothness == 0.5 else 0.5)
                other = dataclasses.replace(term, factors=(time, same))
                label = "smoothness", term.role
                yield Change(label, replaced(terms, term, other), -_SMOOTHNESS_NATS)
        if not has_noise:  # Counts may vary from row to row by more than their family allows.
            variance = 0.1 * sum(term.variance for term in terms)
            detail = cls.of("own detail", variance, geometry, (0.5, 0.5))
            yield Change("add each series' detail", (*terms, detail))

    def name(self, terms: Sequence[Term]) -> str:
        return "own_season" if self.is_season else "own_variation"
