"""Pictures of the prediction and of its components over time, at one place or for some series."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from tfp_stgp.tables.data.design import Design
from tfp_stgp.tables.report.components import Component

from .axes import (
    draw_band,
    given_or_new,
    label_time,
    legend_above_the_data,
    small_multiples,
    write_values_in_full,
)
from .long_records import close_up
from .place_records import MOST_MARKS, PlaceRecord, thinned
from .strips import divide_into_strips
from .targets import Target

_MOST_PANELS = 9  # unless the user names more


def _label(ax: Axes, record: PlaceRecord, inputs: np.ndarray, is_narrow: bool = False) -> None:
    """Label the time and the place, and shade those of the drawn inputs that are a forecast."""
    columns, last = record.target.columns, record.times[-1]
    if inputs[-1, 0] > last:
        start, stop = columns.times([last, inputs[-1, 0]]).shown()
        ax.axvspan(start, stop, color="0.93", zorder=0, label="forecast")
    ax.set_title(record.title(), loc="left")
    label_time(ax, columns, is_narrow)
    write_values_in_full(ax)
    ax.margins(x=0.01)


def draw_interval(ax: Axes, x: Any, predicted: dict[str, np.ndarray], level: float) -> None:
    """Draw the mean and the interval of some predictions."""
    label = f"{100 * level:g}% interval"
    ax.fill_between(x, predicted["lower"], predicted["upper"], alpha=0.3, lw=0, label=label)
    ax.plot(x, predicted["mean"], lw=1, label="mean")


def _draw_prediction(ax: Axes, record: PlaceRecord, inputs: np.ndarray, level: float) -> None:
    """Draw the prediction at some inputs, and the record's readings and limits as marks."""
    fitted, columns = record.target.fitted, record.target.columns
    draw_interval(
        ax, columns.times(inputs[:, 0]).shown(), fitted.predict_at_inputs(inputs, level), level
    )
    if len(record.readings):
        rows = fitted.rows.where(thinned(record.readings))
        times, size = columns.times(rows.inputs[:, 0]).shown(), len(rows.values)
        for side, mark, label in ((0, "k.", "data"), (-1, "kv", "below"), (1, "k^", "above")):
            if (own := rows.side == side).any():
                ax.plot(times[own], rows.values[own], mark, ms=3 if size < 350 else 1, label=label)


def draw_series(ax: Axes | None, record: PlaceRecord, horizon: Any, level: float) -> Axes:
    """Draw one record with its prediction, on the given axes or on new ones, and return them."""
    inputs, ax = record.inputs_to_draw(horizon), given_or_new(ax)
    _draw_prediction(ax, record, inputs, level)
    _label(ax, record, inputs)
    ax.set_ylabel(record.target.label())
    legend_above_the_data(ax)
    return ax


def _typical_series(target: Target, most: int) -> list[tuple[Any, ...]]:
    """Return the series' names or, of too many, `most` that run from high means to low ones."""
    design = target.design
    codes = pd.Series(target.rows.values).groupby(design.separate_codes).mean()
    if len(codes) > most:
        ranks = np.linspace(0, len(codes) - 1, most).round().astype(int)
        codes = codes.sort_values(ascending=False, kind="stable").iloc[ranks]
    assert design.columns.series_names is not None
    return list(zip(*design.columns.series_names.cells(codes.index.to_numpy()), strict=True))


def draw_small_multiples(
    given: Any, target: Target, names: Any, horizon: Any, level: float, closely: bool = False
) -> np.ndarray:
    """Draw small multiples. Each has its own axes, since series differ in size and in dates.

    :param given: a list of axes, an empty figure, or None for a new figure.
    :param names: of the series. None stands for typical ones.
    :param closely: whether to draw only the end of a series that is too long to read.
    """
    on_own_axes, names = isinstance(given, list | np.ndarray), [] if names is None else list(names)
    chosen = names or _typical_series(target, np.size(given) if on_own_axes else _MOST_PANELS)
    wholes = [PlaceRecord.of(target, name, "series") for name in chosen]
    records = [(closely and close_up(x, horizon)) or x for x in wholes]
    each_inputs = [record.inputs_to_draw(horizon) for record in records]
    axes = small_multiples(given, [record.title() for record in records])
    for ax, whole, record, inputs in zip(axes, wholes, records, each_inputs, strict=True):
        _draw_prediction(ax, record, inputs, level)
        _label(ax, record, inputs, is_narrow=True)
        ax.set_xlabel("")
        if record is not whole:
            ax.set_title("the end of the record", loc="right", fontsize="small")
    if on_own_axes:
        return axes
    figure, count = axes[0].figure, len(target.fitted.sampling_design.stations[0])
    figure.supylabel(target.label(), fontsize="medium")
    handles, labels = axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, ncols=4, fontsize="small", loc="outside lower center")
    if not names and count > len(axes):
        words = f"{len(axes)} of {count:,} series, from the highest mean to the lowest"
        figure.suptitle(words, fontsize="medium")
    return axes


