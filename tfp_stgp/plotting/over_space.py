"""Maps of the prediction at one time, which show the samples and where the map extrapolates."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, NullFormatter

from tfp_stgp.files.reading.options import listed
from tfp_stgp.foundations.wording import as_written, rounded

from .axes import (
    escaped,
    given_or_new,
    label_map,
    map_aspect,
    map_layout,
    panels,
    write_values_in_full,
)
from .extrapolation import beyond_covariates, far_from_samples
from .targets import Target

_MEDIAN = "q0.5"
_CENTRES = ("mean", _MEDIAN)  # These compare with the readings, and share one colour scale.
_TITLES = {"mean": "Mean", _MEDIAN: "Median", "std": "Standard deviation"}
_COLOURS = {"std": "viridis", "p_above": "magma_r"}
_HATCH = "////"
_LEAST_LOG_RANGE = 10  # Under a log link, values that span this factor get a log scale.
_FEW_SAMPLES = 500
_STRETCHED_SHAPE = 0.3
_LONGEST_TITLE = 50  # characters in one line. Maps that stand side by side break theirs alike.
_MOST_HELD = 2  # inputs whose values a title gives


class Raster(NamedTuple):
    """The cells of one target's map, as `TableModel.grid` gives them, and the lattice they lie on.

    A mask may leave some of the lattice without cells.
    """

    target: Target
    cells: pd.DataFrame
    names: list[str]  # of the columns that are drawn
    x: np.ndarray  # the middle of each column of the lattice
    y: np.ndarray
    positions: tuple[np.ndarray, np.ndarray]  # the row and the column of each of the `cells`
    extrapolated: np.ndarray  # for each of the `cells`

    @classmethod
    def of(cls, target: Target, names: list[str], time: Any, options: dict[str, Any]) -> "Raster":
        """Return the map that `TableModel.grid` gives with those options."""
        columns, design = target.columns, target.fitted.sampling_design
        cells = target.among(target.fitted.grid(time, **options))
        cells = cells.dropna(subset="mean")  # A covariate's raster may have no data there.
        places = cells[list(columns.map_axes)].to_numpy(float)
        (x, column), (y, row) = map(_lattice, places.T)
        far = far_from_samples(design.inputs[:, columns.plane], places, bool(columns.degrees))
        extrapolated = far | beyond_covariates(design, cells)
        return cls(target, cells, names, x, y, (row, column), extrapolated)

    @property
    def shape(self) -> float:
        """The map's height over its width, as it is drawn."""
        aspect = map_aspect(self.target.columns, self.x, self.y)
        if aspect:
            return float(aspect * np.ptp(self.y) / np.ptp(self.x))
        return _STRETCHED_SHAPE if np.ptp(self.y) < np.ptp(self.x) else 1.0

    @property
    def held(self) -> list[str]:
        """The inputs besides time that have one value all over the map."""
        columns = self.target.columns
        others = [*columns.space, *columns.covariates, *dict(columns.groups)]
        names = dict.fromkeys(x for x in others if x not in columns.map_axes)
        return [name for name in names if self.cells[name].nunique() == 1]

    def image(self, values: Any) -> np.ndarray:
        """Return a value for each of the `cells` as [y, x], with NaN outside any mask."""
        image = np.full([len(self.y), len(self.x)], np.nan)
        image[self.positions] = values
        return image


