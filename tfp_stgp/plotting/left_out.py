"""One figure of the leave-one-out residuals: their quantiles, their times and their places."""

from typing import Any

import numpy as np
import scipy.special
from matplotlib.axes import Axes

from ..tables.data.design import Design, unwrapped
from ..tables.model import TableModel
from .axes import POINTS, Z95, label_map, label_time, panels

_MOST_MARKS, _TAIL = 20_000, 200
_LABEL = "z, each row left out"


def _draw_quantiles(ax: Axes, z: np.ndarray) -> None:
    ranks = np.arange(len(z))
    even = np.linspace(0, len(z) - 1, POINTS).astype(int)
    ranks = np.unique([*ranks[:_TAIL], *even, *ranks[-_TAIL:]])
    normal = scipy.special.ndtri((ranks + 0.5) / len(z))
    ax.axline((0, 0), slope=1, color="0.6", lw=0.8)
    ax.plot(normal, np.sort(z)[ranks], ".", ms=3)
    ax.set(xlabel="standard normal quantile", ylabel=_LABEL)
    ax.set_title(f"{np.mean(np.abs(z) < Z95):.1%} inside the 95% interval", loc="left")


def _draw_times(ax: Axes, design: Design, z: np.ndarray) -> None:
    some = np.random.default_rng(0).permutation(len(z))[:_MOST_MARKS]
    shown = np.union1d(some, np.argsort(-np.abs(z))[:_TAIL])  # The worst are never thinned away.
    times = design.columns.times(design.inputs[shown, 0]).shown()
    ax.plot(times, z[shown], ".", ms=3 if len(z) < 2000 else 1, rasterized=True)
    for bound in (-Z95, Z95):
        ax.axhline(bound, color="0.3", lw=0.7, ls="--")
    label_time(ax, design.columns)
    ax.set_ylabel(_LABEL)


def _draw_places(ax: Axes, design: Design, z: np.ndarray) -> None:
    """Colour shows a bias, and size shows noise."""
    (stations, index), columns = design.stations, design.columns
    mean, square = (np.bincount(index, x) / np.bincount(index) for x in (z, z**2))
    x, y = stations[:, columns.plane].T
    x, order = unwrapped(x) if columns.degrees else x, np.argsort(square)
    sizes = np.clip(3000 / len(x), 2, 30) * square.clip(0.2, 9)
    reach = np.clip(np.abs(mean).max(), 1, 3)
    style: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach, "edgecolors": "0.4"}
    width = 0.4 if len(x) < 2000 else 0
    marks = ax.scatter(x[order], y[order], sizes[order], mean[order], linewidths=width, **style)
    ax.figure.colorbar(marks, cax=ax.inset_axes((1.02, 0, 0.03, 1)), label="mean z")
    ax.set_title("Area is the mean of z²", loc="left")
    label_map(ax, columns, x, y)


def residuals(model: Any, *, axes: Any = None) -> np.ndarray:
    """`TableModel.residuals` against normal quantiles, against time, and on the map.

    :param model: a `TableModel`, or a Markov or Vecchia model with one output.
    :param axes: three, or two if the places make no map, or an empty figure. By default, a new one.
    :returns: the axes, as a flat array.
    """
    fitted = TableModel.around(model)
    design, mapped = fitted.sampling_design, len(fitted.scaling.columns.space) > 1
    z = fitted.residuals()["z"].to_numpy()
    axes = panels(axes, ["quantiles", "time", "map"] if mapped else ["quantiles", "time"])
    _draw_quantiles(axes[0], z)
    _draw_times(axes[1], design, z)
    if mapped:
        _draw_places(axes[2], design, z)
    return np.asarray(axes)
