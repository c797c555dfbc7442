"""One figure of a whole model, whose panels depend on whether it has time and places."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .axes import POINTS, escaped, map_layout
from .over_space import Raster, draw_map, usual_maps
from .over_time import components, draw_interval, draws_several, series
from .targets import Target
from .variograms import variogram

_LOWER_PANEL_INCHES = 3.4


def _figure_of_maps(raster: Raster, above: Any) -> tuple[Figure, Axes]:
    """Return a figure of the raster's maps, and empty axes below them."""
    across, width, height = map_layout(len(raster.names), raster.shape)
    heights = [height] * math.ceil(len(raster.names) / across) + [_LOWER_PANEL_INCHES]
    figure = Figure(figsize=(across * width, sum(heights)), layout="constrained")
    cells = figure.add_gridspec(len(heights), across, height_ratios=heights)
    for index, name in enumerate(raster.names):
        draw_map(figure.add_subplot(cells[index]), raster, name, above)
    return figure, figure.add_subplot(cells[-1, :])


def _draw_profile(ax: Axes, target: Target) -> None:
    """Draw the data and the prediction along the one coordinate of a model without time."""
    (inputs, values, _), design = target.rows, target.fitted.sampling_design
    if design.columns.input_columns[2:]:
        line = inputs[np.argsort(inputs[:, 1])]  # Only the data say what the other inputs were.
    else:
        line = np.tile(inputs[0], (POINTS, 1))
        line[:, 1] = np.linspace(design.inputs[:, 1].min(), design.inputs[:, 1].max(), POINTS)
    draw_interval(ax, line[:, 1], target.fitted.predict_at_inputs(line, 0.95), 0.95)
    ax.plot(inputs[:, 1], values, "k.", ms=3 if len(values) < 300 else 1, label="data")
    ax.set(xlabel=escaped(design.columns.space[0]), ylabel=target.label())
    ax.legend(fontsize="small")


def _draw_variogram(ax: Axes, target: Target) -> None:
    """A table with too few places for a variogram still gets the rest of its overview."""
    try:
        variogram(target.fitted, target=target.name, ax=ax)
    except ValueError as error:
        ax.set_axis_off()
        ax.text(0.5, 0.5, escaped(str(error)), ha="center", wrap=True)


def overview(
    model: Any,
    time: Any = None,
    place: Any = None,
    *,
    horizon: Any = None,
    target: str | None = None,
    **grid: Any,
) -> Figure:
    """Return a figure of the series, with either maps or the components.

    With a horizon and no time, the maps are of the end of the forecast. Several separate series
    are drawn as small multiples instead. A model without time gets its maps and its variogram.

    :param model: a `TableModel`, or a Markov or Vecchia model with one output.
    :param time: of the map. By default, the last.
    :param place: as for `series`.
    :param horizon: how far to forecast, such as "30d". By default, not at all.
    :param target: the name of one of several targets. By default, the first.
    :param grid: the options of `TableModel.grid`, for the maps.
    :returns: the Matplotlib figure.
    """
    chosen = Target.of(model, target)
    fitted, columns = chosen.fitted, chosen.columns
    for name, value in {"time": time, "place": place, "horizon": horizon}.items():
        if value is not None:
            columns.require_time(f"The overview's `{name}`")
    along_time: dict[str, Any] = {"horizon": horizon, "target": target}
    if len(columns.space) > 1 or grid:
        raster = usual_maps(chosen, time, grid | {"horizon": horizon})
        figure, below = _figure_of_maps(raster, grid.get("above"))
        if columns.has_time:
            series(fitted, place, ax=below, **along_time)
        else:
            _draw_variogram(below, chosen)
        return figure
    if draws_several(chosen.design, place):
        series(fitted, place, ax=(figure := Figure()), **along_time)
        return figure
    figure = Figure(figsize=(9, 6.5), layout="constrained")
    above, below = figure.subplots(2, 1)
    if columns.has_time:
        series(fitted, place, ax=above, **along_time)
        components(fitted, place, ax=below, **along_time)
    else:
        _draw_profile(above, chosen)
        _draw_variogram(below, chosen)
    return figure
