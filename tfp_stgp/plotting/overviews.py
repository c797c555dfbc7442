"""One figure of a whole model, whose panels depend on whether it has time and places."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .axes import POINTS, escaped, map_layout
from .long_records import close_up, draw_block_averages, draw_season, fitted_seasons
from .over_space import Raster, draw_map, usual_maps
from .over_time import (
    changing_components,
    draw_components,
    draw_interval,
    draw_series,
    draw_small_multiples,
    draws_several,
)
from .place_records import PlaceRecord
from .targets import Target
from .variograms import variogram

_LEVEL = 0.95
# These are all in inches.
_WIDTH, _HEIGHT, _LOW_HEIGHT, _STRIP_HEIGHT = 9.0, 3.3, 2.4, 0.55


class _PanelRow(NamedTuple):
    """Panels that stand side by side."""

    height: float  # in inches
    panels: list[Callable[[Axes], Any]]  # Each draws on the axes that it is given.


def _figure(rows: list[_PanelRow], width: float = _WIDTH) -> Figure:
    """Return a figure with the rows of panels, from the top down."""
    heights = [row.height for row in rows]
    figure = Figure(figsize=(width, sum(heights)), layout="constrained")
    across = np.lcm.reduce([len(row.panels) for row in rows])
    cells = figure.add_gridspec(len(rows), across, height_ratios=heights)
    for down, row in enumerate(rows):
        size = across // len(row.panels)
        for index, draw in enumerate(row.panels):
            draw(figure.add_subplot(cells[down, index * size : (index + 1) * size]))
    return figure


def _rows_of_maps(raster: Raster, above: Any) -> tuple[list[_PanelRow], float]:
    """Return the rows that hold a raster's maps, and their width in inches."""
    across, width, height = map_layout(len(raster.names), raster.shape)
    maps: list[Callable[[Axes], Any]] = [
        functools.partial(draw_map, raster=raster, name=name, above=above) for name in raster.names
    ]
    rows = [_PanelRow(height, maps[i : i + across]) for i in range(0, len(maps), across)]
    return rows, across * width


def _rows_over_time(record: PlaceRecord, horizon: Any, with_components: bool) -> list[_PanelRow]:
    """Return the rows for one record. A long one is drawn at three scales."""
    end, rows = close_up(record, horizon), []
    if end:
        seasons: list[Callable[[Axes], Any]] = [
            functools.partial(draw_season, target=part, period=period, record=record)
            for part, period in fitted_seasons(record.target)
        ]
        rows += [_PanelRow(_LOW_HEIGHT, seasons)] * bool(seasons)
        if len(np.unique(record.reading_times)) > 1:
            rows.append(_PanelRow(_LOW_HEIGHT, [lambda ax: draw_block_averages(ax, record, end)]))
    drawn = end or record
    rows.append(_PanelRow(_HEIGHT, [lambda ax: draw_series(ax, drawn, horizon, _LEVEL)]))
    if with_components:
        inputs, parts = changing_components(drawn, horizon)
        height = max(_HEIGHT, _STRIP_HEIGHT * (len(parts) + 1))
        rows.append(_PanelRow(height, [lambda ax: draw_components(ax, drawn, inputs, parts)]))
    return rows


def _draw_profile(ax: Axes, target: Target) -> None:
    """Draw the data and the prediction along the one coordinate of a model without time."""
    (inputs, values, _), design = target.rows, target.fitted.sampling_design
    if design.columns.input_columns[2:]:
        line = inputs[np.argsort(inputs[:, 1])]  # Only the data say what the other inputs were.
    else:
        line = np.tile(inputs[0], (POINTS, 1))
        line[:, 1] = np.linspace(design.inputs[:, 1].min(), design.inputs[:, 1].max(), POINTS)
    draw_interval(ax, line[:, 1], target.fitted.predict_at_inputs(line, _LEVEL), _LEVEL)
    ax.plot(inputs[:, 1], values, "k.", ms=3 if len(values) < 300 else 1, label="data")
    ax.set(xlabel=escaped(design.columns.space[0]), ylabel=target.label())
    ax.legend(fontsize="small")


def _draw_variogram(ax: Axes, target: Target) -> None:
    """Draw the variogram or, if the table has too few places for one, say so in its place."""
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

    A record with too many readings or cycles to tell apart, such as months of hourly data, is drawn
    at three scales: one cycle of each fitted season, all the readings as averages over blocks of
    time, and the end of the series in full. Where places do not repeat, the averages of all the
    readings take the place of the series, unless a `place` or a `horizon` is given.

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
    columns = chosen.columns
    for name, value in {"time": time, "place": place, "horizon": horizon}.items():
        if value is not None:
            columns.require_time(f"The overview's `{name}`")
    is_one_station = columns.has_time and len(chosen.fitted.sampling_design.stations[0]) == 1
    has_maps = bool(grid) or (len(columns.space) > 1 and (time is not None or not is_one_station))
    if not has_maps and draws_several(chosen.design, place):
        draw_small_multiples(figure := Figure(), chosen, place, horizon, _LEVEL, closely=True)
        return figure
    rows, width = list[_PanelRow](), _WIDTH
    if has_maps:
        raster = usual_maps(chosen, time, grid | {"horizon": horizon})
        rows, width = _rows_of_maps(raster, grid.get("above"))
    if columns.has_time:
        record = PlaceRecord.of(chosen, place, "series")
        if has_maps and place is None and horizon is None and chosen.is_scattered:
            record = record._replace(readings=np.flatnonzero(chosen.is_own))
            rows.append(_PanelRow(_HEIGHT, [lambda ax: draw_block_averages(ax, record)]))
            return _figure(rows, width)
        return _figure(rows + _rows_over_time(record, horizon, not has_maps), width)
    rows = rows or [_PanelRow(_HEIGHT, [lambda ax: _draw_profile(ax, chosen)])]
    return _figure([*rows, _PanelRow(_HEIGHT, [lambda ax: _draw_variogram(ax, chosen)])], width)
