"""Pictures of a fitted model. Each function draws on `ax`, or on new axes, and returns them.

`model` is a `TableModel`, or a Markov model with one output.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import gpflow
import matplotlib.dates
import matplotlib.ticker
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .models import InfiniteLMM
from .tables.model import TableModel
from .tables.predictive import family
from .tables.scoring import Scores
from .tables.summary import LINKS, figure, term_name, terms_of
from .training import History

__all__ = [
    "calibration",
    "components",
    "kernel",
    "mean_map",
    "modes",
    "overview",
    "series",
    "training",
    "uncertainty_map",
]

_POINTS = 600
_MOST_MARKS = 20_000
_Z95 = 1.959964


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot  # It chooses a backend, which a caller with axes does not need.

    return matplotlib.pyplot.subplots(layout="constrained")[1]


def _plain(text: str) -> str:
    """Matplotlib would set what lies between two dollar signs as mathematics."""
    return text.replace("$", r"\$")


def _label(fitted: TableModel, latent: bool = False) -> str:
    link = LINKS.get(family(fitted.model.likelihood)) if latent else None
    unit = f"{link} scale" if link else fitted.units
    return _plain(fitted._columns.target + (f", {unit}" if unit else ""))


def _time_axis(fitted: TableModel, ax: Axes) -> None:
    columns = fitted._columns
    ax.set_xlabel(_plain(columns.time + (f", {columns.zone}" if columns.zone else "")))
    if columns.dated:
        locator = matplotlib.dates.AutoDateLocator(tz=columns.zone)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator, columns.zone))
    ax.margins(x=0.01)


def _through_time(fitted: TableModel, place: Any, horizon: Any) -> tuple[np.ndarray, np.ndarray]:
    """Inputs along the record at one place, and which fitted rows are there."""
    columns, inputs = fitted._columns, fitted.rows.inputs
    stations, index = fitted._stations()
    row = stations[np.bincount(index).argmax()].copy()
    if place is not None:
        place = [place.get(x) for x in columns.space] if isinstance(place, Mapping) else place
        if np.size(place) != len(columns.space) or not np.isfinite(np.array(place, float)).all():
            raise ValueError(f"`place` must give one number for each of {list(columns.space)}.")
        spread = np.ptp(stations[:, columns.places], axis=0) + 1e-300
        row = stations[
            np.argmin((((stations[:, columns.places] - place) / spread) ** 2).sum(1))
        ].copy()
        row[columns.places] = place
    here = np.isclose(inputs[:, columns.places], row[columns.places], rtol=1e-9).all(1)
    if fitted._varying() and here.sum() > 1:  # Only the data say what the covariates were.
        if horizon is not None:
            raise ValueError(f"The future values of {fitted._varying()} are not known.")
        return inputs[here][np.argsort(inputs[here, 0])][:: -(-here.sum() // _MOST_MARKS)], here
    ends = (
        inputs[:, 0].min(),
        inputs[:, 0].max() if horizon is None else fitted._future(horizon)[-1],
    )
    count = np.clip(2 * len(np.unique(inputs[:, 0])), _POINTS, 5 * _POINTS)
    line = np.tile(row, (count, 1))
    line[:, 0] = np.linspace(*ends, count)
    return line, here


def _finish_series(fitted: TableModel, ax: Axes, line: np.ndarray, latent: bool) -> Axes:
    columns, last = fitted._columns, fitted.rows.inputs[:, 0].max()
    if line[-1, 0] > last:
        ax.axvspan(
            *columns.times([last, line[-1, 0]]).shown(), color="0.93", zorder=0, label="forecast"
        )
    where = (f"{x} {value:.6g}" for x, value in zip(columns.space, line[0, 1:], strict=False))
    ax.set_ylabel(_label(fitted, latent))
    ax.set_title(_plain(", ".join(where)), loc="left")
    _time_axis(fitted, ax)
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
    """The data and the prediction over time, at one place: by default, that with the most rows."""
    fitted = TableModel.around(model)
    line, here = _through_time(fitted, place, horizon)
    found, ax = fitted._results(fitted._predictive(line), level), _axes(ax)
    times = fitted._columns.times(line[:, 0]).shown()
    ax.fill_between(
        times, found["lower"], found["upper"], alpha=0.3, lw=0, label=f"{100 * level:g}% interval"
    )
    ax.plot(times, found["mean"], lw=1, label="mean")
    if here.any():
        seen = fitted.rows.where(np.flatnonzero(here)[:: -(-here.sum() // _MOST_MARKS)])
        size = 3 if len(seen.values) < 300 else 1
        ax.plot(
            fitted._columns.times(seen.inputs[:, 0]).shown(),
            seen.values,
            "k.",
            ms=size,
            label="data",
        )
    return _finish_series(fitted, ax, line, latent=False)


def components(
    model: Any, place: Any = None, *, horizon: Any = None, ax: Axes | None = None
) -> Axes:
    """Each term of the kernel over time with its 95% band, apart from the mean function."""
    fitted = TableModel.around(model)
    line, ax = _through_time(fitted, place, horizon)[0], _axes(ax)
    times, spread = fitted._columns.times(line[:, 0]).shown(), fitted.scaling.spread
    parts = fitted.model.predict_components(fitted.scaling.inputs(line))
    for index, (term, (mean, variance)) in enumerate(
        zip(terms_of(fitted.model.kernel), parts, strict=True)
    ):
        centre, reach = spread * np.ravel(mean), _Z95 * spread * np.sqrt(np.ravel(variance))
        ax.fill_between(times, centre - reach, centre + reach, color=f"C{index}", alpha=0.2, lw=0)
        ax.plot(times, centre, color=f"C{index}", lw=1, label=term_name(term))
    return _finish_series(fitted, ax, line, latent=True)


def _map(fitted: TableModel, grid: pd.DataFrame, what: str, ax: Axes | None) -> Axes:
    ax, columns, side = _axes(ax), fitted._columns, round(len(grid) ** 0.5)
    names = [columns.inputs[i] for i in fitted._plane()]
    x, y, values = (grid[name].to_numpy().reshape(side, side) for name in (*names, what))
    mesh = ax.pcolormesh(
        x, y, values, cmap="RdYlBu_r" if what == "mean" else "viridis", rasterized=True
    )
    bar = ax.inset_axes((1.015, 0, 0.02, 1))
    ax.figure.colorbar(mesh, cax=bar, label=_label(fitted))
    limits, stations = ax.axis(), fitted._stations()[0][:, fitted._plane()]
    marks: list[tuple[np.ndarray, str, dict[str, Any]]] = [
        (
            stations,
            "stations",
            {"marker": "o", "ms": 3 if len(stations) < 500 else 0.5, "mfc": "white"},
        ),
        (fitted.pseudo_points[names].to_numpy(), "pseudo-points", {"marker": "x", "ms": 4}),
    ]
    for points, label, style in marks:
        if len(points):
            across = points[:, 0]
            across = (
                across - 360 * np.round((across - x.mean()) / 360) if columns.degrees else across
            )
            ax.plot(across, points[:, 1], ls="", color="black", mew=0.6, label=label, **style)
    ax.axis(limits)
    ax.legend(
        ncols=2,
        fontsize="small",
        loc="lower right",
        bbox_to_anchor=(1, 1),
        frameon=False,
        borderaxespad=0,
    )
    when = grid[columns.time][:1].astype(str).iloc[0]
    ax.set_title(f"{'Mean' if what == 'mean' else 'Standard deviation'}, {when}", loc="left")
    ax.set(xlabel=_plain(names[0]), ylabel=_plain(names[1]))
    if columns.degrees:
        ax.set(xlabel="longitude, °E", ylabel="latitude, °N")
        ax.xaxis.set_major_formatter(lambda x, _: f"{(x + 180) % 360 - 180:.6g}".replace("-", "−"))
        true = 1 / max(np.cos(np.radians(y.mean())), 0.2)
        if 0.25 < true * np.ptp(y) / np.ptp(x) < 4:  # A thin strip is better stretched.
            ax.set_aspect(true)
    return ax


def mean_map(model: Any, time: Any = None, *, ax: Axes | None = None, **grid: Any) -> Axes:
    """With the stations and pseudo-points. `grid` takes the options of `TableModel.grid`."""
    fitted = TableModel.around(model)
    return _map(fitted, fitted.grid(time, **grid), "mean", ax)


def uncertainty_map(model: Any, time: Any = None, *, ax: Axes | None = None, **grid: Any) -> Axes:
    """As `mean_map`, for the standard deviation of a new observation."""
    fitted = TableModel.around(model)
    return _map(fitted, fitted.grid(time, **grid), "std", ax)


def kernel(model: Any, over: str = "time", *, ax: Axes | None = None) -> Axes:
    """The learned covariance and its terms, against the lag in "time" or distance in "space"."""
    fitted = TableModel.around(model)
    columns, X, whole = fitted._columns, fitted.model.data[0].numpy(), fitted.model.kernel
    if over not in ("time", "space")[: 1 + bool(columns.space)]:
        raise ValueError(f"`over` must be 'time', or 'space' if there are places, not {over!r}.")
    if over == "time":
        axis, label = 0, "lag, days" if columns.dated else f"lag in {columns.time}"
    elif columns.degrees:
        axis, label = 2, "distance to the east, km"
    else:
        axis, label = 1, f"distance in {columns.space[0]}"

    def covariances(term: Any, lags: np.ndarray) -> np.ndarray:
        rows = (X[:1] + np.outer(lags, np.eye(X.shape[1])[axis])).astype(gpflow.default_float())
        return np.ravel(term(rows, rows[:1])) * fitted.scaling.spread**2

    lags = np.linspace(0, np.ptp(X[:, axis]) or 1, 20 * _POINTS)
    sizes = np.abs(covariances(whole, lags))
    lags = np.linspace(
        0, lags[min(np.flatnonzero(sizes >= 0.02 * sizes[0])[-1] + 1, len(lags) - 1)], 3 * _POINTS
    )
    ax, terms = _axes(ax), terms_of(whole)
    for term in terms if len(terms) > 1 else ():
        ax.plot(lags, covariances(term, lags), lw=1, label=term_name(term))
    ax.plot(
        lags,
        covariances(whole, lags),
        "k",
        lw=1.5,
        ls=":" if len(terms) > 1 else "-",
        label="total",
    )
    squared = "²" * bool(fitted.units and family(fitted.model.likelihood) not in LINKS)
    ax.set(xlabel=_plain(label), ylabel=f"covariance of {_label(fitted, latent=True)}{squared}")
    ax.margins(x=0)
    ax.legend(fontsize="small")
    return ax


def training(history: Any, *, ax: Axes | None = None) -> Axes:
    """The loss at each step, from a `History` or a `TableModel`."""
    history = getattr(history, "history", history)
    if not isinstance(history, History):
        raise TypeError("`history` must be what stgp.fit or stgp.fit_table returned.")
    ax = _axes(ax)
    lines = ax.plot(history.loss, marker=".", label="training")
    ax.set(xlabel="step", ylabel="training loss, nats")
    ax.xaxis.set_major_locator(matplotlib.ticker.MaxNLocator(integer=True))
    if history.val_loss:
        other = ax.twinx()
        lines += other.plot(history.val_loss, color="C1", marker=".", label="validation")
        other.set_ylabel("validation loss, nats per row")
        ax.legend(handles=lines)
    return ax


def calibration(scores: Scores, *, ax: Axes | None = None) -> Axes:
    """How often held-out values fell in their intervals, from `TableModel.evaluate`."""
    if not isinstance(scores, Scores):
        raise TypeError("`scores` must be what TableModel.evaluate returned.")
    ax, levels = _axes(ax), np.linspace(0, 1, 101)
    needed = np.sort(np.abs(2 * scores.predictions["rank"].to_numpy() - 1))
    chance = _Z95 * np.sqrt(levels * (1 - levels) / scores.rows)
    ax.fill_between(
        100 * levels,
        100 * (levels - chance),
        100 * (levels + chance),
        color="0.85",
        lw=0,
        label="calibrated, if rows are independent",
    )
    ax.plot([0, 100], [0, 100], color="0.5", lw=0.8)
    ax.plot(
        100 * levels,
        100 * np.searchsorted(needed, levels, "right") / scores.rows,
        label=f"{scores.rows:,} held-out rows",
    )
    ax.set(
        xlabel="level of the interval, %",
        ylabel="values inside it, %",
        xlim=(0, 100),
        ylim=(0, 100),
    )
    ax.set_title(f"RMSE {figure(scores.rmse)}")
    ax.legend(fontsize="small")
    return ax


def overview(model: Any, time: Any = None, place: Any = None, *, horizon: Any = None) -> Figure:
    """A figure of the series, and either both maps or the components.

    With a horizon and no time, the maps are of the end of the forecast.
    """
    fitted = TableModel.around(model)
    mapped = len(fitted._columns.space) > 1
    result = Figure(figsize=(9, 10 if mapped else 6.5), layout="constrained")
    *others, last = result.subplots(3 if mapped else 2, 1)
    if not mapped:
        series(fitted, place, horizon=horizon, ax=others[0])
        components(fitted, place, horizon=horizon, ax=last)
        return result
    grid = fitted.grid(time, horizon=horizon)
    for ax, what in zip(others, ("mean", "std"), strict=True):
        _map(fitted, grid, what, ax)
    series(fitted, place, horizon=horizon, ax=last)
    return result


def modes(
    model: InfiniteLMM,
    *,
    principal: bool = True,
    dates: Any = None,
    names: Sequence[str] = ("x1", "x2"),
    axes: Any = None,
) -> Any:
    """Each basis, its standard deviation and its series, in a row of [J, 3] axes.

    :param dates: one for each distinct time of the data, in order, to label the series with.
    :param names: of the coordinates.
    """
    times, places = (x.numpy() for x in model._keys)
    if places.shape[1] > 2:
        raise ValueError("Bases can be drawn over one or two columns of space. Use predict_bases.")
    bases, series = (
        model.predict_bases(principal=principal),
        model.predict_latents(principal=principal),
    )
    count, when = len(model.time_kernels), times[:, 0] if dates is None else dates
    if axes is None:
        import matplotlib.pyplot

        figure = matplotlib.pyplot.figure(figsize=(13, 0.5 + 2 * count), layout="constrained")
        axes = figure.subplots(count, 3, squeeze=False, sharex="col")
    for j, (left, middle, right) in enumerate(np.reshape(axes, (count, 3))):
        mean, deviation = np.asarray(bases[0][:, j]), np.sqrt(bases[1][:, j])
        limits = {"cmap": "RdBu_r", "vmin": -np.abs(mean).max(), "vmax": np.abs(mean).max()}
        for ax, values, name, style in ((left, mean, "", limits), (middle, deviation, ", std", {})):
            if places.shape[1] == 1:
                ax.plot(places[:, 0], values)
            else:
                dots = ax.scatter(
                    *places.T,
                    c=values,
                    s=np.clip(3e4 / len(places), 1, 40),
                    marker="s",
                    lw=0,
                    **style,
                )
                ax.figure.colorbar(dots, ax=ax, pad=0.01)
            ax.set(
                title=f"basis {j + 1}{name}",
                xlabel=names[0],
                ylabel=names[1] if places.shape[1] > 1 else "h",
            )
        centre, reach = np.asarray(series[0][:, j]), _Z95 * np.sqrt(series[1][:, j])
        right.fill_between(when, centre - reach, centre + reach, alpha=0.3, lw=0)
        right.plot(when, centre, lw=1)
        if dates is not None:
            right.xaxis.set_major_locator(locator := matplotlib.dates.AutoDateLocator(maxticks=7))
            right.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))
        right.set(title=f"series {j + 1}, with its 95% band", xlabel="time", ylabel="x")
    return axes
