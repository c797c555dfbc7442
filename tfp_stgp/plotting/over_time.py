"""The prediction along time, at one place or of some series."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from tfp_stgp.tables.data.design import Design

from .axes import POINTS, draw_band, escaped, given_or_new, label_time, small_multiples
from .lanes import lanes
from .targets import Target

_MOST_MARKS = 20_000
_MOST_PANELS = 9  # unless the user names more


def _design_over_time(target: Target, picture: str) -> Design:
    if not target.columns.has_time:
        raise ValueError(
            f"The picture of the {picture} runs along time, and this model is a map at one time. "
            "Draw its overview, its maps or its variogram instead."
        )
    return target.fitted.sampling_design


def _thinned(rows: np.ndarray) -> np.ndarray:
    return rows[:: math.ceil(len(rows) / _MOST_MARKS)]


def _times_to_draw(design: Design, fitted: np.ndarray, horizon: Any, most: int) -> np.ndarray:
    """Return times from the first of some fitted ones to the end of their forecast."""
    first, end = fitted[0], fitted[-1]
    if horizon is not None:
        end = design.future(horizon, after=end)[-1]
    if design.columns.has_separate_series and design.step.calendar:
        # Between two months, a season's highest harmonics would draw ripples that no row shows.
        steps = int(design.steps_between(fitted[:1], np.array([end]))[0])
        if 0 < steps <= most:
            return np.append(first, design.future(steps, after=first))
    return np.linspace(first, end, np.clip(2 * len(fitted), POINTS, most))


def _line(
    target: Target, design: Design, place: Any, horizon: Any, most: int = 5 * POINTS
) -> tuple[np.ndarray, np.ndarray]:
    """Inputs along the record at one place, and the indices of the target's rows there."""
    inputs, places = design.inputs, design.columns.places
    row = (target.design if place is None else design).station(place)
    row = design.columns.for_each_target(row[None])[target.code]
    record = design.separate_codes == design.columns.separate_codes(row[None])
    is_here = np.isclose(inputs[:, places], row[places], rtol=1e-9).all(1)
    here = np.flatnonzero(record & is_here & target.is_own)
    varying = design.varying()
    if varying and len(here) > 1:  # Only the data say what the covariates were.
        if horizon is not None:
            raise ValueError(f"The future values of {varying} are not known.")
        in_order = here[np.argsort(inputs[here, 0])]
        return inputs[_thinned(in_order)], here
    times = _times_to_draw(design, np.unique(inputs[record, 0]), horizon, most)
    line = np.tile(row, (len(times), 1))
    line[:, 0] = times
    return line, here


def _title(design: Design, row: np.ndarray) -> str:
    """Return the name of the row's series or station, and its coordinates."""
    columns, code = design.columns, design.columns.series_codes(row[None])[0]
    is_named = (
        columns.series and code >= 0 and np.all(design.stations[0][:, 1:] == row[1:], 1).any()
    )
    names = [f"{', '.join(columns.series)}: {columns.series_name(code)}"] if is_named else []
    place = zip(columns.space, row[columns.places], strict=True)
    return escaped(", ".join([*names, *(f"{name} {value:.6g}" for name, value in place)]))


def _frame(ax: Axes, design: Design, line: np.ndarray, is_narrow: bool = False) -> None:
    """Shade the forecast, and label the time and the place."""
    columns, last = design.columns, design.last_times(line[:1])[0]
    if line[-1, 0] > last:
        start, stop = columns.times([last, line[-1, 0]]).shown()
        ax.axvspan(start, stop, color="0.93", zorder=0, label="forecast")
    ax.set_title(_title(design, line[0]), loc="left")
    label_time(ax, columns, is_narrow)
    ax.margins(x=0.01)


def _annotate(ax: Axes, design: Design, line: np.ndarray, label: str) -> Axes:
    _frame(ax, design, line)
    ax.set_ylabel(label)
    ax.legend(ncols=5, fontsize="small", loc="upper left")
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.13 * (high - low))  # Room for the legend.
    return ax


def draw_interval(ax: Axes, x: Any, predicted: dict[str, np.ndarray], level: float) -> None:
    """Draw the mean and the interval of some predictions."""
    label = f"{100 * level:g}% interval"
    ax.fill_between(x, predicted["lower"], predicted["upper"], alpha=0.3, lw=0, label=label)
    ax.plot(x, predicted["mean"], lw=1, label="mean")