def draws_several(design: Design, place: Any) -> bool:
    """Return whether `place` asks for small multiples: a list of names, or all separate series."""
    if place is None:
        return design.columns.has_separate_series and len(design.stations[0]) > 1
    is_list = isinstance(place, list | np.ndarray | pd.Index | pd.api.extensions.ExtensionArray)
    return is_list and all(map(design.is_name, place))


def series(
    model: Any,
    place: Any = None,
    *,
    horizon: Any = None,
    level: float = 0.95,
    target: str | None = None,
    ax: Any = None,
) -> Any:
    """Draw the data, and the prediction with its band, over time at one place or for each series.

    Several series are drawn as small multiples. Of more than nine that are not chosen by name,
    nine are drawn, which range from the highest mean to the lowest.

    :param model: a `TableModel`, or a Markov or Vecchia model with one output.
    :param place: its coordinates, the name of a series or station, or a list of names. A name in
        several columns is a tuple. By default, the separate series, or else the busiest station.
    :param horizon: how far to forecast, such as "30d". By default, not at all.
    :param level: of the central interval.
    :param target: the name of one of several targets. By default, the first.
    :param ax: Matplotlib axes to draw on. By default, new ones. For several series, a list of
        axes or an empty figure. One set of axes gets one series, by default the longest.
    :returns: the axes, which for several series are a flat array.
    """
    chosen = Target.of(model, target)
    is_several = chosen.columns.has_time and draws_several(chosen.fitted.sampling_design, place)
    if is_several and (place is not None or not isinstance(ax, Axes)):
        return draw_small_multiples(ax, chosen, place, horizon, level)
    return draw_series(ax, PlaceRecord.of(chosen, place, "series"), horizon, level)


def changing_components(
    record: PlaceRecord, horizon: Any
) -> tuple[np.ndarray, dict[str, Component]]:
    """Return inputs [M, D] along a record, and the components that change over them, by name."""
    inputs = record.inputs_to_draw(horizon, MOST_MARKS // 2)  # So many do not miss a holiday.
    parts = record.target.fitted.components_at_inputs(inputs).items()
    return inputs, {name: x for name, x in parts if x.variance is not None or np.ptp(x.mean)}


def draw_components(
    ax: Axes, record: PlaceRecord, inputs: np.ndarray, parts: dict[str, Component]
) -> Axes:
    """Draw what `changing_components` returned, and return the axes."""
    times = record.target.columns.times(inputs[:, 0]).shown()
    # Terms of the kernel can share a scale, but a season would hide all that lay beneath it.
    has_effects = any(part.variance is None for part in parts.values())
    ranges = {name: part.extent() for name, part in parts.items()}
    transforms = divide_into_strips(ax, ranges) if has_effects else [ax.transData] * len(parts)
    for index, (name, part) in enumerate(parts.items()):
        style: dict[str, Any] = {"color": f"C{index}", "transform": transforms[index]}
        ax.plot(times, part.mean, lw=1, label=name, **style)
        if part.variance is not None:
            draw_band(ax, times, part.mean, part.variance, alpha=0.2, **style)
    _label(ax, record, inputs)
    ax.set_ylabel(record.target.label(latent=True))
    if not has_effects:
        legend_above_the_data(ax)
    return ax


def components(
    model: Any,
    place: Any = None,
    *,
    horizon: Any = None,
    target: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the trend, seasons, holidays, covariates and terms of the kernel over time.

    These are the columns of `TableModel.components`, but for those that never change. The terms of
    the kernel have 95% bands. If there are other parts too, each gets a strip and a scale.

    :param model: a `TableModel`, or a Markov or Vecchia model with one output.
    :param place: its coordinates. By default, the station with the most rows.
    :param horizon: how far to forecast, such as "30d". By default, not at all.
    :param target: the name of one of several targets. By default, the first.
    :param ax: Matplotlib axes to draw on. By default, new ones.
    """
    record = PlaceRecord.of(Target.of(model, target), place, "components")
    inputs, parts = changing_components(record, horizon)
    return draw_components(given_or_new(ax), record, inputs, parts)
