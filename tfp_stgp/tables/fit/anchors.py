"""A weak prior that keeps the effects finite where the rows only bound them on one side.

If a group has no events, or a covariate separates the labels, the likeliest coefficient is
infinite. The wide priors of the intercept, the slopes and a few groups then leave a huge variance,
which a link turns into a huge mean.

So each row gets an anchor: a Gaussian factor that pulls f towards the centre of the working values.
Its precision is the row's leverage in those effects, over `_VARIANCE`. The leverages of the rows
that determine one coefficient add up to 1. So its effect on those rows gets a prior of about that
variance, however few they are, which weighs as much as a tenth of an event.
"""

from typing import NamedTuple

import numpy as np

from .effects.estimation import design_matrix
from .effects.regression import Effect
from .noisy_rows import NoisyRows

_VARIANCE = 10.0  # on the scale of a log or logit link
_ROWS_AT_ONCE = 2**16


class Anchors(NamedTuple):
    """The factors exp(-precision (f - centre)² / 2) of N rows."""

    precision: np.ndarray  # [N]
    centre: float

    @classmethod
    def of(cls, effects: list[Effect], X: np.ndarray, centre: float) -> "Anchors":
        """Return the anchors of rows X [N, D], for those of the effects whose priors are fixed."""
        fixed = [effect for effect in effects if not effect.shrunk]
        parts = np.array_split(X, len(X) // _ROWS_AT_ONCE + 1)
        products = sum(x.T @ x for x in (design_matrix(fixed, part) for part in parts))
        inverse = np.linalg.pinv(products, rcond=1e-10, hermitian=True)
        leverages = [np.sum(x @ inverse * x, 1) for x in (design_matrix(fixed, x) for x in parts)]
        return cls(np.concatenate(leverages).clip(0) / _VARIANCE, centre)

    def added_to(self, rows: NoisyRows) -> NoisyRows:
        """Return the rows with each one's anchor merged into its noisy value."""
        noise = 1 / (1 / rows.noise + self.precision)
        values = noise * (rows.values / rows.noise + self.precision * self.centre)
        return NoisyRows(rows.X, values, noise)
