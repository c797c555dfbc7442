"""Choosing a few of a total's cells, whose pairs give an unbiased sum over all of its pairs.

The cells are cut into compact strata that matter equally to the total, and two are drawn from each.
"""

from typing import NamedTuple

import numpy as np

MOST_CELLS = 1000
_CELLS_PER_SAMPLE, _MOST_SAMPLES = 3 * MOST_CELLS, 12
_BITS = 10  # of each coordinate, in Morton's order


class CellSample(NamedTuple):
    cells: np.ndarray
    factors: np.ndarray  # how many cells each stands for
    sampled: bool  # If so, cells 2k and 2k + 1 are of one stratum. If not, all are here.

    def over_pairs(self, matrix: np.ndarray) -> float:
        """The sum over all pairs of different cells, from its terms here times their factors."""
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
    """Independent ones, of a group of the rows of X. `slopes` say how far each moves its total."""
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
