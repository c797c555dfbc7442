"""The scales of a table's times and places, from which lengthscales start and which bound them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.spatial

from ..data.timeline import distinct_places

Axes = tuple[tuple[int, ...], ...]  # The columns of X in one axis share a lengthscale.


class Geometry(NamedTuple):
    step: float  # the usual gap between times
    span: float
    axes: Axes = ()
    spreads: np.ndarray = np.zeros(0)  # of the places along each axis
    spacing: float = 1.0  # from a place to the next, in those spreads
    places: int = 1

    @classmethod
    def of(cls, X: np.ndarray, step: float, axes: Axes, alike: int) -> "Geometry":
        """The first `alike` axes are known to have one unit."""
        span, columns = max(float(np.ptp(X[:, 0])), step), columns_of(axes)
        places = distinct_places(X, columns)[0]
        if len(places) == 1:
            return cls(step, span)
        spreads = np.array([np.linalg.norm(places[:, axis].std(0)) for axis in axes])
        if alike:
            spreads[:alike] = np.sqrt(np.mean(spreads[:alike] ** 2))
        # Along an axis on which no place differs, only the others can give a unit.
        spreads[spreads < 1e-9 * spreads.max()] = spreads.max()
        points = places[:, columns] / by_column(axes, spreads)
        some = points[:: math.ceil(len(points) / 2000)]
        spacing = np.median(scipy.spatial.KDTree(points).query(some, 2)[0][:, 1])
        return cls(step, span, axes, spreads, float(np.clip(spacing, 1e-6, 1)), len(places))


def columns_of(axes: Axes) -> list[int]:
    return [column for axis in axes for column in axis]


def by_column(axes: Axes, values: Sequence[float] | np.ndarray) -> np.ndarray:
    return np.repeat(values, [len(axis) for axis in axes])