def _draw_prediction(
    ax: Axes, target: Target, line: np.ndarray, here: np.ndarray, level: float
) -> None:
    times = target.columns.times(line[:, 0]).shown()
    draw_interval(ax, times, target.fitted.predict_at_inputs(line, level), level)
    if len(here):
        rows = target.fitted.rows.where(_thinned(here))
        times, size = target.columns.times(rows.inputs[:, 0]).shown(), len(rows.values)
        for side, mark, label in ((0, "k.", "data"), (-1, "kv", "below"), (1, "k^", "above")):
            if (own := rows.side == side).any():
                ax.plot(times[own], rows.values[own], mark, ms=3 if size < 300 else 1, label=label)


def _typical_series(target: Target, most: int) -> list[tuple[Any, ...]]:
    """Return the names of all the series or, of more, some from the highest mean to the lowest."""
    design = target.design
    codes = pd.Series(target.rows.values).groupby(design.separate_codes).mean()
    if len(codes) > most:
        ranks = np.linspace(0, len(codes) - 1, most).round().astype(int)
        codes = codes.sort_values(ascending=False, kind="stable").iloc[ranks]
    assert design.columns.series_names is not None
    return list(zip(*design.columns.series_names.cells(codes.index.to_numpy()), strict=True))


def _draw_several(
    given: Any, target: Target, names: list[Any] | None, horizon: Any, level: float
) -> np.ndarray:
    """Draw small multiples. Each has its own axes, since series differ in size and in dates."""
    design, on_own_axes = target.fitted.sampling_design, isinstance(given, list | np.ndarray)
    chosen = names or _typical_series(target, np.size(given) if on_own_axes else _MOST_PANELS)
    lines = [_line(target, design, name, horizon) for name in chosen]
    axes = small_multiples(given, [_title(design, line[0]) for line, _ in lines])
    for ax, (line, here) in zip(axes, lines, strict=True):
        _draw_prediction(ax, target, line, here, level)
        _frame(ax, design, line, is_narrow=True)
        ax.set_xlabel("")
    if on_own_axes:
        return axes
    figure, count = axes[0].figure, len(design.stations[0])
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
    """The data, and the prediction with its band, over time at one place or of each series.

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
    design = _design_over_time(chosen, "series")
    if draws_several(design, place) and (place is not None or not isinstance(ax, Axes)):
        return _draw_several(ax, chosen, None if place is None else list(place), horizon, level)
    (line, here), ax = _line(chosen, design, place, horizon), given_or_new(ax)
    _draw_prediction(ax, chosen, line, here, level)
    return _annotate(ax, design, line, chosen.label())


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
    the kernel have 95% bands. If there are other parts too, each gets a lane with its own scale.

    :param model: a `TableModel`, or a Markov or Vecchia model with one output.
    :param place: its coordinates. By default, the station with the most rows.
    :param horizon: how far to forecast, such as "30d". By default, not at all.
    :param target: the name of one of several targets. By default, the first.
    :param ax: Matplotlib axes to draw on. By default, new ones.
    """
    chosen = Target.of(model, target)
    design, ax = _design_over_time(chosen, "components"), given_or_new(ax)
    # The line has many points, because a holiday must not be missed.
    line = _line(chosen, design, place, horizon, _MOST_MARKS // 2)[0]
    times, label = design.columns.times(line[:, 0]).shown(), chosen.label(latent=True)
    parts = {
        name: part
        for name, part in chosen.fitted.components_at_inputs(line).items()
        if part.variance is not None or np.ptp(part.mean)
    }
    # Terms of the kernel can share a scale, but a season would hide all that lay beneath it.
    has_effects = any(part.variance is None for part in parts.values())
    ranges = {name: part.extent() for name, part in parts.items()}
    transforms = lanes(ax, ranges) if has_effects else [ax.transData] * len(parts)
    for index, (name, part) in enumerate(parts.items()):
        style: dict[str, Any] = {"color": f"C{index}", "transform": transforms[index]}
        ax.plot(times, part.mean, lw=1, label=name, **style)
        if part.variance is not None:
            draw_band(ax, times, part.mean, part.variance, alpha=0.2, **style)
    if not has_effects:
        return _annotate(ax, design, line, label)
    _frame(ax, design, line)
    ax.set_ylabel(label)
    return ax
