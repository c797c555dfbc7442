"""The scales of a table's times and places, which set the starts and bounds of lengthscales."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.spatial

from tfp_stgp.inference.data.timeline import distinct_places

from ..data.faults import far_from_the_rest

# The axes of space, each as the columns of X that share one lengthscale.
Axes = tuple[tuple[int, ...], ...]


class Geometry(NamedTuple):
    """Counts and typical distances of the rows X. Times and distances are in the units of X."""

    rows: int
    times: int  # the number of distinct times
    step: float  # the usual gap between times
    span: float  # from the first time to the last, and at least one step
    places: int = 1
    axes: Axes = ()
    spreads: np.ndarray = np.zeros(0)  # [axes], the standard deviation of the places
    spacing: float = 1.0  # the median distance to the nearest other place, in units of `spreads`
    series_column: int | None = None  # the column of X that codes separate series, if any
    series: int = 0  # the number of separate series

    @classmethod
    def of(cls, X: np.ndarray, step: float, axes: Axes, alike: int = 0) -> "Geometry":
        """Return the geometry of the rows X [N, D].

        :param alike: how many of the first axes are known to have the same unit. They get one
            spread.
        """
        span, columns = max(float(np.ptp(X[:, 0])), step), columns_of(axes)
        over_time = cls(len(X), len(np.unique(X[:, 0])), step, span)
        places = distinct_places(X, columns)[0]
        if (count := len(places)) == 1:
            return over_time
        # One mistyped coordinate must not set the scale of all the others.
        places = places[~far_from_the_rest(places, axes, alike).any(1)]
        spreads = np.array([np.linalg.norm(places[:, axis].std(0)) for axis in axes])
        if alike:
            spreads[:alike] = np.sqrt(np.mean(spreads[:alike] ** 2))
        # Along an axis on which no place differs, only the others can give a unit.
        spreads[spreads < 1e-9 * spreads.max()] = spreads.max()
        points = places[:, columns] / by_column(axes, spreads)
        some = points[:: math.ceil(len(points) / 2000)]
        spacing = np.median(scipy.spatial.KDTree(points).query(some, 2)[0][:, 1])
        spacing = float(np.clip(spacing, 1e-6, 1))
        return over_time._replace(places=count, axes=axes, spreads=spreads, spacing=spacing)

    def with_series(self, X: np.ndarray, column: int | None) -> "Geometry":
        """Return the geometry of rows whose separate series, if any, are coded in that column."""
        count = 0 if column is None else len(np.unique(X[:, column]))
        return self._replace(series_column=column, series=count)

    @property
    def steps(self) -> float:
        """The length of the record, in usual gaps."""
        return self.span / self.step

    def alternatives(self) -> list["Geometry"]:
        """Return the geometries from which a search starts.

        If the axes' spreads differ greatly, either the axes have different units or the places lie
        on a thin strip. So a second geometry then gives every axis the same spread.
        """
        if not self.axes or self.spreads.max() < 10 * self.spreads.min():
            return [self]
        widest = self.spreads.max()
        spacing = self.spacing * float(np.exp(np.log(self.spreads / widest).mean()))
        return [self, self._replace(spreads=np.full_like(self.spreads, widest), spacing=spacing)]


def columns_of(axes: Axes) -> list[int]:
    return [column for axis in axes for column in axis]


def by_column(axes: Axes, values: Sequence[float] | np.ndarray) -> np.ndarray:
    """Repeat one value for each axis into one value for each of the axes' columns."""
    return np.repeat(values, [len(axis) for axis in axes])
