"""The picture of each covariate's effect on the target."""

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from tfp_stgp.files.reading.options import listed
from tfp_stgp.tables.report.covariates import CovariateEffect, covariate_effect

from .axes import POINTS, Z95, draw_band, escaped, panels
from .targets import Target

_MOST_LABELS, _MOST_TICKS = 25, 500


def _draw_curve(ax: Axes, effect: CovariateEffect, fitted_values: np.ndarray) -> None:
    """Draw a numeric covariate's effect with its band, and a rug of its fitted values."""
    draw_band(ax, effect.values, effect.estimate, effect.std**2, alpha=0.3)
    ax.plot(effect.values, effect.estimate)
    ticks = np.quantile(fitted_values, np.linspace(0, 1, min(len(fitted_values), _MOST_TICKS)))
    style: dict[str, Any] = {"color": "k", "alpha": 0.2, "transform": ax.get_xaxis_transform()}
    ax.plot(ticks, np.full(len(ticks), 0.02), "|", **style)


def _draw_groups(ax: Axes, effect: CovariateEffect) -> None:
    """Draw each group's effect with its interval. Groups that are too many to name are ranked."""
    count = len(effect.values)
    few = count <= _MOST_LABELS
    labels, estimate, std = (x if few else x[np.argsort(effect.estimate)] for x in effect)
    style: dict[str, Any] = {"ms": 5} if few else {"ms": 2, "elinewidth": 0.4}
    ax.errorbar(1 + np.arange(count), estimate, Z95 * std, fmt="o", **style)
    ax.set_xlim(0.4, count + 0.6)
    if few:
        upright = sum(map(len, labels)) > 30
        ax.set_xticks(1 + np.arange(count), list(map(escaped, labels)), rotation=90 * upright)
    else:
        ax.set_xlabel(f"{ax.get_xlabel()}, ranked")


def _draw_effect(ax: Axes, target: Target, name: str) -> None:
    fitted, columns = target.fitted, target.columns
    X = fitted.model.data[0].numpy()
    if columns.targets:
        X = X[target.is_own]
    mean = fitted.model.mean_function
    effect = covariate_effect(mean, fitted.scaling, X, name, POINTS, target.code)
    ax.set(xlabel=escaped(name), ylabel=f"effect on {target.label(latent=True)}")
    if name in columns.covariates:
        _draw_curve(ax, effect, target.among(fitted.data)[name].to_numpy())
    else:
        _draw_groups(ax, effect)
    ax.axhline(0, color="0.6", lw=0.7, zorder=0)


def effects(
    model: Any, covariates: Any = None, *, target: str | None = None, axes: Any = None
) -> np.ndarray:
    """Draw each covariate's effect with its 95% band, relative to an average row or group.

    A hurdle has each covariate twice: first for presence, and then for size.

    :param model: a `TableModel`. Effects are in its target's units, or on the scale of its link.
    :param covariates: the names of those to draw. By default, all of them.
    :param target: the name of one of several targets. By default, the first.
    :param axes: one for each covariate, or an empty figure. By default, a new figure.
    :returns: the axes, as a flat array.
    :raises ValueError: if the model has estimated no such effect, or the axes do not match.
    """
    chosen = Target.of(model, target)
    fitted, columns = chosen.fitted, chosen.columns
    mean = fitted.model.mean_function
    known = [*columns.covariates, *dict(columns.groups)]
    if not known or getattr(mean, "root", None) is None:
        raise ValueError(
            "The model has no effects with errors to draw. Fit it with `covariates` or `smooth`, "
            "and with the default mean."
        )
    names = listed(covariates) or known
    if unknown := [name for name in names if name not in known]:
        raise ValueError(f"The model has no covariate {unknown[0]!r}. It has {known}.")
    pairs = list(itertools.product(chosen.parts, names))
    axes = panels(axes, [name for _, name in pairs])
    for ax, (part, name) in zip(axes, pairs, strict=True):
        _draw_effect(ax, part, name)
    return np.asarray(axes)
