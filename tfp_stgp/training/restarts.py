"""Fitting from several starting points."""

from collections.abc import Callable
from typing import Any, NamedTuple

from tfp_stgp.foundations.conversion import require_count

from .fitting import fit
from .history import History


class Best(NamedTuple):
    """The result of `fit_best`."""

    model: Any
    history: History
    losses: list[float]  # the final loss of every start, by seed


def fit_best(build: Callable[[int], Any], restarts: int = 5, **options: Any) -> Best:
    """Fit a model from several starts with `stgp.fit`, and keep the one of lowest loss.

    :param build: a function from a seed to a model. It must make a new kernel and likelihood each
        time.
    :param restarts: how many seeds to try, from 0.
    :param options: keyword arguments for `stgp.fit`.
    :returns: the best `model`, its `history`, and the final `losses` of all the starts.
    """
    require_count(restarts, "restarts")
    if options.get("optimizer") is not None:
        raise ValueError("fit_best takes no `optimizer`, because one cannot serve several models.")
    best, losses = None, []
    for seed in range(restarts):
        model = build(seed)
        if best is not None and {v.ref() for v in model.trainable_variables} & {
            v.ref() for v in best[0].trainable_variables
        }:
            raise ValueError(
                "`build` must make new parameters each time, or later fits overwrite the best."
            )
        history = fit(model, **options)
        losses.append(history.loss[-1])
        if best is None or losses[-1] < best[1].loss[-1]:
            best = model, history
    assert best is not None
    return Best(*best, losses)
