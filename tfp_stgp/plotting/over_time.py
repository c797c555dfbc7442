"""The prediction along time, at one place."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..tables.data.design import Design
from ..tables.model import TableModel
from ..tables.report.quantities import term_name, terms_of
from .axes import POINTS, draw_band, escaped, given_or_new, label_time, target_label

_MOST_MARKS = 20_000


def _thinned(rows: np.ndarray) -> np.ndarray:
    return rows[:: math.ceil(len(rows) / _MOST_MARKS)]


def _line(design: Design, place: Any, horizon: Any) -> tuple[np.ndarray, np.ndarray]:
    """Inputs along the record at one place, and the indices of the fitted rows there."""
    inputs, places, row = design.inputs, design.columns.places, design.station(place)
    here = np.flatnonzero(np.isclose(inputs[:, places], row[places], rtol=1e-9).all(1))
    varying = design.varying()
    if varying and len(here) > 1:  # Only the data say what the covariates were.
        if horizon is not None:
            raise ValueError(f"The future values of {varying} are not known.")
        in_order = here[np.argsort(inputs[here, 0])]
        return inputs[_thinned(in_order)], here
    count = np.clip(2 * len(np.unique(inputs[:, 0])), POINTS, 5 * POINTS)
    line = np.tile(row, (count, 1))
    line[:, 0] = np.linspace(inputs[:, 0].min(), design.end(horizon), count)
    return line, here


def _annotate(ax: Axes, design: Design, line: np.ndarray, label: str) -> Axes:
    columns, last = design.columns, design.end(None)
    if line[-1, 0] > last:
        start, stop = columns.times([last, line[-1, 0]]).shown()
        ax.axvspan(start, stop, color="0.93", zorder=0, label="forecast")
    place = zip(columns.space, line[0, columns.places], strict=True)
    ax.set_title(escaped(", ".join(f"{name} {value:.6g}" for name, value in place)), loc="left")
    label_time(ax, columns)
    ax.set_ylabel(label)
    ax.margins(x=0.01)
    ax.legend(ncols=5, fontsize="small", loc="upper left")
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.13 * (high - low))  # Room for the legend.
    return ax


def series(
    model: Any,
    place: Any = None,
    *,
    horizon: Any = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The data, and the prediction with its band, over time at one place.

    :param model: a `TableModel`, or a Markov or Vecchia model with one output.
    :param place: its coordinates. By default, the station with the most rows.
    :param horizon: how far to forecast, such as "30d". By default, not at all.
    :param level: of the central interval.
    :param ax: Matplotlib axes to draw on. By default, new ones.
    """
    fitted = TableModel.around(model)
    design = fitted.sampling_design
    line, here = _line(design, place, horizon)
    predicted, ax = fitted.predict_at_inputs(line, level), given_or_new(ax)
    times, label = design.columns.times(line[:, 0]).shown(), f"{100 * level:g}% interval"
    ax.fill_between(times, predicted["lower"], predicted["upper"], alpha=0.3, lw=0, label=label)
    ax.plot(times, predicted["mean"], lw=1, label="mean")
    if len(here):
        inputs, values = fitted.rows.where(_thinned(here))
        times = design.columns.times(inputs[:, 0]).shown()
        ax.plot(times, values, "k.", ms=3 if len(values) < 300 else 1, label="data")
    return _annotate(ax, design, line, target_label(fitted))


def components(
    model: Any, place: Any = None, *, horizon: Any = None, ax: Axes | None = None
) -> Axes:
    """Each term of the kernel over time with its 95% band, apart from the mean function.

    :param model: a `TableModel`, or a Markov or Vecchia model with one output.
    :param place: its coordinates. By default, the station with the most rows.
    :param horizon: how far to forecast, such as "30d". By default, not at all.
    :param ax: Matplotlib axes to draw on. By default, new ones.
    """
    fitted = TableModel.around(model)
    design, spread = fitted.sampling_design, fitted.scaling.spread
    line, ax = _line(design, place, horizon)[0], given_or_new(ax)
    times = design.columns.times(line[:, 0]).shown()
    moments = fitted.model.predict_components(fitted.scaling.inputs(line))
    for index, term in enumerate(terms_of(fitted.model.kernel)):
        mean, variance = map(np.ravel, moments[index])
        draw_band(ax, times, spread * mean, spread**2 * variance, color=f"C{index}", alpha=0.2)
        ax.plot(times, spread * mean, color=f"C{index}", lw=1, label=term_name(term))
    return _annotate(ax, design, line, target_label(fitted, latent=True))
