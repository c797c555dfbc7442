"""A stratified sample of a total's cells, for an unbiased estimate of a sum over all pairs.

The cells are cut into compact strata that matter equally to the total. Two cells are drawn from
each, with probability proportional to their influence on the total.
"""

from typing import NamedTuple

import numpy as np

MOST_CELLS = 1000
_CELLS_PER_SAMPLE, _MOST_SAMPLES = 3 * MOST_CELLS, 12
_BITS = 10  # the bits of each coordinate that Morton's order uses


class CellSample(NamedTuple):
    """A sample of n cells from one group, or all the cells of a small group."""

    cells: np.ndarray  # [n], indices of rows
    factors: np.ndarray  # [n], the sampling weights: how many cells each stands for
    # Whether the cells were sampled. If they were, cells 2k and 2k + 1 are from the same stratum.
    sampled: bool

    def over_pairs(self, matrix: np.ndarray) -> float:
        """Return the estimate of a sum over all pairs of different cells in the group.

        :param matrix: [n, n], the terms of the sampled cells, each times both cells' factors.
        """
        terms = np.where(self.cells[:, None] == self.cells, 0, matrix)
        # Two draws make only two of the four pairs that their stratum stands for.
        return float(terms.sum() + self.sampled * 2 * terms[::2, 1::2].trace())


def morton_keys(points: np.ndarray) -> np.ndarray:
    """Return keys for Morton's order, in which near points tend to stay near."""
    columns = [x for x in points.T if np.ptp(x)][: 62 // _BITS]
    steps = [((x - x.min()) / np.ptp(x) * (2**_BITS - 1)).astype(np.int64) for x in columns]
    keys = np.zeros(len(points), np.int64)
    for bit in reversed(range(_BITS)):
        for step in steps:
            keys = 2 * keys + (step >> bit & 1)
    return keys


def sample_cells(cells: np.ndarray, X: np.ndarray, slopes: np.ndarray) -> list[CellSample]:
    """Return one or more independent samples of a group, whose rows of X are `cells`.

    :param slopes: [N], how strongly each row's f moves the total.
    """
    moving = cells[slopes[cells] != 0]
    if len(moving) <= MOST_CELLS:
        chosen = moving if len(moving) else cells[:1]
        return [CellSample(chosen, np.ones(len(chosen)), sampled=False)]
    cells = moving[np.lexsort([morton_keys(X[moving]), slopes[moving] > 0])]
    sizes, strata = np.abs(slopes[cells]), MOST_CELLS // 2
    ends, random, result = np.cumsum(sizes), np.random.default_rng(0), []
    for _ in range(np.clip(len(cells) // _CELLS_PER_SAMPLE, 1, _MOST_SAMPLES)):
        shares = (np.arange(strata)[:, None] + random.random([strata, 2])).ravel() / strata
        drawn = np.searchsorted(ends, shares * ends[-1])
        result.append(CellSample(cells[drawn], ends[-1] / MOST_CELLS / sizes[drawn], sampled=True))
    return result
