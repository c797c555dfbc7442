"""What the pictures share: axes, labels and bands."""

import math
from typing import Any

import matplotlib.dates
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..tables.data.schema import Schema
from ..tables.model import TableModel

POINTS = 600  # on a smooth curve
Z95 = 1.959964
_PANELS_IN_A_ROW = 3


def given_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot  # It chooses a backend, which a caller with axes does not need.

    return matplotlib.pyplot.subplots(layout="constrained")[1]


def panels(given: Any, names: list[str], height: float = 3.6) -> np.ndarray:
    """Axes for each name: those given, or those added to a given figure or to a new one."""
    if given is None:
        import matplotlib.pyplot

        given = matplotlib.pyplot.figure()
    if isinstance(given, Figure):
        count = len(names)
        across, down = min(count, _PANELS_IN_A_ROW), math.ceil(count / _PANELS_IN_A_ROW)
        given.set(size_inches=(4.4 * across, height * down), layout_engine="constrained")
        return np.array([given.add_subplot(down, across, 1 + i) for i in range(count)])
    if np.size(given) != len(names):
        raise ValueError(
            f"`axes` must hold one for each of {names}, but it holds {np.size(given)}."
        )
    return np.ravel(given)


def small_multiples(given: Any, names: list[str]) -> np.ndarray:
    """Return low axes for each name, as `panels` does."""
    return panels(given, names, height=2.6 if len(names) > _PANELS_IN_A_ROW else 3.2)


def escaped(text: str) -> str:
    """Matplotlib would set what lies between two dollar signs as mathematics."""
    return text.replace("$", r"\$")


def target_label(fitted: TableModel, latent: bool = False) -> str:
    link = fitted.family.link if latent else None
    unit = f"{link} scale" if link else fitted.units
    return escaped(fitted.scaling.columns.target + (f", {unit}" if unit else ""))


def draw_band(ax: Axes, x: Any, mean: Any, variance: Any, **style: Any) -> None:
    """The central 95% of a Gaussian."""
    mean, reach = np.ravel(mean), Z95 * np.sqrt(np.ravel(variance))
    ax.fill_between(x, mean - reach, mean + reach, lw=0, **style)


def label_time(ax: Axes, columns: Schema, is_narrow: bool = False) -> None:
    ax.set_xlabel(escaped(columns.time + (f", {columns.zone}" if columns.zone else "")))
    if columns.dated:
        zone = columns.times(0).shown().tz  # Matplotlib cannot read an offset as text.
        ticks = {"minticks": 3, "maxticks": 8} if is_narrow else {}
        locator = matplotlib.dates.AutoDateLocator(tz=zone, **ticks)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator, zone))


def label_map(ax: Axes, columns: Schema, x: np.ndarray, y: np.ndarray) -> None:
    """For one of the places x and y."""
    across, up = (escaped(columns.inputs[axis]) for axis in columns.plane)
    ax.set(xlabel=across, ylabel=up)
    if columns.degrees:
        ax.set(xlabel="longitude, °E", ylabel="latitude, °N")
        ax.xaxis.set_major_formatter(lambda x, _: f"{(x + 180) % 360 - 180:.6g}".replace("-", "−"))
        aspect = 1 / max(np.cos(np.radians(y.mean())), 0.2)
        if np.ptp(x) / 4 < aspect * np.ptp(y) < 4 * np.ptp(x):  # A thin strip is better stretched.
            ax.set_aspect(aspect)
