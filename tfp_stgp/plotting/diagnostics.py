"""Pictures of the fit itself: its kernel, its loss and its calibration."""

from typing import Any

import gpflow
import matplotlib.ticker
import numpy as np
from matplotlib.axes import Axes

from tfp_stgp.foundations.wording import counted, rounded
from tfp_stgp.tables.data.schema import TARGET
from tfp_stgp.tables.report.quantities import term_name, terms_of
from tfp_stgp.tables.report.scoring import Scores
from tfp_stgp.training import History

from .axes import POINTS, draw_band, escaped, given_or_new
from .targets import Target


def kernel(
    model: Any, over: str = "time", *, target: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the learned covariance and its terms, against the lag in time or the distance.

    Of a hurdle it draws the size. Give the model's `presence` for the other part.

    :param model: a `TableModel`, or a Markov or Vecchia model with one output.
    :param over: "time" or "space". A model without time is always drawn over space.
    :param target: the name of one of several targets. By default, the first.
    :param ax: Matplotlib axes to draw on. By default, new ones.
    """
    chosen = Target.of(model, target).parts[-1]
    columns, X, whole = (
        chosen.columns,
        chosen.fitted.model.data[0].numpy(),
        chosen.fitted.model.kernel,
    )
    if columns.targets:
        X = X[X[:, chosen.scaling.target_column] == chosen.code]
    over = "space" if over == "time" and not columns.has_time else over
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
        return np.ravel(term(rows, rows[:1])) * chosen.scaling.spread**2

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
    ax.set_xlabel(escaped(label))
    ax.set_ylabel(f"covariance of {chosen.label(latent=True, squared=True)}")
    ax.margins(x=0)
    ax.legend(fontsize="small")
    return ax


def training(history: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the loss at each step of a fit, from a `History` or a `TableModel`.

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


def _ranks_and_title(scores: Scores, target: str | None) -> tuple[np.ndarray, str]:
    """Return the ranks of one target's held-out values, and a title with their RMSE."""
    rows = scores.predictions
    if scores.by_target is None:
        if target is not None and target not in rows:
            raise ValueError(f"The scores are not of {target!r}. Leave out `target`.")
        return rows["rank"].to_numpy(), f"RMSE {rounded(scores.rmse)}"
    errors = scores.by_target["rmse"]
    name = errors.index[0] if target is None else target
    if name not in errors.index:
        raise ValueError(f"`target` must be one of {tuple(errors.index)}, but it is {target!r}.")
    return rows["rank"][rows[TARGET] == name].to_numpy(), f"{name}, RMSE {rounded(errors[name])}"


def calibration(scores: Scores, *, target: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw how often held-out values fell inside their intervals, against the intervals' level.

    :param scores: what `TableModel.evaluate` returned.
    :param target: the name of one of several targets. By default, the first.
    :param ax: Matplotlib axes to draw on. By default, new ones.
    """
    if not isinstance(scores, Scores):
        raise TypeError("`scores` must be what TableModel.evaluate returned.")
    ranks, title = _ranks_and_title(scores, target)
    ax, levels = given_or_new(ax), np.linspace(0, 100, 101)
    needed = 100 * np.sort(np.abs(2 * ranks - 1))
    inside = 100 * np.searchsorted(needed, levels, "right") / len(ranks)
    variance = levels * (100 - levels) / len(ranks)
    label = "calibrated, if rows are independent"
    draw_band(ax, levels, levels, variance, color="0.85", label=label)
    ax.plot([0, 100], [0, 100], color="0.5", lw=0.8)
    ax.plot(levels, inside, label=counted(len(ranks), "held-out row"))
    ax.set(xlabel="level of the interval, %", ylabel="values inside it, %")
    ax.set(xlim=(0, 100), ylim=(0, 100), title=escaped(title))
    ax.legend(fontsize="small")
    return ax