def _lattice(coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the evenly spaced values on which some coordinates lie, and each one's index.

    A mask of several parts may have left out whole rows or columns between them.
    """
    distinct = np.unique(coordinates)
    step = np.diff(distinct).min() if len(distinct) > 1 else 1.0
    index = np.round((coordinates - distinct[0]) / step).astype(int)
    return np.linspace(distinct[0], distinct[-1], index.max() + 1), index


def _colour_scale(raster: Raster, name: str) -> tuple[Normalize, str]:
    """Return the colour scale of one map, and the ends at which its colour bar needs an arrow.

    Only cells that are not extrapolated set the scale, so the others may pass its ends.
    """
    if name == "p_above":
        return Normalize(0, 1), "neither"
    values, sharing = raster.cells[name].to_numpy(), _CENTRES if name in _CENTRES else [name]
    supported = raster.cells[[x for x in sharing if x in raster.names]].to_numpy()
    if not raster.extrapolated.all():
        supported = supported[~raster.extrapolated]
    low, high = supported.min(), supported.max()
    is_logged = raster.target.fitted.family.link == "log" and 0 < _LEAST_LOG_RANGE * low < high
    ends = ["neither", "min", "max", "both"][(values.min() < low) + 2 * (values.max() > high)]
    return (LogNorm if is_logged else Normalize)(low, high), ends


def _hatch_extrapolated(ax: Axes, raster: Raster) -> list[Patch]:
    """Fade and hatch the cells that are extrapolated, and return the legend's key to them."""
    if not raster.extrapolated.any():
        return []
    # Contours pass through the points that they are given, so each cell is given as four.
    marked = np.pad(np.kron(raster.image(raster.extrapolated) == 1, np.ones([2, 2])), 1)
    (west, east), (south, north) = ax.get_xlim(), ax.get_ylim()
    x, y = (
        low + (high - low) * (np.arange(count) - 0.5) / (count - 2)
        for low, high, count in ((west, east, marked.shape[1]), (south, north, marked.shape[0]))
    )
    veil = ax.contourf(x, y, marked, [0.5, 1.5], colors=[(1, 1, 1, 0.6)], hatches=[_HATCH])
    veil.set(edgecolor="0.55", linewidth=0)
    return [Patch(facecolor="white", edgecolor="0.55", hatch=_HATCH, label="extrapolated")]


def _mark_samples(ax: Axes, raster: Raster, colours: dict[str, Any] | None) -> None:
    """Draw the fitted places, and any pseudo-points. `colours` fills samples by their values."""
    target, columns = raster.target, raster.target.columns

    def on_map(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        across, up = places.T
        turns = np.round((across - raster.x.mean()) / 360) if columns.degrees else 0
        return across - 360 * turns, up

    def mark(places: np.ndarray, label: str, **style: Any) -> None:
        if len(places):
            ax.plot(*on_map(places), ls="", color="black", mew=0.6, label=label, **style)

    stations, index = target.fitted.sampling_design.stations
    places, is_sampled = stations[:, columns.plane], np.bincount(index, target.is_own) > 0
    label = "stations" if columns.has_time and not target.is_scattered else "samples"
    size = min(4, 60 / len(places) ** 0.5)  # Together, the dots hide a small share of the map.
    if len(places) >= _FEW_SAMPLES:
        mark(places[is_sampled], label, marker="o", ms=min(size, 2), mec="none", rasterized=True)
    elif colours:
        inputs, values, _ = target.rows
        rim: dict[str, Any] = {"edgecolors": "black", "linewidths": size / 8, "zorder": 2}
        across, up = on_map(inputs[:, columns.plane])
        ax.scatter(across, up, size**2, values, label=label, **rim, **colours)
    else:
        mark(places[is_sampled], label, marker="o", ms=0.8 * size, mfc="white")
    mark(places[~is_sampled], "other targets", marker="+", ms=size)
    pseudo_points = target.fitted.pseudo_points[list(columns.map_axes)].to_numpy()
    mark(pseudo_points, "pseudo-points", marker="x", ms=4)


def _in_words(time: pd.Series) -> str:
    """Return the one time in a column as a title gives it, such as "2020-01-31" or "week 9"."""
    if time.dtype.kind in "fi":
        return f"{time.name} {as_written(time.iloc[0])}"
    return str(time.astype(str).iloc[0])


def _title(raster: Raster, name: str, above: float | None) -> str:
    """Return a map's title: what it shows, its time, and the covariates that are held fixed."""
    columns = raster.target.columns
    if name == "p_above":
        title = f"Chance above {above:g}"
    else:
        title = _TITLES.get(name, f"Quantile {name[1:]}")
    first = raster.cells[:1]
    when = [_in_words(first[columns.time])] if columns.has_time else []
    held = {name: first[name].iloc[0] for name in raster.held[:_MOST_HELD]}
    settings = [
        f"{x} {rounded(y)}" if isinstance(y, float) else f"{x} {y}" for x, y in held.items()
    ]
    words = ", ".join([title, *when, *settings])
    if settings and len(", ".join(["Standard deviation", *when, *settings])) > _LONGEST_TITLE:
        words = "\n".join(", ".join(line) for line in ([title, *when], settings))
    return escaped(words)


def draw_map(ax: Axes | None, raster: Raster, name: str, above: float | None = None) -> Axes:
    """Draw one column of the raster's cells, and return the axes."""
    ax, columns = given_or_new(ax), raster.target.columns
    norm, ends = _colour_scale(raster, name)
    colours: dict[str, Any] = {"cmap": _COLOURS.get(name, "RdYlBu_r"), "norm": norm}
    image = raster.image(raster.cells[name])
    mesh = ax.pcolormesh(raster.x, raster.y, image, shading="nearest", rasterized=True, **colours)
    label = "chance" if name == "p_above" else raster.target.label()
    bar = ax.figure.colorbar(mesh, cax=ax.inset_axes((1.02, 0, 0.03, 1)), label=label, extend=ends)
    if isinstance(norm, LogNorm):
        low, high = mesh.get_clim()
        steps = (1, 2, 5) if high < 1e3 * low else (1,)
        bar.set_ticks(LogLocator(subs=steps))
        bar.ax.yaxis.set_major_formatter("{x:,.12g}")
        bar.ax.yaxis.set_minor_formatter(NullFormatter())
    else:
        write_values_in_full(bar.ax)

    limits, keys = ax.axis(), _hatch_extrapolated(ax, raster)
    # A reading compares with the map only at the same time, exposure and covariates.
    is_comparable = not (columns.has_time or columns.exposure or columns.trials or raster.held)
    _mark_samples(ax, raster, colours if is_comparable and name in _CENTRES else None)
    ax.axis(limits)
    handles = [*ax.get_legend_handles_labels()[0], *keys]
    place: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0}
    tight: dict[str, Any] = {"handletextpad": 0.3, "columnspacing": 0.8, "handlelength": 1.3}
    ax.legend(handles=handles, ncols=4, fontsize="small", frameon=False, **place, **tight)
    ax.set_title(_title(raster, name, above), loc="left", pad=20)
    label_map(ax, columns, raster.x, raster.y)
    return ax


def mean_map(
    model: Any, time: Any = None, *, target: str | None = None, ax: Axes | None = None, **grid: Any
) -> Axes:
    """Draw a map of the mean, with the samples and any pseudo-points.

    Cells are hatched where the map extrapolates: far from every sample, or where a covariate is
    well outside its fitted range. Those cells do not set the colour scale.

    :param model: a `TableModel`, or a Markov or Vecchia model with one output.
    :param time: of the map. By default, the last.
    :param target: the name of one of several targets. By default, the first.
    :param ax: Matplotlib axes to draw on. By default, new ones.
    :param grid: the options of `TableModel.grid`.
    """
    return draw_map(ax, Raster.of(Target.of(model, target), ["mean"], time, grid), "mean")


def median_map(
    model: Any, time: Any = None, *, target: str | None = None, ax: Axes | None = None, **grid: Any
) -> Axes:
    """Draw a map of the median of a new observation, as `mean_map` draws the mean.

    Under a log link the mean grows with the uncertainty, and the median does not.

    :param model: a `TableModel`, or a Markov or Vecchia model with one output.
    :param time: of the map. By default, the last.
    :param target: the name of one of several targets. By default, the first.
    :param ax: Matplotlib axes to draw on. By default, new ones.
    :param grid: the options of `TableModel.grid`.
    """
    raster = Raster.of(Target.of(model, target), [_MEDIAN], time, grid | {"quantiles": [0.5]})
    return draw_map(ax, raster, _MEDIAN)


def uncertainty_map(
    model: Any, time: Any = None, *, target: str | None = None, ax: Axes | None = None, **grid: Any
) -> Axes:
    """Draw a map of the standard deviation of a new observation, as `mean_map` draws the mean.

    :param model: a `TableModel`, or a Markov or Vecchia model with one output.
    :param time: of the map. By default, the last.
    :param target: the name of one of several targets. By default, the first.
    :param ax: Matplotlib axes to draw on. By default, new ones.
    :param grid: the options of `TableModel.grid`.
    """
    return draw_map(ax, Raster.of(Target.of(model, target), ["std"], time, grid), "std")


def usual_maps(target: Target, time: Any, options: dict[str, Any]) -> Raster:
    """Return the raster of `maps`: the mean, the std, and any median, quantiles or chance."""
    is_skewed = target.fitted.family.link == "log" and not target.fitted.family.is_discrete
    if is_skewed:
        options = options | {"quantiles": [0.5, *listed(options.get("quantiles"))]}
    raster = Raster.of(target, [], time, options)
    asked = list(raster.cells.loc[:, "upper":])[1:]  # These are the quantiles and the chance.
    names = ["mean", _MEDIAN, "std"] if _MEDIAN in asked else ["mean", "std"]
    return raster._replace(names=names + [name for name in asked if name != _MEDIAN])


def maps(
    model: Any, time: Any = None, *, target: str | None = None, axes: Any = None, **grid: Any
) -> np.ndarray:
    """Draw maps of the mean and the standard deviation side by side, as `mean_map` does.

    Skewed amounts get a map of the median too. So does each of `quantiles`, and the chance of a
    value `above` a limit.

    :param model: a `TableModel`, or a Markov or Vecchia model with one output.
    :param time: of the maps. By default, the last.
    :param target: the name of one of several targets. By default, the first.
    :param axes: one for each map, or an empty figure. By default, a new figure.
    :param grid: the options of `TableModel.grid`.
    :returns: the axes, as a flat array.
    """
    raster = usual_maps(Target.of(model, target), time, grid)
    axes = panels(axes, raster.names, *map_layout(len(raster.names), raster.shape))
    for ax, name in zip(axes, raster.names, strict=True):
        draw_map(ax, raster, name, grid.get("above"))
    return np.asarray(axes)
