"""One figure of the leave-one-out residuals: their quantiles, their times and their places."""

from typing import Any

import numpy as np
import scipy.special
from matplotlib.axes import Axes

from tfp_stgp.tables.data.design import Design, unwrapped

from .axes import POINTS, Z95, label_map, label_time, panels
from .targets import Target

_MOST_MARKS, _TAIL = 20_000, 200
_LABEL = "z, each row left out"


def _draw_quantiles(ax: Axes, z: np.ndarray) -> None:
    """Draw the residuals z [N] against normal quantiles. Only the middle ones are thinned."""
    ranks = np.arange(len(z))
    even = np.linspace(0, len(z) - 1, POINTS).astype(int)
    ranks = np.unique([*ranks[:_TAIL], *even, *ranks[-_TAIL:]])
    normal = scipy.special.ndtri((ranks + 0.5) / len(z))
    ax.axline((0, 0), slope=1, color="0.6", lw=0.8)
    ax.plot(normal, np.sort(z)[ranks], ".", ms=3)
    ax.set(xlabel="standard normal quantile", ylabel=_LABEL)
    ax.set_title(f"{np.mean(np.abs(z) < Z95):.1%} inside the 95% interval", loc="left")


def _draw_against(ax: Axes, x: Any, z: np.ndarray) -> None:
    """Draw the residuals z [N] against x, with the bounds that should hold 95% of them."""
    some = np.random.default_rng(0).permutation(len(z))[:_MOST_MARKS]
    shown = np.union1d(some, np.argsort(-np.abs(z))[:_TAIL])  # The worst are never thinned away.
    ax.plot(x[shown], z[shown], ".", ms=3 if len(z) < 2000 else 1, rasterized=True)
    for bound in (-Z95, Z95):
        ax.axhline(bound, color="0.3", lw=0.7, ls="--")
    ax.set_ylabel(_LABEL)


def _draw_places(ax: Axes, design: Design, z: np.ndarray) -> None:
    """Map the residuals z [N]. A place's colour is its mean z, and its area its mean z²."""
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


def residuals(model: Any, *, target: str | None = None, axes: Any = None) -> np.ndarray:
    """Draw `TableModel.residuals` against normal quantiles, against time, and on the map.

    For a model without time, the second panel has them against their predictions.

    :param model: a `TableModel`, or a Markov or Vecchia model with one output.
    :param target: the name of one of several targets. By default, the first.
    :param axes: three, or two if the places make no map, or an empty figure. By default, a new one.
    :returns: the axes, as a flat array.
    """
    chosen = Target.of(model, target)
    design, columns, mapped = chosen.design, chosen.columns, len(chosen.columns.space) > 1
    left_out = chosen.fitted.residuals()[chosen.is_own]
    z, second = left_out["z"].to_numpy(), "time" if columns.has_time else "predictions"
    axes = panels(axes, ["quantiles", second, "map"] if mapped else ["quantiles", second])
    _draw_quantiles(axes[0], z)
    if columns.has_time:
        _draw_against(axes[1], columns.times(design.inputs[:, 0]).shown(), z)
        label_time(axes[1], columns)
    else:
        _draw_against(axes[1], left_out["mean"].to_numpy(), z)
        axes[1].set_xlabel(f"predicted {chosen.label()}")
    if columns.targets:
        axes[1].set_title(chosen.label(), loc="left")
    if mapped:
        _draw_places(axes[2], design, z)
    return np.asarray(axes)
