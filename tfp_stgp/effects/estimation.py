"""Generalised least squares for the effects, with prior variances that the data set (MacKay, 1992).

With the whitened design B and values b, and the prior's root T, the coefficients are T z, where
z has the precision I + T'B'B T and the shift T'B'b.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import tensorflow as tf

from ..neighbours.whitening import Whitening
from .bases import Basis, Harmonics
from .regression import Effect

_ROWS_AT_ONCE = 8192
_FOR_LEVELS, _FOR_THE_REST = 500_000, 30_000
_FEW_ROWS = 3000
_LEAST_FREEDOM = 0.2  # A band that fits fewer numbers than this is dropped.
_LEAST_SIGNAL = 0.3  # So is one of shared harmonics whose estimates are mostly noise.
_MOST_IN_FLOAT64 = 256  # A larger root is kept in float32, which predicts five times as fast.


class Estimate(NamedTuple):
    effects: list[Effect]
    root: np.ndarray  # of the covariance of all their coefficients, level by level
    scale: float  # by which the variances that whitened the rows should be multiplied


def at_fitted_rows(basis: Basis, X: tf.Tensor) -> tf.Tensor:
    """`basis(X)`, with no gradient. Rows share their times, so harmonics are worked out once."""
    if not isinstance(basis, Harmonics):
        return basis(X)
    times, index = tf.unique(tf.reshape(X[..., 0], [-1]))
    return tf.gather(basis(times[:, None]), tf.reshape(index, tf.shape(X)[:-1]))


def _design(effect: Effect, X: np.ndarray) -> Any:
    basis = at_fitted_rows(effect.basis, tf.constant(X)).numpy()
    if effect.levels is None:
        return basis
    count, size = basis.shape
    columns = effect.levels.index(X)[:, None] * size + np.arange(size)
    entries = basis.ravel(), columns.ravel(), np.arange(count + 1) * size
    return scipy.sparse.csr_array(entries, shape=(count, effect.level_count * size))


def _dense(matrix: Any) -> np.ndarray:
    return np.asarray(matrix.toarray() if scipy.sparse.issparse(matrix) else matrix)


def _products(
    effects: Sequence[Effect], X: np.ndarray, y: np.ndarray, whitening: Whitening
) -> np.ndarray:
    """[B b]'[B b]. Rows near in time share neighbours, so they go together."""
    order, result = np.argsort(X[whitening.members[:, -1], 0], kind="stable"), np.zeros([])
    for start in range(0, len(order), _ROWS_AT_ONCE):
        members, weights = (x[order[start : start + _ROWS_AT_ONCE]] for x in whitening)
        used, index = np.unique(
            np.where(members < 0, members[:, -1:], members), return_inverse=True
        )
        entries = weights.ravel(), index.ravel(), np.arange(len(members) + 1) * members.shape[1]
        W = scipy.sparse.csr_array(entries, shape=(len(members), len(used)))
        parts = [W @ _design(effect, X[used]) for effect in effects] + [W @ y[used, None]]
        parts = [x if 8 * x.size < np.prod(x.shape) else _dense(x) for x in parts]
        blocks = {
            (i, j): _dense(parts[i].T @ parts[j]) for i in range(len(parts)) for j in range(i + 1)
        }
        every = range(len(parts))
        result = result + np.block(
            [[blocks[i, j] if j <= i else blocks[j, i].T for j in every] for i in every]
        )
    return result


def _by_effect(effects: Sequence[Effect], values: np.ndarray) -> list[np.ndarray]:
    """[coefficients, ...] -> [levels, k, ...] for each effect."""
    shapes = [(effect.level_count, len(effect.variances)) for effect in effects]
    parts = np.split(values, np.cumsum(np.prod(shapes, 1))[:-1])
    return [x.reshape(shape + values.shape[1:]) for x, shape in zip(parts, shapes, strict=True)]


def _across_levels(effects: Sequence[Effect], values: np.ndarray, transpose: bool) -> np.ndarray:
    """The root of the levels' prior, or its transpose, times values [coefficients, columns]."""
    parts = []
    for effect, part in zip(effects, _by_effect(effects, values), strict=True):
        if effect.levels is not None:
            part = np.tensordot(effect.levels.root.T if transpose else effect.levels.root, part, 1)
        parts.append(part.reshape(-1, values.shape[1]))
    return np.concatenate(parts)


