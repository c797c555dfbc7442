"""A table's rows in the model's units, as named arrays."""

from typing import NamedTuple

import numpy as np


class Observations(NamedTuple):
    """N fitted rows in the model's units. Every array but X is [N]."""

    X: np.ndarray  # [N, D], as the model takes it
    target: np.ndarray
    size: np.ndarray  # the exposure or the number of trials, and 1 where there is neither
    known_noise: np.ndarray  # a variance, and 0 where none is given
    series: np.ndarray  # each row's code as an integer, and 0 in a table without `series`
    side: np.ndarray  # -1 or 1 where the true value is below or above the target, and otherwise 0

    def take(self, rows: np.ndarray) -> "Observations":
        return Observations(*(x[rows] for x in self))

    @property
    def time(self) -> np.ndarray:
        return self.X[:, 0]

    @property
    def data(self) -> tuple[np.ndarray, np.ndarray]:
        """The pair (X, Y) that a model holds."""
        return self.X, self.target[:, None]
