"""Binning events into counts, for log-Gaussian Cox processes."""

import functools
import itertools
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tfp_stgp.foundations.conversion import as_array, first_bad_cell, require_count, require_finite

_MAX_CELLS = 10**8
_PROBES = 4  # `inside` is tested at this many points along each axis of a cell.


class Binned(NamedTuple):
    """The result of `bin_events`, with one row for each cell of the grid."""

    X: np.ndarray  # [cells, D], the centres
    Y: np.ndarray  # [cells, 1], the counts
    exposure: np.ndarray  # [cells, 1], duration × area
    edges: list[np.ndarray]

    @property
    def data(self) -> tuple[np.ndarray, np.ndarray]:
        """The pair (X, Y), with the exposure as the last column of X, for `exposure_column=-1`."""
        return np.hstack([self.X, self.exposure]), self.Y


def _edges(values: np.ndarray, bins: Any, limits: Any, column: int) -> np.ndarray:
    """Return the bin edges of one column, from a count of bins or from the given edges."""
    if np.ndim(bins) == 0:
        require_count(bins, "bins")
        if limits is None and len(np.unique(values)) < 2:
            raise ValueError(f"The events do not spread along column {column}, so give `limits`.")
        low, high = (values.min(), values.max()) if limits is None else limits
        bins = np.linspace(low, high, bins + 1)
    edges = as_array(bins, "`bins`")
    if edges.ndim != 1 or len(edges) < 2 or not np.all(np.isfinite(edges[[0, -1]])):
        raise ValueError(f"Column {column} needs a count of bins, or two or more finite edges.")
    if not np.all(np.diff(edges) > 0):
        raise ValueError(f"The edges or limits of column {column} must increase.")
    return edges


def bin_events(
    events: Any,
    bins: Any,
    limits: Any = None,
    inside: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Binned:
    """Count events on a grid, empty cells included. No event is ever dropped.

    :param events: times [N], or [N, D] with time in column 0.
    :param bins: the number of bins or their edges, for each column. A single number applies to all
        the columns. A bin holds its lower edge, and the last one its upper edge too.
    :param limits: (low, high) for each column that has a count. By default, the events' range.
    :param inside: a function that says which of some points [n, D] lie in the observed region. Each
        cell's exposure is scaled by its fraction inside that region, and cells that are wholly
        outside are left out.
    """
    points = as_array(events, "`events`")
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or not points.shape[1]:
        raise ValueError(f"`events` must have shape [N] or [N, D], not {points.shape}.")
    require_finite(points, "events")
    width = points.shape[1]
    if isinstance(bins, numbers.Number) or (width == 1 and len(bins) > 1):
        bins = [bins] * width
    if limits is None or (width == 1 and len(limits) == 2):
        limits = [limits] * width
    if len(bins) != width or len(limits) != width:
        raise ValueError(f"`bins` and `limits` need an entry for each of the {width} column(s).")
    edges = list(map(_edges, points.T, bins, limits, range(width)))
    cells = np.prod([len(edge) - 1.0 for edge in edges])
    if cells > _MAX_CELLS:
        raise ValueError(
            f"`bins` gives {cells:,.0f} cells, which will not fit in memory. Use fewer bins."
        )
    outside = (points < [edge[0] for edge in edges]) | (points > [edge[-1] for edge in edges])
    if outside.any():
        raise ValueError(
            f"{first_bad_cell(points, outside, 'events')}, outside the bins. "
            "Widen them, or drop those events first."
        )

    def at(shares: Any) -> np.ndarray:
        """Return the point [cells, D] that lies these fractions of the way across each cell."""
        axes = [e[:-1] + share * np.diff(e) for e, share in zip(edges, shares, strict=True)]
        return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, width)

    counts = np.histogramdd(points, edges)[0].ravel()
    exposure = np.ravel(functools.reduce(np.multiply.outer, map(np.diff, edges)))
    if inside is not None:
        shares = (np.arange(_PROBES) + 0.5) / _PROBES
        probes = itertools.product(shares, repeat=width)
        hits = sum(np.ravel(inside(at(probe))) for probe in probes)
        # A cell that holds an event was partly observed, even if no test point was inside.
        exposure = exposure * np.maximum(hits, 0.5 * (counts > 0)) / _PROBES**width
    kept = exposure > 0
    return Binned(at([0.5] * width)[kept], counts[kept, None], exposure[kept, None], edges)
