"""Which rows a model sees, and which it is scored on."""

from typing import NamedTuple

import numpy as np

from ..._conversion import as_generator, require_count
from ...data.timeline import distinct_places
from ..data.schema import Schema
from ..options import HOLDOUTS

_UNITS = {"rows": "row", "stations": "place", "future": "time"}


class Fold(NamedTuple):
    """Masks of the rows."""

    train: np.ndarray
    test: np.ndarray


def _units(inputs: np.ndarray, columns: Schema, holdout: str, seed: int) -> np.ndarray:
    """What is held out whole, numbered from 0. The highest go first."""
    if holdout == "future":
        return np.unique(inputs[:, 0], return_inverse=True)[1]
    units = np.arange(len(inputs))
    if holdout == "stations":
        units = distinct_places(inputs, range(1, 1 + len(columns.space)))[1]
    return np.asarray(as_generator(seed).permutation(units.max() + 1)[units])


def split_rows(
    inputs: np.ndarray,
    columns: Schema,
    holdout: str,
    fraction: float,
    folds: int | None,
    seed: int,
) -> list[Fold]:
    if holdout not in HOLDOUTS:
        raise ValueError(f"`holdout` must be one of {HOLDOUTS}, but it is {holdout!r}.")
    if not 0 < fraction < 1:
        raise ValueError(f"`fraction` must be between 0 and 1, but it is {fraction!r}.")
    units = _units(inputs, columns, holdout, seed)
    count, unit = units.max() + 1, _UNITS[holdout]
    if count < 2:
        raise ValueError(
            f"The data have one {unit}, so none can be held out. Choose another holdout."
        )
    size = np.clip(round(fraction * count), 1, count - 1)
    if folds is None:
        return [Fold(units < count - size, units >= count - size)]
    require_count(folds, "folds", least=2)
    if folds > (most := count - (holdout == "future")):
        raise ValueError(
            f"The data have {count:,} {unit}s, which make at most {most:,} fold(s). Give fewer "
            "`folds`, or another holdout."
        )
    if holdout != "future":
        return [Fold(units % folds != k, units % folds == k) for k in range(folds)]
    size = min(size, count // (folds + 1))
    origins = count - size * np.arange(folds, 0, -1)
    return [Fold(units < x, (x <= units) & (units < x + size)) for x in origins]