class _Solution(NamedTuple):
    mean: np.ndarray  # of the coefficients, less the levels' prior correlation
    root: np.ndarray
    freedom: np.ndarray  # how far the data set each, from 0 to 1


def _solve(precision: np.ndarray, shift: np.ndarray, variances: np.ndarray) -> _Solution:
    sizes = np.sqrt(variances)
    scaled = precision * sizes * sizes[:, None]
    scaled[np.diag_indices_from(scaled)] += 1 + 1e-13 * np.diag(scaled)  # against rounding
    inverse = scipy.linalg.lapack.dtrtri(scipy.linalg.cholesky(scaled, check_finite=False))[0]
    root = sizes[:, None] * inverse
    return _Solution(root @ (shift @ root), root, 1 - np.sum(inverse**2, 1))


def _retuned(effect: Effect, mean: np.ndarray, freedom: np.ndarray) -> tuple[Effect, np.ndarray]:
    """With better variances, and which of its functions are still worth keeping."""
    if not effect.shrunk:
        return effect, np.ones(len(effect.variances), bool)
    bands = np.unique(effect.basis.bands, return_inverse=True)[1]
    squares, freedoms = (np.bincount(bands, x.sum(0))[bands] for x in (mean**2, freedom))
    variances = squares / np.maximum(freedoms, 1e-9)
    least: Any = _LEAST_FREEDOM
    if effect.levels is None and isinstance(effect.basis, Harmonics):
        least = _LEAST_SIGNAL * np.bincount(bands)[bands]
    useful = (freedoms > least) | (variances > effect.variances)
    useful[bands == 0] = useful.any() or effect.levels is None
    variances = np.maximum(variances, effect.variances / 100)
    return dataclasses.replace(effect, variances=variances), useful


def conditionals_for(effects: Sequence[Effect], rows: int) -> tuple[int, int]:
    """How many rows to whiten, and with how many neighbours.

    A level needs its own rows, while any rows show the other effects.
    """
    count = _FOR_LEVELS if any(effect.levels for effect in effects) else _FOR_THE_REST
    return count, 60 if rows <= _FEW_ROWS else 20


def estimate(
    effects: Sequence[Effect],
    X: np.ndarray,
    y: np.ndarray,
    whitening: Whitening,
    *,
    retune: bool = False,
    rescale: bool = False,
) -> Estimate:
    """:param retune: whether to set the prior variances again, and drop what is not needed.
    :param rescale: whether the rows' variances are known only up to a factor.
    """
    products = _products(effects, X, y, whitening)
    half = _across_levels(effects, products[:-1], transpose=True)
    precision = _across_levels(effects, half[:, :-1].T, transpose=True)
    shift, squares, scale = half[:, -1], products[-1, -1], 1.0
    rounds = int(np.clip(2e10 / len(shift) ** 3, 5, 20)) if retune else 1 if rescale else 0
    for done in range(rounds + 1):
        variances = np.concatenate([np.tile(x.variances, x.level_count) for x in effects])
        mean, root, freedom = _solve(precision / scale, shift / scale, variances)
        if done == rounds:
            break
        # The effects take up some of the rows' variance, which a fit to what they leave misses.
        if rescale and (spare := len(whitening.members) - freedom.sum()) >= 3:
            left = squares - 2 * mean @ shift + mean @ precision @ mean
            scale = float(np.clip(left / spare, 0.25, 4))
        if retune:
            pairs = list(map(_retuned, effects, *(_by_effect(effects, x) for x in (mean, freedom))))
            kept = np.concatenate([np.tile(useful, x.level_count) for x, useful in pairs])
            effects = [effect.only(useful) for effect, useful in pairs if useful.any()]
            precision, shift = precision[np.ix_(kept, kept)], shift[kept]
    both = _across_levels(effects, np.column_stack([mean, root]), transpose=False)
    pairs = list(zip(effects, _by_effect(effects, both[:, 0].copy()), strict=True))
    dtype = np.float64 if len(root) <= _MOST_IN_FLOAT64 else np.float32
    estimated = [dataclasses.replace(effect, coefficients=x) for effect, x in pairs]
    return Estimate(estimated, both[:, 1:].astype(dtype), scale)
