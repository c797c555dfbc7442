"""Pictures of the fit itself: its kernel, its loss and its calibration."""

from typing import Any

import gpflow
import matplotlib.ticker
import numpy as np
from matplotlib.axes import Axes

from ..tables.model import TableModel
from ..tables.report.quantities import term_name, terms_of
from ..tables.report.scoring import Scores
from ..tables.report.summary import rounded
from ..training import History
from .axes import POINTS, draw_band, escaped, given_or_new, target_label


def kernel(model: Any, over: str = "time", *, ax: Axes | None = None) -> Axes:
    """The learned covariance and its terms, against the lag in "time" or distance in "space".

    :param model: a `TableModel`, or a Markov or Vecchia model with one output.
    :param over: "time" or "space".
    :param ax: Matplotlib axes to draw on. By default, new ones.
    """
    fitted = TableModel.around(model)
    columns, X, whole = fitted.scaling.columns, fitted.model.data[0].numpy(), fitted.model.kernel
    if over == "time":
        axis, label = 0, "lag, days" if columns.dated else f"lag in {columns.time}"
    elif over != "space" or not columns.space:
        raise ValueError(f"`over` must be 'time', or 'space' if there are places, not {over!r}.")
    elif columns.degrees:
        axis, label = 2, "distance to the east, km"
    else:
        axis, label = 1, f"distance in {columns.space[0]}"

    def covariances(term: Any, lags: np.ndarray) -> np.ndarray:
        rows = (X[:1] + np.outer(lags, np.eye(X.shape[1])[axis])).astype(gpflow.default_float())
        return np.ravel(term(rows, rows[:1])) * fitted.scaling.spread**2

    # Draw as far as the covariance stays above 2% of the variance.
    lags = np.linspace(0, np.ptp(X[:, axis]) or 1, 20 * POINTS)
    sizes = np.abs(covariances(whole, lags))
    faded = np.flatnonzero(sizes >= 0.02 * sizes[0])[-1] + 1
    lags = np.linspace(0, lags.take(faded, mode="clip"), 3 * POINTS)
    ax, terms = given_or_new(ax), terms_of(whole)
    if len(terms) > 1:
        for term in terms:
            ax.plot(lags, covariances(term, lags), lw=1, label=term_name(term))
    ax.plot(lags, covariances(whole, lags), "k:" if len(terms) > 1 else "k-", lw=1.5, label="total")
    power = "²" if fitted.units and not fitted.family.link else ""
    ax.set_xlabel(escaped(label))
    ax.set_ylabel(f"covariance of {target_label(fitted, latent=True)}{power}")
    ax.margins(x=0)
    ax.legend(fontsize="small")
    return ax


def training(history: Any, *, ax: Axes | None = None) -> Axes:
    """The loss at each step, from a `History` or a `TableModel`.

    :param history: what `stgp.fit` or `stgp.fit_table` returned.
    :param ax: Matplotlib axes to draw on. By default, new ones.
    """
    history = getattr(history, "history", history)
    if not isinstance(history, History):
        raise TypeError("`history` must be what stgp.fit or stgp.fit_table returned.")
    ax = given_or_new(ax)
    lines = ax.plot(history.loss, marker=".", label="training")
    ax.set(xlabel="step", ylabel="training loss, nats")
    ax.xaxis.set_major_locator(matplotlib.ticker.MaxNLocator(integer=True))
    if history.val_loss:
        right = ax.twinx()
        lines += right.plot(history.val_loss, color="C1", marker=".", label="validation")
        right.set_ylabel("validation loss, nats per row")
        ax.legend(handles=lines)
    return ax


def calibration(scores: Scores, *, ax: Axes | None = None) -> Axes:
    """How often held-out values fell in their intervals, from `TableModel.evaluate`.

    :param scores: what `TableModel.evaluate` returned.
    :param ax: Matplotlib axes to draw on. By default, new ones.
    """
    if not isinstance(scores, Scores):
        raise TypeError("`scores` must be what TableModel.evaluate returned.")
    ax, levels = given_or_new(ax), np.linspace(0, 100, 101)
    needed = 100 * np.sort(np.abs(2 * scores.predictions["rank"].to_numpy() - 1))
    inside = 100 * np.searchsorted(needed, levels, "right") / scores.rows
    variance = levels * (100 - levels) / scores.rows
    label = "calibrated, if rows are independent"
    draw_band(ax, levels, levels, variance, color="0.85", label=label)
    ax.plot([0, 100], [0, 100], color="0.5", lw=0.8)
    ax.plot(levels, inside, label=f"{scores.rows:,} held-out rows")
    ax.set(xlabel="level of the interval, %", ylabel="values inside it, %")
    ax.set(xlim=(0, 100), ylim=(0, 100), title=f"RMSE {rounded(scores.rmse)}")
    ax.legend(fontsize="small")
    return ax
