"""The helpers that the pictures share, for making axes, labelling them and drawing bands."""

import math
from typing import Any

import matplotlib.dates
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter

from tfp_stgp.tables.data.schema import Schema

POINTS = 600  # on a smooth curve
Z95 = 1.959964
_PANELS_IN_A_ROW = 3
# A map that is this many times as long as it is wide is stretched, or it would be a mere line.
_THIN_IN_DEGREES, _THIN = 4, 20
_WIDE = 0.45  # Maps whose height is a smaller share of their width stand one above another.


def given_or_new(ax: Axes | None) -> Axes:
    """Return the given axes or, for None, those of a new pyplot figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot  # It chooses a backend, which a caller with axes does not need.

    return matplotlib.pyplot.subplots(layout="constrained")[1]


def panels(
    given: Any,
    names: list[str],
    most_across: int = _PANELS_IN_A_ROW,
    width: float = 4.4,
    height: float = 3.6,
) -> np.ndarray:
    """Return axes for each name: those given, or those added to a given figure or to a new one."""
    if given is None:
        import matplotlib.pyplot

        given = matplotlib.pyplot.figure()
    if isinstance(given, Figure):
        count = len(names)
        across, down = min(count, most_across), math.ceil(count / most_across)
        given.set(size_inches=(width * across, height * down), layout_engine="constrained")
        return np.array([given.add_subplot(down, across, 1 + i) for i in range(count)])
    if np.size(given) != len(names):
        raise ValueError(
            f"`axes` must hold one for each of {names}, but it holds {np.size(given)}."
        )
    return np.ravel(given)


def small_multiples(given: Any, names: list[str]) -> np.ndarray:
    """Return axes for each name as `panels` does, but less tall, for pictures over time."""
    return panels(given, names, height=2.6 if len(names) > _PANELS_IN_A_ROW else 3.2)


def escaped(text: str) -> str:
    """Return text with its dollar signs escaped, which Matplotlib would take for mathematics."""
    return text.replace("$", r"\$")


def draw_band(ax: Axes, x: Any, mean: Any, variance: Any, **style: Any) -> None:
    """Shade the central 95% interval of a Gaussian with that mean and variance at each x."""
    mean, reach = np.ravel(mean), Z95 * np.sqrt(np.ravel(variance))
    ax.fill_between(x, mean - reach, mean + reach, lw=0, **style)


def write_values_in_full(ax: Axes) -> None:
    """Label the vertical axis in full, since a factor such as 1e6 above it is easily missed."""
    if isinstance(formatter := ax.yaxis.get_major_formatter(), ScalarFormatter):
        formatter.set_useOffset(False)
        formatter.set_powerlimits((-5, 9))


def legend_above_the_data(ax: Axes) -> None:
    """Add a legend in one row, and extend the axes upwards to make room for it."""
    ax.legend(ncols=5, fontsize="small", loc="upper left")
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.16 * (high - low))


def label_time(ax: Axes, columns: Schema, is_narrow: bool = False) -> None:
    """Label the horizontal axis as the table's time, with dates in the table's time zone."""
    ax.set_xlabel(escaped(columns.time + (f", {columns.zone}" if columns.zone else "")))
    if columns.dated:
        zone = columns.times(0).shown().tz  # Matplotlib cannot read an offset as text.
        ticks = {"minticks": 3, "maxticks": 8} if is_narrow else {}
        locator = matplotlib.dates.AutoDateLocator(tz=zone, **ticks)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator, zone))


def _with_unit(text: str, columns: Schema, name: str) -> str:
    """Return a label followed by the unit of the coordinate `name`, if that is known."""
    unit = dict(columns.space_units).get(name)
    return escaped(f"{text}, {unit}" if unit else text)


def distance_label(columns: Schema) -> str:
    """Return the label of an axis of distances between places."""
    if columns.degrees:
        return "distance, km"
    first = columns.space[0]
    has_unit = first in dict(columns.space_units)
    text = "distance" if has_unit else f"distance in {' and '.join(columns.space[:2])}"
    return _with_unit(text, columns, first)


def map_aspect(columns: Schema, x: np.ndarray, y: np.ndarray) -> float | None:
    """Return the length of a unit of y in units of x, or None if the map is to be stretched."""
    aspect, thin = 1.0, math.inf if columns.crs else _THIN
    if columns.degrees:
        aspect, thin = 1 / max(np.cos(np.radians(y.mean())), 0.2), _THIN_IN_DEGREES
    elif len({dict(columns.space_units).get(name) for name in columns.space[:2]} - {None}) > 1:
        return None  # The two axes are in different units.
    return aspect if np.ptp(x) / thin < aspect * np.ptp(y) < thin * np.ptp(x) else None


def map_layout(count: int, shape: float) -> tuple[int, float, float]:
    """Return how many of some maps stand in a row, and the width and the height of each in inches.

    :param shape: a map's height over its width.
    """
    if shape < _WIDE:
        return 1, 9.0, 7 * max(shape, 0.1) + 1.1
    across = 2 if count == 4 else min(count, _PANELS_IN_A_ROW)
    return across, 5.4, 3.5 * min(shape, 2) + 1.1


def label_map(ax: Axes, columns: Schema, x: np.ndarray, y: np.ndarray) -> None:
    """Label the axes of a map of the places x and y, and give both the same scale."""
    across, up = (_with_unit(name, columns, name) for name in columns.map_axes)
    if columns.degrees:
        across, up = "longitude, °E", "latitude, °N"
        ax.xaxis.set_major_formatter(lambda x, _: f"{(x + 180) % 360 - 180:.6g}".replace("-", "−"))
    else:  # Eastings and northings are long numbers, which a reader expects in full.
        ax.ticklabel_format(useOffset=False, scilimits=(-5, 8))
        ax.locator_params(axis="x", nbins=4)
    aspect = map_aspect(columns, x, y)
    ax.set(xlabel=across, ylabel=up if aspect else f"{up} (not to scale)", aspect=aspect or "auto")
