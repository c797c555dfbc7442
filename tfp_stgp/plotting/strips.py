"""Horizontal strips of one set of axes, in which curves of different sizes each have a scale."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Affine2D, Transform

from .axes import escaped

_FILLED = 0.68  # the share of a strip that its curve takes. The name stands above it.
_MARGIN = 0.06


def divide_into_strips(ax: Axes, ranges: dict[str, tuple[float, float]]) -> list[Transform]:
    """Divide the axes into a named strip for each range of values, from the top down.

    :returns: for each, the transform with which values are drawn in it, at its own scale.
    """
    transforms, ticks = list[Transform](), dict[float, str]()
    for index, (name, (low, high)) in enumerate(ranges.items()):
        low, high = min(low, 0), max(high, 0)
        scale, floor = _FILLED / (high - low or 1), len(ranges) - 1 - index
        zero = floor + _MARGIN - scale * low
        transforms.append(Affine2D().scale(1, scale).translate(0, zero) + ax.transData)
        values = np.asarray(MaxNLocator(3, steps=[1, 2, 5]).tick_values(low, high))
        ticks |= {zero + scale * x: f"{x + 0:g}" for x in values if low <= x <= high}
        ax.axhline(floor, color="0.8", lw=0.6)
        where = {"transform": ax.get_yaxis_transform(), "va": "top", "fontsize": "small"}
        ax.text(0.005, floor + 0.97, escaped(name), **where)  # type: ignore[arg-type]
    ax.set_yticks(list(ticks), list(ticks.values()), fontsize="x-small")
    ax.set_ylim(0, len(ranges))
    return transforms
