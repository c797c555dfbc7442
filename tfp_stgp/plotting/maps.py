"""The prediction over space at one time, alone or above a series."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..tables.model import TableModel
from .axes import given_or_new, label_map, target_label
from .over_time import components, draws_several, series

_TITLES = {"mean": "Mean", "std": "Standard deviation"}
_COLOURS = {"mean": "RdYlBu_r", "std": "viridis"}


def _draw_map(fitted: TableModel, grid: pd.DataFrame, what: str, ax: Axes | None) -> Axes:
    ax, columns, side = given_or_new(ax), fitted.scaling.columns, round(len(grid) ** 0.5)
    names = [columns.inputs[axis] for axis in columns.plane]
    x, y, values = (grid[name].to_numpy().reshape(side, side) for name in (*names, what))
    mesh = ax.pcolormesh(x, y, values, cmap=_COLOURS[what], rasterized=True)
    ax.figure.colorbar(mesh, cax=ax.inset_axes((1.015, 0, 0.02, 1)), label=target_label(fitted))

    def mark(points: np.ndarray, label: str, **style: Any) -> None:
        across, up = points.T
        if columns.degrees:
            across = across - 360 * np.round((across - x.mean()) / 360)
        if len(points):
            ax.plot(across, up, ls="", color="black", mew=0.6, label=label, **style)

    limits, stations = ax.axis(), fitted.sampling_design.stations[0][:, columns.plane]
    mark(stations, "stations", marker="o", ms=3 if len(stations) < 500 else 0.5, mfc="white")
    mark(fitted.pseudo_points[names].to_numpy(), "pseudo-points", marker="x", ms=4)
    ax.axis(limits)
    above: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
    ax.legend(ncols=2, fontsize="small", frameon=False, **above)
    when = grid[columns.time][:1].astype(str).iloc[0]
    ax.set_title(f"{_TITLES[what]}, {when}", loc="left")
    label_map(ax, columns, x, y)
    return ax


def mean_map(model: Any, time: Any = None, *, ax: Axes | None = None, **grid: Any) -> Axes:
    """A map of the mean, with the stations and pseudo-points.

    :param model: a `TableModel`, or a Markov or Vecchia model with one output.
    :param time: of the map. By default, the last.
    :param ax: Matplotlib axes to draw on. By default, new ones.
    :param grid: the options of `TableModel.grid`.
    """
    fitted = TableModel.around(model)
    return _draw_map(fitted, fitted.grid(time, **grid), "mean", ax)


def uncertainty_map(model: Any, time: Any = None, *, ax: Axes | None = None, **grid: Any) -> Axes:
    """As `mean_map`, for the standard deviation of a new observation.

    :param model: a `TableModel`, or a Markov or Vecchia model with one output.
    :param time: of the map. By default, the last.
    :param ax: Matplotlib axes to draw on. By default, new ones.
    :param grid: the options of `TableModel.grid`.
    """
    fitted = TableModel.around(model)
    return _draw_map(fitted, fitted.grid(time, **grid), "std", ax)


def overview(model: Any, time: Any = None, place: Any = None, *, horizon: Any = None) -> Figure:
    """A figure of the series, and either both maps or the components.

    With a horizon and no time, the maps are of the end of the forecast. Several separate series
    are drawn as small multiples instead.

    :param model: a `TableModel`, or a Markov or Vecchia model with one output.
    :param time: of the map. By default, the last.
    :param place: as for `series`.
    :param horizon: how far to forecast, such as "30d". By default, not at all.
    :returns: the Matplotlib figure.
    """
    fitted = TableModel.around(model)
    if draws_several(fitted.sampling_design, place):
        series(fitted, place, horizon=horizon, ax=(figure := Figure()))
        return figure
    mapped = len(fitted.scaling.columns.space) > 1
    figure = Figure(figsize=(9, 10 if mapped else 6.5), layout="constrained")
    axes = figure.subplots(3 if mapped else 2, 1)
    if mapped:
        grid = fitted.grid(time, horizon=horizon)
        _draw_map(fitted, grid, "mean", axes[0])
        _draw_map(fitted, grid, "std", axes[1])
        series(fitted, place, horizon=horizon, ax=axes[2])
    else:
        series(fitted, place, horizon=horizon, ax=axes[0])
        components(fitted, place, horizon=horizon, ax=axes[1])
    return figure
