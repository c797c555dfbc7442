"""Pictures of a record that has too many readings or cycles to draw one by one.

Such a record is shown at three scales: all of it as averages over blocks of time, its last stretch
in full, and one cycle of each fitted season.
"""

from typing import Any, NamedTuple

import matplotlib.dates
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from tfp_stgp.files.reading.dates import DAY, seconds_of
from tfp_stgp.tables.data.durations import MONTH
from tfp_stgp.tables.data.schema import Schema
from tfp_stgp.tables.data.varying import period_name
from tfp_stgp.tables.report.baselines import periods_of
from tfp_stgp.tables.report.effect_maps import season_names
from tfp_stgp.tables.report.phrases import amount
from tfp_stgp.tables.report.quantities import DAYS

from .axes import escaped, label_time, legend_above_the_data, write_values_in_full
from .place_records import PlaceRecord
from .targets import Target

_MOST_TIMES, _MOST_CYCLES = 1000, 80  # that can be told apart across a figure
_CLOSE_UP_STEPS, _SEASONAL_CLOSE_UP_STEPS, _CLOSE_UP_CYCLES = 300, 700, 14
_LEAST_CLOSE_UP_TIMES = 20
_MOST_BLOCKS, _LEAST_STEPS_IN_A_BLOCK = 400, 4
_FEW_STEPS = 60  # In a record no longer than this, each step is a block.
_MOST_POINTS_IN_A_CYCLE = 400
_DATED_BLOCKS = np.array([1, 10, 60, 600, 3600, DAY, 7 * DAY, 30 * DAY, 12 * MONTH, 120 * MONTH])
_MULTIPLES = np.outer(10.0 ** np.arange(9), [1, 2, 5]).ravel()


class _Cycle(NamedTuple):
    """A season that the calendar names."""

    title: str
    start: str  # the pandas period at whose start the picture begins
    locator: Any  # from a time zone to the locator of the ticks
    label: str  # the format of the ticks


_CYCLES = {
    "1d": _Cycle(
        "Daily", "D", lambda tz: matplotlib.dates.HourLocator([0, 6, 12, 18], tz=tz), "%H:%M"
    ),
    "1w": _Cycle("Weekly", "W", lambda tz: matplotlib.dates.DayLocator(tz=tz), "%a"),
    "1y": _Cycle(
        "Yearly", "Y", lambda tz: matplotlib.dates.MonthLocator([1, 4, 7, 10], tz=tz), "%b"
    ),
}


def _length_in_words(columns: Schema, length: float) -> str:
    """Return a length of time, which is in the unit of the rows' times, such as "14 days"."""
    if columns.dated or columns.durations:
        return amount(length / DAY if columns.dated else length, DAYS)
    return escaped(f"{length:,.6g} on the axis of {columns.time}")


def _periods(target: Target) -> list[float]:
    """Return the model's periods in the unit of the rows' times, shortest first."""
    return sorted(x * target.fitted.scaling.spreads[0] for x in periods_of(target.fitted))


def close_up(record: PlaceRecord, horizon: Any) -> PlaceRecord | None:
    """Return the end of a record that is too long to draw in full, or None if it is not.

    That is where the place's readings end, unless there is a `horizon` to forecast to.
    """
    span, own_times, periods = (
        np.ptp(record.times),
        np.unique(record.reading_times),
        _periods(record.target),
    )
    if len(own_times) <= _MOST_TIMES and not (periods and span > _MOST_CYCLES * periods[0]):
        return None
    step = record.target.fitted.sampling_design.step.length
    length = _CLOSE_UP_STEPS * step
    if periods:
        limits = 2 * periods[0], _CLOSE_UP_CYCLES * periods[0]
        length = float(np.clip(_SEASONAL_CLOSE_UP_STEPS * step, *limits))
    times = own_times if horizon is None and len(own_times) > 1 else record.times
    # A record that ends with a few stragglers still gets some readings in its close-up.
    start = min(times[-1] - min(length, span / 3), times[-_LEAST_CLOSE_UP_TIMES:][0])
    return record.between(start, times[-1])


def _block_length(target: Target, span: float) -> float:
    """Return a round length of time that averages out the seasons which are too short to see."""
    step = target.fitted.sampling_design.step.length
    if span <= _FEW_STEPS * step:
        return step
    unseen = [period for period in _periods(target) if span > _MOST_CYCLES * period]
    least = max(span / _MOST_BLOCKS, _LEAST_STEPS_IN_A_BLOCK * step, *unseen)
    lengths = max(unseen, default=step) * _MULTIPLES
    if target.columns.dated and not unseen and least <= _DATED_BLOCKS[-1]:
        lengths = _DATED_BLOCKS
    return float(lengths[lengths >= least * (1 - 1e-9)][0])


