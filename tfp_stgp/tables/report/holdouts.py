"""The splits of the fitted rows into those to train on and those to score, for cross-validation."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tfp_stgp.files.reading.options import some, warn
from tfp_stgp.foundations.conversion import as_generator, require_count
from tfp_stgp.foundations.wording import counted
from tfp_stgp.inference.data.timeline import distinct_places

from ..data.design import Design
from ..options import HOLDOUTS


class Fold(NamedTuple):
    """One split, as two boolean masks [N] over the fitted rows."""

    train: np.ndarray
    test: np.ndarray


def _require_enough(count: int, unit: str, units: str, folds: int | None, most: int) -> None:
    """Refuse a holdout if there is only one row, place or time, or too few for so many folds."""
    if count < 2:
        raise ValueError(
            f"The data have one {unit}, so none can be held out. Choose another holdout."
        )
    if folds is not None and folds > most:
        raise ValueError(
            f"The data have {count:,} {units}, which make at most {counted(most, 'fold')}. Give "
            "fewer `folds`, or another holdout."
        )


def _share(fraction: float, count: int) -> int:
    """Return that fraction of a count, rounded so that it is at least 1 and less than the count."""
    return max(min(round(fraction * count), count - 1), 1)


def _at_random(
    design: Design, holdout: str, fraction: float, folds: int | None, seed: int
) -> list[Fold]:
    """Return folds that hold out rows, or whole places or series."""
    columns, inputs = design.columns, design.inputs
    units, names = np.arange(len(inputs)), ("row", "rows")
    if holdout == "stations" and columns.has_separate_series:
        units, names = design.stations[1], ("series", "series")
    elif holdout == "stations":
        units = distinct_places(inputs, range(1, 1 + len(columns.space)))[1]
        names = "place", "places"
    count = units.max() + 1
    _require_enough(count, *names, folds, most=count)
    units = as_generator(seed).permutation(count)[units]
    if folds is None:
        tests = [units >= count - _share(fraction, count)]
    else:
        tests = [units % folds == fold for fold in range(folds)]
    return [Fold(~test, test) for test in tests]


def _rolling_origins(
    design: Design, fraction: float, folds: int | None, horizon: Any
) -> list[Fold]:
    """Return folds that forecast equally far from successive origins. The last reaches the end.

    Each separate series counts the times back from its own end.
    """
    series, times = design.separate_codes, design.inputs[:, 0]
    # The last time is 1. A fraction is of the times that have rows, and a horizon counts gaps too.
    if horizon is None:
        from_end = pd.Series(times).groupby(series).rank("dense", ascending=False).astype(int)
    else:
        from_end = pd.Series(1 + design.steps_between(times, design.last_times(design.inputs)))
    lengths = from_end.groupby(series).max()
    longest, usual, origins = int(lengths.max()), int(lengths.median()), folds or 1
    _require_enough(longest, "time", "times", folds, most=longest - 1)
    if horizon is not None:
        size = len(design.future(horizon))
    elif folds is None:
        size = _share(fraction, usual)
    else:
        size = max(min(_share(fraction, usual), usual // (folds + 1)), 1)
    if origins * size >= longest:
        raise ValueError(
            f"{counted(origins, 'forecast')} of {counted(size, 'step')} would leave nothing to "
            f"fit, since the record has {longest:,} times. Give a shorter `horizon`, or fewer "
            "`folds`."
        )
    if len(short := lengths.index[lengths <= origins * size]):
        warn(
            f"The series {some([design.columns.series_name(code) for code in short])} began after "
            "an origin, and so cannot be scored from it. To score every series from every origin, "
            "give a shorter `horizon` or fewer `folds`."
        )
    ranks, length = from_end.to_numpy(), lengths.loc[series].to_numpy()
    result = [
        Fold(ranks > back, (ranks <= back) & (ranks > back - size) & (length > back))
        for back in size * np.arange(origins, 0, -1)
    ]
    return [fold for fold in result if fold.test.any()]  # A forecast may fall wholly in a gap.


def split_rows(
    design: Design, holdout: str, fraction: float, folds: int | None, seed: int, horizon: Any = None
) -> list[Fold]:
    """Return the folds that `TableModel.evaluate` scores. Its docstring describes the arguments."""
    if holdout not in HOLDOUTS:
        raise ValueError(f"`holdout` must be one of {HOLDOUTS}, but it is {holdout!r}.")
    if not 0 < fraction < 1:
        raise ValueError(f"`fraction` must be between 0 and 1, but it is {fraction!r}.")
    if folds is not None:
        require_count(folds, "folds", least=2)
    if holdout == "future":
        design.columns.require_time("The holdout 'future'")
        return _rolling_origins(design, fraction, folds, horizon)
    if horizon is not None:
        raise ValueError(f"A `horizon` needs the holdout 'future', but it is {holdout!r}.")
    return _at_random(design, holdout, fraction, folds, seed)
