"""Estimating the effects' coefficients by generalised least squares under Gaussian priors.

Let B be the design and b the values, both whitened under the kernel and the noise, and let T T' be
the prior covariance of the coefficients. Then the coefficients are T z, where the posterior of z
has the precision I + T'B'B T and the mean (I + T'B'B T)⁻¹ T'B'b.

The prior variances are set by the fixed-point updates of MacKay (1992, "Bayesian interpolation"): a
variance becomes the sum of its squared coefficients over their effective number. That number is
called `freedom` here. N is the number of rows, and p the number of all coefficients.
"""

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import tensorflow as tf

from tfp_stgp.inference.neighbours.threads import one_blas_thread
from tfp_stgp.inference.neighbours.whitening import NeighbourWhitening, Whitening, as_dense

from ..target_effects import levels_within
from .bases import Basis, Harmonics
from .calendar_bases import ANY_HOLIDAY, Holidays
from .knots import FieldLikelihood, Knots
from .levels import Groups
from .regression import Effect, spans

_LEAST_FREEDOM = 0.2  # A band with fewer effective coefficients than this is dropped.
# So is a band of shared harmonics or holidays with less than this for each function.
_LEAST_SIGNAL = 0.3
# With more coefficients, the root is kept in float32, which predicts five times as fast.
_MOST_IN_FLOAT64 = 256
_LEAST_COEFFICIENTS_FOR_THREADS = 600
_LEAST_VARIANCE_LEFT = 1e-13  # as a share of the values' variance. Less is rounding error.


class Estimate(NamedTuple):
    """The Gaussian posterior of the effects' coefficients. The effects hold its mean."""

    effects: tuple[Effect, ...]
    # [p, p], a root of the covariance, ordered by effect, then level, then function
    root: np.ndarray
    freedom: float  # the effective number of coefficients


def at_fitted_rows(basis: Basis, X: tf.Tensor) -> tf.Tensor:
    """Return `basis(X)` where no gradient is needed.

    Many rows share a time, so harmonics are evaluated once for each distinct time.
    """
    if not isinstance(basis, Harmonics):
        return basis(X)
    times, index = tf.unique(tf.reshape(X[..., 0], [-1]))
    return tf.gather(basis(times[:, None]), tf.reshape(index, tf.shape(X)[:-1]))


def _differs_by_place(effect: Effect) -> bool:
    return isinstance(levels_within(effect), Knots)


def kriged_design(effect: Effect, X: tf.Tensor) -> tf.Tensor:
    """Return the design [..., levels × k] at rows X [..., D] that lie between an effect's knots."""
    assert effect.levels is not None
    rows, size = tf.reshape(X, [-1, X.shape[-1]]), effect.level_count * len(effect.variances)
    design = effect.levels.explain(rows)[0][..., None] * effect.basis(rows)[:, None]
    shaped = tf.reshape(design, tf.concat([tf.shape(X)[:-1], [size]], 0))
    return tf.ensure_shape(shaped, [*X.shape[:-1], size])


def _design(effect: Effect, X: np.ndarray) -> Any:
    """Return one effect's design [N, levels × k]. It is sparse if each row has a single level."""
    if effect.levels is None:
        return at_fitted_rows(effect.basis, tf.constant(X)).numpy()
    if (index := effect.levels.index(X)) is None:
        return kriged_design(effect, tf.constant(X)).numpy()
    basis = at_fitted_rows(effect.basis, tf.constant(X)).numpy()
    count, size = basis.shape
    columns = index[:, None] * size + np.arange(size)
    entries = basis.ravel(), columns.ravel(), np.arange(count + 1) * size
    return scipy.sparse.csr_array(entries, shape=(count, effect.level_count * size))


def fitted_values(effects: Sequence[Effect], X: np.ndarray) -> np.ndarray:
    """Return the sum [N] of estimated effects at rows X, whose levels must all be known."""
    total = np.zeros(len(X))
    for effect in effects:
        if _differs_by_place(effect):  # Its design may be too large to form.
            total += effect(tf.constant(X)).numpy()
        else:
            total += _design(effect, X) @ np.ravel(np.asarray(effect.coefficients))
    return total


