"""What the pictures share: axes, labels and bands."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..tables.model import TableModel
from ..tables.predictive import family
from ..tables.summary import LINKS

POINTS = 600  # on a smooth curve
Z95 = 1.959964


def given_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot  # It chooses a backend, which a caller with axes does not need.

    return matplotlib.pyplot.subplots(layout="constrained")[1]


def escaped(text: str) -> str:
    """Matplotlib would set what lies between two dollar signs as mathematics."""
    return text.replace("$", r"\$")


def target_label(fitted: TableModel, latent: bool = False) -> str:
    link = LINKS.get(family(fitted.model.likelihood)) if latent else None
    unit = f"{link} scale" if link else fitted.units
    return escaped(fitted.scaling.columns.target + (f", {unit}" if unit else ""))


def draw_band(ax: Axes, x: Any, mean: Any, variance: Any, **style: Any) -> None:
    """The central 95% of a Gaussian."""
    mean, reach = np.ravel(mean), Z95 * np.sqrt(np.ravel(variance))
    ax.fill_between(x, mean - reach, mean + reach, lw=0, **style)
