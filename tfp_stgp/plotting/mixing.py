"""The picture of a mixing model's spatial bases and of the time series that multiply them."""

from collections.abc import Sequence
from typing import Any

import matplotlib.dates
import numpy as np
from matplotlib.axes import Axes

from tfp_stgp.inference.data.timeline import distinct_places
from tfp_stgp.models import InfiniteLMM

from .axes import draw_band


def modes(
    model: InfiniteLMM,
    *,
    principal: bool = True,
    dates: Any = None,
    names: Sequence[str] = ("x1", "x2"),
    axes: Any = None,
) -> Any:
    """Draw a row for each of the J latent processes: its basis, that basis's std, and its series.

    :param model: an `InfiniteLMM`.
    :param principal: as for its `predict_latents`.
    :param dates: one for each distinct time of the data, in order, to label the series with.
    :param names: of the coordinates.
    :param axes: [J, 3] Matplotlib axes to draw on. By default, new ones.
    """
    X, Y = (x.numpy() for x in model.data)
    X = X[~np.isnan(Y[:, 0])]
    times, places = np.unique(X[:, :1], axis=0), distinct_places(X, range(1, X.shape[1]))[0][:, 1:]
    if places.shape[1] > 2:
        raise ValueError("Bases can be drawn over one or two columns of space. Use predict_bases.")
    bases, basis_variances = map(np.transpose, model.predict_bases(principal=principal))
    series, series_variances = map(np.transpose, model.predict_latents(principal=principal))
    count, when = len(bases), times[:, 0] if dates is None else dates
    if axes is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=(13, 0.5 + 2 * count), layout="constrained")
        axes = figure.subplots(count, 3, squeeze=False, sharex="col")

    def draw_basis(ax: Axes, values: np.ndarray, title: str, **style: Any) -> None:
        if places.shape[1] == 1:
            ax.plot(places[:, 0], values)
        else:
            (x, y), size = places.T, np.clip(3e4 / len(places), 1, 40)
            dots = ax.scatter(x, y, c=values, s=size, marker="s", lw=0, **style)
            ax.figure.colorbar(dots, ax=ax, pad=0.01)
        ax.set(title=title, xlabel=names[0], ylabel=names[1] if places.shape[1] > 1 else "h")

    for j, (left, middle, right) in enumerate(np.reshape(axes, (count, 3))):
        limit = np.abs(bases[j]).max()
        draw_basis(left, bases[j], f"basis {j + 1}", cmap="RdBu_r", vmin=-limit, vmax=limit)
        draw_basis(middle, np.sqrt(basis_variances[j]), f"basis {j + 1}, std")
        draw_band(right, when, series[j], series_variances[j], alpha=0.3)
        right.plot(when, series[j], lw=1)
        if dates is not None:
            locator = matplotlib.dates.AutoDateLocator(maxticks=7)
            right.xaxis.set_major_locator(locator)
            right.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))
        right.set(title=f"series {j + 1}, with its 95% band", xlabel="time", ylabel="x")
    return axes
