"""The change that conditioning makes to a mean or a covariance, by Matheron's rule.

Let o be the observed quantities with their noise, and y the values that they took. A process f
given them is f + W (y - o), with the gain W = Cov(f, o) Cov(o, o)^-1. That is linear in f. So
`Process.given` (Tebbutt, 2022, chapter 2) only marks each atom with its *evidence*, which is a
tuple of `Observed`, and the rule is applied here, after all other transformations.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.conversion import finite
from tfp_stgp.linalg.factor import rounding

from .covariance import ComponentRows, covariance, variance
from .observed import Observed, seen_rows
from .process import resolve
from .values import GivenAtom, Values

# Exact observations may be linearly dependent, so their variances are raised by this many rounding
# errors.
_JITTER = 1024


def unconditioned(parts: Sequence[ComponentRows]) -> list[ComponentRows]:
    """Return the parts with all their evidence removed, which is their prior."""
    return [ComponentRows(rows, values.given(())) for rows, values in parts]


def _evidence_sets(parts: Sequence[ComponentRows]) -> list[tuple[Observed, ...]]:
    """Return each distinct evidence on which some atom in the parts is conditioned."""
    sources = (evaluation.source for part in parts for evaluation in part.values.evaluations)
    return list(dict.fromkeys(x.evidence for x in sources if isinstance(x, GivenAtom)))


def is_conditioned(parts: Sequence[ComponentRows]) -> bool:
    return bool(_evidence_sets(parts))


def _with_evidence(
    evidence: tuple[Observed, ...], parts: Sequence[ComponentRows]
) -> list[ComponentRows]:
    """Return the prior of the parts, keeping only the atoms that have exactly this evidence."""
    kept = []
    for rows, values in parts:
        evaluations = (
            x for x in values.evaluations if getattr(x.source, "evidence", ()) == evidence
        )
        kept.append(ComponentRows(rows, Values(evaluations, values.offset)))
    return unconditioned(kept)


class _Regression(NamedTuple):
    """The regression of N rows on all M observed values."""

    cross: tf.Tensor  # [N, M]: the prior covariance
    gain: tf.Tensor  # [N, M]: W


class Conditioner:
    """The prior of all M observed values on which any atom in the given parts is conditioned."""

    def __init__(self, parts: Sequence[ComponentRows], dtype: tf.DType) -> None:
        self.indices: dict[Observed, np.ndarray] = {}
        self.parts, self.count, self.dtype = [], 0, dtype
        residuals, variances = [], []
        for observed in dict.fromkeys(x for group in _evidence_sets(parts) for x in group):
            X, Y, noise = seen_rows(observed, dtype)
            values = resolve(observed.process, X, {}).given(())
            self.indices[observed] = self.count + np.arange(len(observed.seen), dtype="int32")
            self.parts.append(ComponentRows(tf.constant(self.indices[observed]), values))
            self.count += len(observed.seen)
            residuals.append(Y - values.offset)
            variances.append(variance(values) + noise)
        self.residuals = tf.concat(residuals, 0)
        matrix = covariance(self.parts, None, [self.count] * 2, dtype)
        self.covariance = tf.linalg.set_diag(matrix, tf.concat(variances, 0)[:, 0])

    def _cross(self, parts: Sequence[ComponentRows], count: tf.Tensor) -> tf.Tensor:
        return covariance(parts, self.parts, [count, self.count], self.dtype)

    def _root(self, indices: np.ndarray) -> tf.Tensor:
        """Return the Cholesky factor of the covariance of the observed values at these indices."""
        matrix = tf.gather(tf.gather(self.covariance, indices), indices, axis=1)
        diagonal = tf.linalg.diag_part(matrix) * (1 + _JITTER * rounding(self.dtype))
        return finite(
            tf.linalg.cholesky(tf.linalg.set_diag(matrix, diagonal)),
            "The covariance of the observed values is singular or not finite. Give `Observed` a "
            "positive `noise_variance`",
        )

    def _regression(self, parts: Sequence[ComponentRows], count: tf.Tensor) -> _Regression:
        cross = self._cross(_with_evidence((), parts), count)
        gain = tf.zeros_like(cross)
        for evidence in _evidence_sets(parts):
            own = self._cross(_with_evidence(evidence, parts), count)
            indices = np.concatenate([self.indices[observed] for observed in evidence])
            with_own = tf.gather(tf.transpose(own), indices)
            solved = tf.linalg.cholesky_solve(self._root(indices), with_own)
            cross += own
            gain += tf.transpose(tf.math.unsorted_segment_sum(solved, indices, self.count))
        return _Regression(cross, gain)

    def change_in_mean(self, parts: Sequence[ComponentRows], count: tf.Tensor) -> tf.Tensor:
        """Return the posterior mean minus the prior mean [N], for parts with `count` rows
        in all.
        """
        return (self._regression(parts, count).gain @ self.residuals)[:, 0]

    def change_in_variance(self, parts: Sequence[ComponentRows], count: tf.Tensor) -> tf.Tensor:
        """Return the posterior variance minus the prior variance, as [N]."""
        cross, gain = self._regression(parts, count)
        return tf.reduce_sum(gain * (gain @ self.covariance - 2 * cross), 1)

    def change_in_covariance(
        self,
        left: Sequence[ComponentRows],
        right: Sequence[ComponentRows] | None,
        shape: Sequence[tf.Tensor],
    ) -> tf.Tensor:
        """Return the posterior covariance minus the prior's, [N, N2]. None for `right` means
        `left`.
        """
        a = self._regression(left, shape[0])
        b = a if right is None else self._regression(right, shape[1])
        through_right = tf.matmul(a.gain @ self.covariance - a.cross, b.gain, transpose_b=True)
        return through_right - tf.matmul(a.gain, b.cross, transpose_b=True)
