"""The warnings after a fit whose leave-one-out residuals show outliers or bad calibration."""

from typing import Any

import gpflow
import numpy as np

from tfp_stgp.files.reading.options import option, warn
from tfp_stgp.files.reading.table import Table
from tfp_stgp.foundations.wording import counted
from tfp_stgp.inference.averaging.panel import Panel

from ..data.faults import warn_at_readings
from ..data.observations import Observations
from ..families.censored import Outcomes
from ..predict.stratified_sample import morton_keys
from .summary import times_in_words

_RANDOM_ROWS, _OUTLIERS_CHECKED, _SERIES = 500, 100, 25
_LEAST_ROWS = 30
_FEW_ROWS = 5  # rows, which may hold more of the squared residuals than all the others do
_OUTLYING_Z, _EXTREME_Z = 5.0, 12.0  # standard deviations


def _likely_outliers(fitted: Any, observations: Observations) -> np.ndarray:
    """Return the indices of the rows that differ most from the mean, or from the adjacent rows.

    Leaving out each row of a large table would take longer than the fit. So every row is screened
    in two orders: along time at each place, and across places at each time.
    """
    X, model = observations.X, fitted.model
    mean = np.ravel(model.mean_function(X.astype(gpflow.default_float())))
    residuals = fitted.family.working_values(observations) - mean
    times, places = observations.time, morton_keys(X[:, fitted.scaling.space])
    sizes = [(np.arange(len(X)), np.abs(residuals - np.median(residuals)))]
    for order in (np.lexsort([times, places]), np.lexsort([places, times])):
        around = np.pad(residuals[order], 1, "reflect")
        before, after = around[1:-1] - around[:-2], around[1:-1] - around[2:]
        # A step to another place or time is large on one side, and a wild reading on both.
        one_sided = np.minimum(np.abs(before), np.abs(after))
        sizes.append((order, np.minimum(np.abs(before + after) / 2, 2 * one_sided)))
    return np.concatenate([order[np.argsort(-size)[:_OUTLIERS_CHECKED]] for order, size in sizes])


def _rows_of_some_series(panel: Panel) -> np.ndarray:
    """Return rows of a few series that vary, since each series that is checked has its own cost."""
    random = np.random.default_rng(0)
    series = random.permutation(np.flatnonzero(~panel.is_constant & (panel.counts > _FEW_ROWS)))
    is_chosen = np.repeat(np.isin(np.arange(len(panel.codes)), series[:_SERIES]), panel.counts)
    rows = np.flatnonzero(is_chosen[panel.places])
    return random.permutation(rows[np.argsort(panel.places[rows])])[:_RANDOM_ROWS]


def check_residuals(fitted: Any, table: Table, positions: np.ndarray) -> None:
    """Warn of outliers or of bad calibration in a `TableModel` that has just been fitted.

    At most one warning is given: that a few rows hold most of the squared error, or else that the
    intervals hold the wrong share of the rows, or else that one row is far from its prediction.

    :param positions: where each fitted row stands in the table.
    """
    rows, family, columns = fitted.rows, fitted.family, fitted.scaling.columns
    observations = fitted.scaling.observations(rows)
    y = observations.target
    if len(y) < _LEAST_ROWS or np.ptp(y) == 0 or (family.is_discrete and np.ptp(y) == 1):
        return  # A constant or a label has no residual to speak of.
    if fitted.averaged and columns.has_separate_series:
        sample = suspects = _rows_of_some_series(fitted.averaged.series.panel)
        if len(sample) < _LEAST_ROWS:
            return
    else:
        sample = np.random.default_rng(0).permutation(len(y))[:_RANDOM_ROWS]
        suspects = _likely_outliers(fitted, observations) if len(sample) < len(y) else sample
    chosen = np.append(sample, np.setdiff1d(suspects, sample))
    predictive = fitted.left_out(chosen)
    outcomes = Outcomes(predictive, observations.take(chosen))
    sizes = np.abs(outcomes.z())
    worst = np.argsort(-sizes)[:_FEW_ROWS]
    worst = worst[sizes[worst] > _OUTLYING_Z]
    others = np.mean(np.delete(sizes, worst)[: len(sample) - _FEW_ROWS] ** 2) * len(y)
    robust = option("likelihood", "student-t")
    if family.link is None and not family.has_heavy_tails and np.sum(sizes[worst] ** 2) > others:
        row = chosen[worst[0]]
        when = times_in_words(columns, rows.inputs[row, 0])[0]
        name = columns.target_columns[columns.target_codes(rows.inputs)[row]]
        where = table.column(name).row_name(positions[row])
        reading = f"{rows.values[row]:g}" + (f" of {name}" if columns.targets else "")
        reading += f" at {when}" if columns.has_time else ""
        warn(
            f"{counted(len(worst), 'row holds', 'rows hold')} most of the model's error, which "
            f"distorts its intervals. The worst has {reading}. Remove any wrong reading, or give "
            f"{robust}. If the level changed there, the intervals are too wide. See {where}."
        )
        return
    ranks = outcomes.rank()[: len(sample)]
    for level, slack in ((0.95, 0.04), (0.5, 0.2)):
        inside = np.mean(np.abs(2 * ranks - 1) < level)
        if abs(inside - level) > slack + 3 * np.sqrt(level * (1 - level) / len(ranks)):
            warn(
                f"The model is badly calibrated: its {level:.0%} intervals hold {inside:.0%} of "
                "the rows, each left out in turn. "
                + family.cure_for_miscalibration(rows.values, ranks)
            )
            return
    if not family.has_heavy_tails and sizes.max() >= min(_EXTREME_Z, predictive.largest_z):
        why = (
            f"is {sizes.max():.0f} standard deviations or more from what the other rows predict. "
            "If it is wrong, remove it. `residuals()` shows any others."
        )
        furthest = chosen[[sizes.argmax()]]
        warn_at_readings(table, columns, rows.where(furthest), positions[furthest], why)