def draw_block_averages(ax: Axes, record: PlaceRecord, end: PlaceRecord | None = None) -> None:
    """Draw the mean and the spread of a record's readings in each block of time.

    :param end: the part of the record that another panel draws in full. It is shaded.
    """
    target, columns = record.target, record.target.columns
    rows = target.fitted.rows.where(record.readings)
    times, step = rows.inputs[:, 0], target.fitted.sampling_design.step.length
    length = _block_length(target, np.ptp(times))
    # The edges lie between steps, so that months of unequal lengths each stay in their own block.
    blocks = ((times - times.min() + step / 2) / length).astype(int)
    readings = pd.DataFrame({"time": times, "value": rows.values}).groupby(blocks)
    # Among unrelated places, the extremes would dwarf the changes of the average.
    tail, label = (0.1, "middle 80%") if target.is_scattered else (0.0, "lowest to highest")
    low, high = (readings["value"].quantile(x) for x in (tail, 1 - tail))
    found = readings.mean().assign(low=low, high=high)
    found = found.reindex(range(blocks.max() + 1))  # An empty block breaks the line.
    middles = columns.times(found["time"].interpolate()).shown()
    style: dict[str, Any] = {"color": "0.75", "lw": 0}
    ax.fill_between(middles, found["low"], found["high"], label=label, **style)
    ax.plot(middles, found["value"], "k.-", lw=0.8, ms=1.5, label="average")
    if end:
        start, stop = columns.times(end.times[[0, -1]]).shown()
        ax.axvspan(start, stop, color="C0", alpha=0.15, lw=0, label="drawn below")
    is_merged = readings["time"].nunique().max() > 1
    words = f"in blocks of {_length_in_words(columns, length)}" if is_merged else "at each time"
    ax.set_title(f"All the readings, {words}", loc="left")
    write_values_in_full(ax)
    ax.set_ylabel(target.label())
    ax.margins(x=0.01)
    label_time(ax, columns)
    legend_above_the_data(ax)


def fitted_seasons(target: Target) -> list[tuple[Target, float]]:
    """Return each season that is in the mean, as its part of the model and its period."""
    return [
        (part, period)
        for part in target.parts
        for period in _periods(part)
        if period_name(period, part.columns) in season_names(part.fitted.model, part.fitted.scaling)
    ]


def _start_of_cycle(columns: Schema, period: float, last: float) -> float:
    """Return the time at which the last whole cycle before the time `last` starts."""
    cycle = _CYCLES.get(period_name(period, columns)) if columns.dated else None
    if cycle is None:
        return last - period if columns.dated else (last // period - 1) * period
    time = columns.times(last - period).shown()
    wall = time.tz_localize(None).to_period(cycle.start).to_timestamp()
    return float(
        seconds_of(wall.tz_localize(time.tz, ambiguous=[True], nonexistent="shift_forward"))[0]
    )


def draw_season(ax: Axes, target: Target, period: float, record: PlaceRecord) -> None:
    """Draw the last whole cycle of a season with its 95% band, at a record's place."""
    columns, step = target.columns, target.fitted.sampling_design.step.length
    name, start = period_name(period, columns), _start_of_cycle(columns, period, record.times[-1])
    # Between two steps, the highest harmonics would draw ripples that no reading shows.
    offsets = np.linspace(0, period, 1 + min(round(period / step), _MOST_POINTS_IN_A_CYCLE))
    inputs = np.tile(record.row[: len(columns.inputs)], (len(offsets), 1))
    inputs[:, 0] = start + offsets
    season, times = target.fitted.effect(name, columns.frame(inputs)), columns.times(inputs[:, 0])
    if cycle := _CYCLES.get(name) if columns.dated else None:
        x, title = times.shown(), f"{cycle.title} season"
        ax.xaxis.set_major_locator(cycle.locator(x.tz))
        ax.xaxis.set_major_formatter(matplotlib.dates.DateFormatter(cycle.label, x.tz))
    else:
        x, title = offsets / (DAY if columns.dated else 1), f"Season of period {name}"
        ax.set_xlabel(
            "days into the cycle" if columns.dated else escaped(f"{columns.time} modulo {name}")
        )
    ax.fill_between(x, season["lower"], season["upper"], alpha=0.3, lw=0)
    ax.plot(x, season["mean"], lw=1.3)
    ax.axhline(0, color="0.6", lw=0.7, zorder=0)
    ax.set_title(title, loc="left")
    ax.set_ylabel(f"effect on {target.label(latent=True)}")
    ax.margins(x=0)
