"""Warning of a fit whose own leave-one-out residuals speak against it."""

from collections.abc import Callable

import numpy as np

from ..reading.options import option, warn
from .options import LINKS
from .predictive import Predictive
from .rows import Columns, Rows

_RANDOM_ROWS, _EXTREME_ROWS = 500, 20
_LEAST_ROWS = 30
_FEW, _THEIR_SHARE = 5, 0.5  # rows, of the squared residuals
_FAR = 5.0  # standard deviations


def _use(name: str) -> str:
    return str(option("likelihood", name))


def _cure(name: str, values: np.ndarray, ranks: np.ndarray) -> str:
    if name == "poisson":
        return f"Counts that vary more than Poisson's need {_use('negative-binomial')}."
    if name != "gaussian":
        return "Look at `residuals()`, and try another likelihood, period or covariate."
    if values.min() >= 0 and np.median(ranks) < 0.47:  # Most lie a little low, and a few far above.
        whole = np.all(values % 1 == 0)
        name = "negative-binomial" if whole else "lognormal" if values.min() else "tweedie"
        return f"For skewed amounts like these, try {_use(name)}."
    return f"For heavy tails, try {_use('student-t')}."


def check_residuals(
    left_out: Callable[[np.ndarray], Predictive],
    y: np.ndarray,
    rows: Rows,
    columns: Columns,
    name: str,
) -> None:
    """On a sample of the rows, and the most extreme. `y` is their target in the model's units."""
    if len(y) < _LEAST_ROWS or name == "bernoulli" or np.ptp(y) == 0:
        return
    sample = np.random.default_rng(0).permutation(len(y))[:_RANDOM_ROWS]
    extreme = np.setdiff1d(np.argsort(-np.abs(y - np.median(y)))[:_EXTREME_ROWS], sample)
    chosen = np.append(sample, extreme)
    predictive = left_out(chosen)
    ranks = predictive.rank(y[chosen])[: len(sample)]
    std = np.where(predictive.std > 0, predictive.std, np.inf)  # With no trials, y is certain.
    squares = ((y[chosen] - predictive.mean) / std) ** 2
    worst = np.argsort(-squares)[:_FEW]
    worst = worst[squares[worst] > _FAR**2]
    others = np.delete(squares, worst)[: len(sample) - _FEW].mean() * len(y)
    if name not in ("student-t", *LINKS) and squares[worst].sum() > others * _THEIR_SHARE / (
        1 - _THEIR_SHARE
    ):
        row = chosen[worst[0]]
        when = columns.times(rows.inputs[row, 0]).shown().astype(str)[0]
        warn(
            f"{len(worst)} row(s) hold most of the model's error, and so distort its intervals. "
            f"The worst has {rows.values[row]:g} at {when}. If they are wrong, remove them or give "
            f"{_use('student-t')}. If the level changed there, the intervals are too wide."
        )
        return
    for level, slack in ((0.95, 0.04), (0.5, 0.2)):
        inside = np.mean(np.abs(2 * ranks - 1) < level)
        if abs(inside - level) > slack + 3 * np.sqrt(level * (1 - level) / len(ranks)):
            warn(
                f"The model is badly calibrated: its {level:.0%} intervals hold {inside:.0%} of "
                f"the rows, each left out in turn. {_cure(name, rows.values, ranks)}"
            )
            return
