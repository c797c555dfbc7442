"""Starting values for the mixing model, from the rows grouped by their nearest pseudo-point."""

import numpy as np
import scipy.linalg
import scipy.spatial

from .rows import KeyedRows

_IMPUTATION_ROUNDS = 15
_MAX_BINS = 2000


def representatives(places: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the index [places] of each place's representative.

    Places that have the same nearest pseudo-point are represented by whichever is closest to it.
    """
    spread = np.where(np.ptp(places, axis=0) > 0, places.std(0), 1)
    distance, cell = scipy.spatial.KDTree(points / spread).query(places / spread)
    order = np.lexsort([distance, cell])
    return np.asarray(order[np.searchsorted(cell[order], cell)])


def pseudo_observations(rows: KeyedRows, standing_for: np.ndarray) -> KeyedRows:
    """Return one pseudo-observation for each time and representative that has any rows.

    Its weight is the sum of those rows' weights, and its value is zero.

    :param standing_for: the result of `representatives`.
    """
    time, place = rows.keys.numpy().T
    cells, index = np.unique(time * rows.shape[1] + standing_for[place], return_inverse=True)
    keys = np.column_stack(np.divmod(cells, rows.shape[1]))
    return KeyedRows.of(keys, np.bincount(index, rows.weights), np.zeros(len(cells)), rows.shape)


def leading_series(rows: KeyedRows, standing_for: np.ndarray, count: int) -> np.ndarray:
    """Return the rows' leading principal components [times, count], scaled to unit mean square.

    Empty cells are filled in by iterating the low-rank fit, as for empirical orthogonal functions.
    """
    (time, place), times = rows.keys.numpy().T, rows.shape[0]
    used, cell = np.unique(standing_for, return_inverse=True)
    # Times with few rows are taken together.
    bins = min(times, _MAX_BINS, max(len(time) // (8 * count), 4 * count))
    bin_of_time, shape = np.arange(times) * bins // times, (bins, len(used))
    index, weights = (
        np.ravel_multi_index((bin_of_time[time], cell[place]), shape),
        rows.weights.numpy(),
    )
    total, seen = (
        np.bincount(index, x, np.prod(shape)).reshape(shape)
        for x in (weights * rows.values.numpy(), weights)
    )
    means, filled = total / np.where(seen > 0, seen, 1), np.zeros(shape)
    for _ in range(1 if seen.all() else _IMPUTATION_ROUNDS):
        left, sizes, right = scipy.linalg.svd(
            np.where(seen > 0, means, filled), full_matrices=False
        )
        filled = left[:, :count] * sizes[:count] @ right[:count]
    # Components beyond the data's rank stay random.
    series = np.random.default_rng(0).normal(size=(bins, count))
    series[:, : left[:, :count].shape[1]] = left[:, :count] * np.sqrt(bins)
    return np.asarray(series[bin_of_time])
