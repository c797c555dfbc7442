"""Finding the columns that tell apart rows which share a time and a place."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .column import Column, mostly
from .raw_table import taken

_SAMPLE = 40_000  # rows
_SHARE_TOLD_APART = 0.9  # of the repeats. A column that explains fewer may do so by chance.


def _crossed(groups: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Return a code from 0 for each pair of a group and a code. All three arrays are [N]."""
    return np.asarray(pd.factorize(groups * (len(codes) + 1) + codes)[0])


def _label_codes(column: Column, largest_group: int) -> np.ndarray | None:
    """Return a code for each cell [N] if a column holds labels, and None if it holds readings.

    Labels recur from one time to the next, and readings and serial numbers seldom do.
    """
    labels = column.labels(as_written=True)
    codes, distinct = pd.factorize(labels.to_pandas(), use_na_sentinel=False)
    if mostly(column.labels(), r"^[-+<>]?[\d.,]+([eE][-+]?\d+)?$"):
        most = min(2 * largest_group, len(codes) // 2)
    else:
        most = max(largest_group, len(codes) // 2)
    return codes if 1 < len(distinct) <= most else None


def _fewest_that_explain(
    groups: np.ndarray, labelled: Sequence[tuple[Column, np.ndarray]]
) -> list[Column]:
    """Choose greedily among columns with their codes [N], until they split the groups [N].

    The result is empty if all of them together leave too many rows in shared groups.
    """
    left = sorted(labelled, key=lambda pair: pair[1].max())  # A tie goes to the fewer labels.
    chosen, repeats = [], len(groups) - groups.max() - 1
    while left:
        crossed = [_crossed(groups, codes) for _, codes in left]
        best = int(np.argmax([x.max() for x in crossed]))
        if crossed[best].max() == groups.max():
            break
        groups = crossed[best]
        chosen.append(left.pop(best)[0])
    return chosen if len(groups) - groups.max() - 1 <= (1 - _SHARE_TOLD_APART) * repeats else []


def distinguishing_columns(
    keys: np.ndarray, candidates: Sequence[Column], positions: np.ndarray | None = None
) -> list[Column]:
    """Return a few columns of labels that together tell apart the rows with equal keys.

    `keys` [N, K] holds each row's time and anything else that is known to identify it, and
    `positions` [N] says where those rows are in the columns, if they are not all of them. The
    result is empty if no keys repeat, or if the candidates do not explain the repeats.
    """
    if not candidates or np.all(np.diff(keys[:, 0]) > 0):
        return []
    groups = np.zeros(len(keys), np.int64)
    for key in keys.T:
        groups = _crossed(groups, pd.factorize(key, use_na_sentinel=False)[0])
    sizes = np.bincount(groups)
    if sizes.max() < 2:
        return []
    sample = np.argsort(groups + len(sizes) * (sizes[groups] == 1), kind="stable")[:_SAMPLE]
    rows, groups = (
        sample if positions is None else positions[sample],
        pd.factorize(groups[sample])[0],
    )
    named: list[tuple[Column, np.ndarray]] = []
    numbered: list[tuple[Column, np.ndarray]] = []
    for column in candidates:
        own = column._replace(cells=taken(column.cells, rows))
        if (codes := _label_codes(own, int(sizes.max()))) is not None:
            (named if mostly(own.labels(), r"[^-+\d.,]") else numbered).append((column, codes))
    # Words make better names than numbers do, such as coordinates.
    return _fewest_that_explain(groups, named) or _fewest_that_explain(groups, named + numbered)