def design_matrix(effects: Sequence[Effect], X: np.ndarray) -> np.ndarray:
    """Return the design [N, p] of the effects at rows X, whose levels must all be known."""
    return np.hstack([as_dense(_design(effect, X)) for effect in effects])


def prior_design(effects: Sequence[Effect], X: np.ndarray) -> np.ndarray:
    """Return the design [N, p] under which the effects' coefficients are standard normal."""
    design = _times_level_root(effects, design_matrix(effects, X).T, transpose=True).T
    return np.asarray(design * np.sqrt(_variances(effects)))


def _variances(effects: Sequence[Effect]) -> np.ndarray:
    """Return the prior variances [p] of all the coefficients, before any correlation of levels."""
    return np.concatenate([np.tile(x.variances, x.level_count) for x in effects])


def _normal_equations(
    effects: Sequence[Effect], X: np.ndarray, y: np.ndarray, whitening: Whitening
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return B'B [p, p], B'b [p] and b'b. Here B includes the root of the levels' correlation."""
    products = np.zeros([])
    for used, whiten in whitening.parts(X[:, 0]):
        parts = [whiten(_design(effect, X[used])) for effect in effects] + [whiten(y[used, None])]
        parts = [x if 16 * x.size < np.prod(x.shape) else as_dense(x) for x in parts]
        every = range(len(parts))
        blocks = {(i, j): as_dense(parts[i].T @ parts[j]) for i in every for j in range(i + 1)}
        products = products + np.block(
            [[blocks[i, j] if j <= i else blocks[j, i].T for j in every] for i in every]
        )
    half = _times_level_root(effects, products[:-1], transpose=True)
    return _times_level_root(effects, half[:, :-1].T, transpose=True), half[:, -1], products[-1, -1]


def _by_effect(effects: Sequence[Effect], values: np.ndarray) -> list[np.ndarray]:
    """Split values [p, ...] into an array [levels, k, ...] for each effect."""
    shapes = [(effect.level_count, len(effect.variances)) for effect in effects]
    parts = np.split(values, np.cumsum(np.prod(shapes, 1))[:-1])
    return [x.reshape(shape + values.shape[1:]) for x, shape in zip(parts, shapes, strict=True)]


def _times_level_root(effects: Sequence[Effect], values: np.ndarray, transpose: bool) -> np.ndarray:
    """Multiply values [p, columns] by the root of the levels' prior, or by its transpose."""
    parts = []
    for effect, part in zip(effects, _by_effect(effects, values), strict=True):
        if effect.levels is not None:
            part = np.tensordot(effect.levels.root.T if transpose else effect.levels.root, part, 1)
        parts.append(part.reshape(-1, values.shape[1]))
    return np.concatenate(parts)


class _Solution(NamedTuple):
    """The posterior of the coefficients, before they are multiplied by the levels' prior root."""

    mean: np.ndarray  # [p]
    root: np.ndarray  # [p, p], of the covariance
    freedom: np.ndarray  # [p], how well the data determine each coefficient, from 0 to 1


def _threads_for(coefficients: int) -> contextlib.AbstractContextManager[Any]:
    return (
        one_blas_thread()
        if coefficients < _LEAST_COEFFICIENTS_FOR_THREADS
        else contextlib.nullcontext()
    )


def _solve(precision: np.ndarray, shift: np.ndarray, variances: np.ndarray) -> _Solution:
    """Return the posterior, given the data's precision B'B, the shift B'b and prior variances."""
    sizes = np.sqrt(variances)
    scaled = precision * sizes * sizes[:, None]
    scaled[np.diag_indices_from(scaled)] += 1 + 1e-13 * np.diag(scaled)  # against rounding
    with _threads_for(len(shift)):
        inverse = scipy.linalg.lapack.dtrtri(scipy.linalg.cholesky(scaled, check_finite=False))[0]
    root = sizes[:, None] * inverse
    # Unlike `@`, einsum does not start BLAS's threads.
    mean = np.einsum("ij,j", root, np.einsum("i,ij", shift, root))
    return _Solution(mean, root, 1 - np.sum(inverse**2, 1))


def _floored_holiday_variances(
    variances: np.ndarray, before: np.ndarray, freedom: np.ndarray
) -> np.ndarray:
    """Return the holidays' prior variances, raised to a floor.

    The floor is the median variance of the holidays that the rows contain, or the smallest variance
    that the rows could detect if that is larger. A holiday that the rows lack gets the floor.

    :param before: the variances under which the coefficients had that `freedom`.
    """
    precisions = freedom / np.maximum(1 - freedom, 1e-12) / before
    seen = precisions > 1e-9 * np.median(1 / before)
    if not seen.any():
        return before
    detectable = 1 / np.median(precisions[seen]) / np.sqrt(seen.sum())
    return np.asarray(np.maximum(variances * seen, max(np.median(variances[seen]), detectable)))


def _updated_variances(
    effect: Effect, mean: np.ndarray, freedom: np.ndarray, precision: float
) -> tuple[Effect, np.ndarray]:
    """Apply MacKay's update to an effect's prior variances.

    Return the effect, and a mask [k] of the functions that are worth keeping.

    :param mean: [levels, k], the posterior mean of the coefficients.
    :param freedom: [levels, k], how well the data determine each coefficient.
    :param precision: the total precision of the rows.
    """
    if not effect.shrunk:
        return effect, np.ones(len(effect.variances), bool)
    bands = np.unique(effect.basis.bands, return_inverse=True)[1]
    squares, freedoms = (np.bincount(bands, x.sum(0))[bands] for x in (mean**2, freedom))
    variances = squares / np.maximum(freedoms, 1e-9)
    if effect.column is not None:
        # The user asked for this curve or these groups. The data cannot rule out a variance below
        # what their total precision can detect, and one of zero would never grow again.
        variances = np.maximum(variances, np.sqrt(effect.level_count) / precision)
        return dataclasses.replace(effect, variances=variances), np.ones(len(variances), bool)
    least: Any = _LEAST_FREEDOM
    if effect.levels is None and isinstance(effect.basis, Harmonics | Holidays):
        least = _LEAST_SIGNAL * np.bincount(bands)[bands]
    useful = (freedoms > least) | (variances > effect.variances)
    useful[bands == 0] = useful.any() or effect.levels is None
    variances = np.maximum(variances, effect.variances / 100)
    if isinstance(effect.basis, Holidays):
        each = effect.basis.on_the_day & (effect.basis.codes != ANY_HOLIDAY)
        variances[each] = _floored_holiday_variances(
            variances[each], effect.variances[each], freedoms[each]
        )
        useful |= effect.basis.on_the_day
    return dataclasses.replace(effect, variances=variances), useful


def _with_unseen_group_variance(effect: Effect, root: np.ndarray) -> Effect:
    """Return the effect with the variance that a new group gets.

    A new group differs from the average as much as the known groups do, their errors included.
    """
    count = effect.level_count
    if not isinstance(effect.levels, Groups) or count < 2:
        return effect
    squares = np.sum(np.asarray(effect.coefficients) ** 2) + np.sum(np.square(root))
    variance = squares / (count - 1) * (1 + 1 / count)
    levels = dataclasses.replace(effect.levels, unseen=float(variance / effect.variances[0]))
    return dataclasses.replace(effect, levels=levels)


def _with_fitted_field(
    effects: Sequence[Effect], position: int, precision: np.ndarray, shift: np.ndarray
) -> Effect:
    """Return `effects[position]`, which differs by place, with its kernel over space fitted."""
    effect, knots = effects[position], levels_within(effects[position])
    assert isinstance(knots, Knots)
    # Several targets have a copy of the field each, and share its kernel.
    copies, count = effect.level_count // len(knots.places), len(knots.places)
    every = np.arange(len(shift))
    own = every[spans(effects)[position]].reshape(copies, count, -1).swapaxes(0, 1).ravel()
    others = np.delete(every, own)

    rest = _solve(precision[np.ix_(others, others)], shift[others], _variances(effects)[others])
    between = precision[np.ix_(own, others)]
    taken = between @ rest.root  # The other effects are integrated out by a Schur complement.
    precision, shift = (
        precision[np.ix_(own, own)] - taken @ taken.T,
        shift[own] - between @ rest.mean,
    )

    def without_prior(columns: np.ndarray) -> np.ndarray:
        """Take out the root of the knots' correlation, which `_normal_equations` put in."""
        by_knot = columns.reshape(count, -1)
        return np.reshape(scipy.linalg.solve_triangular(knots.root.T, by_knot), columns.shape)

    bands = np.unique(effect.basis.bands, return_inverse=True)[1]
    equations = without_prior(without_prior(precision).T), without_prior(shift)
    priors = np.tile(effect.variances, copies), np.tile(bands, copies)
    with _threads_for(len(shift)):
        fitted, variances = FieldLikelihood(knots, *priors, *equations).optimum()
    levels: Any = effect.levels
    levels = fitted if levels is knots else dataclasses.replace(levels, within=fitted)
    return dataclasses.replace(effect, levels=levels, variances=variances[: len(bands)])


def _as_estimate(effects: Sequence[Effect], solution: _Solution) -> Estimate:
    both = _times_level_root(
        effects, np.column_stack([solution.mean, solution.root]), transpose=False
    )
    root = both[:, 1:].astype(np.float64 if len(both) <= _MOST_IN_FLOAT64 else np.float32)
    parts = zip(effects, _by_effect(effects, both[:, 0].copy()), spans(effects), strict=True)
    estimated = [
        _with_unseen_group_variance(dataclasses.replace(effect, coefficients=values), root[span])
        for effect, values, span in parts
    ]
    return Estimate(tuple(estimated), root, float(solution.freedom.sum()))


def estimate(
    effects: Sequence[Effect], X: np.ndarray, y: np.ndarray, whitening: Whitening, retune: bool
) -> Estimate:
    """Return the posterior of the effects' coefficients, given values y [N] at rows X [N, D].

    :param whitening: the map that makes the rows independent under the kernel and the noise.
    :param retune: whether to update the prior variances, and drop the functions that are not
        needed.
    """
    precision, shift, _ = _normal_equations(effects, X, y, whitening)
    if retune and any(map(_differs_by_place, effects)):
        effects = [
            _with_fitted_field(effects, i, precision, shift) if _differs_by_place(x) else x
            for i, x in enumerate(effects)
        ]
        precision, shift, _ = _normal_equations(effects, X, y, whitening)
    solution = _solve(precision, shift, _variances(effects))
    retune = retune and any(effect.shrunk for effect in effects)
    for _ in range(int(np.clip(2e10 / len(shift) ** 3, 5, 20)) if retune else 0):
        means, freedoms = (_by_effect(effects, x) for x in (solution.mean, solution.freedom))
        triples = zip(effects, means, freedoms, strict=True)
        pairs = [_updated_variances(*triple, whitening.precision) for triple in triples]
        kept = np.concatenate([np.tile(useful, x.level_count) for x, useful in pairs])
        effects = [effect.subset(useful) for effect, useful in pairs if useful.any()]
        precision, shift = precision[np.ix_(kept, kept)], shift[kept]
        solution = _solve(precision, shift, _variances(effects))
    return _as_estimate(effects, solution)


def penalised_sum_of_squares(
    effects: Sequence[Effect], X: np.ndarray, y: np.ndarray, whitening: Whitening
) -> float:
    """Return the minimum over z of |b - B T z|² + |z|²."""
    precision, shift, squares = _normal_equations(effects, X, y, whitening)
    return float(squares - shift @ _solve(precision, shift, _variances(effects)).mean)


def estimate_as_independent(
    effects: Sequence[Effect], X: np.ndarray, y: np.ndarray, variance: float
) -> tuple[Estimate, float]:
    """Return a first estimate that takes the rows as independent, and its residual variance.

    :param variance: the variance of y. It is returned as the residual variance if the effects leave
        no degrees of freedom.
    """
    whitening, left = NeighbourWhitening.independent(np.ones(len(y))), variance
    precision, shift, squares = _normal_equations(effects, X, y, whitening)
    # Less noise shrinks the effects less, which leaves smaller residuals. So this iterates.
    while True:
        solution = _solve(precision / left, shift / left, _variances(effects))
        mean, spare = solution.mean, len(y) - solution.freedom.sum()
        if spare < 0.5 or not squares:
            return _as_estimate(effects, solution), left
        unexplained = squares - 2 * mean @ shift + mean @ precision @ mean
        left, before = max(unexplained / spare, _LEAST_VARIANCE_LEFT * variance), left
        if left > before / 2:
            return _as_estimate(effects, solution), float(left)
