"""Finding the columns of X that a map spreads over, and coordinates that make the kernel isotropic.

Queries can share their neighbours if they lie near each other in those columns, and are equal in
the matched ones, such as the time and the code of a target. The remaining columns do not affect
which rows are near: the kernel ignores them, or only multiplies a term by them.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from .rankings import Metric, Ranking
from .stereographic import FLAT, Inversion, flattening
from .summands import Called

_MOST_PLACE_COLUMNS = 3  # In more, a cell that is small beside its neighbourhood holds no map.
_SAMPLE_ROWS = 64
_CODE_DISTANCE = 100  # Whole numbers that lie so many lengthscales apart are codes.
_KEY_STEPS = 2**24  # Places are equal if they agree to this fraction of the rows' extent.


class Places(NamedTuple):
    """The map from rows [N, D] to the d coordinates of their places.

    The coordinates are (X - origin) @ forward, after any sphere has been projected onto a plane.
    The rows span [0, extent] in them.
    """

    origin: tf.Tensor  # [D], with a typical value in each column that is not one of place
    forward: tf.Tensor  # [D, d]
    backward: tf.Tensor  # [d, D]
    extent: tf.Tensor  # [d]
    matched: tf.Tensor  # [D], true where queries must be equal to share their neighbours
    globe: Inversion | None

    def coordinates(self, X: tf.Tensor) -> tf.Tensor:
        """Return the coordinates [N, d] of rows [N, D]."""
        return ((self.globe(X) if self.globe else X) - self.origin) @ self.forward

    def rows_at(self, points: tf.Tensor, like: tf.Tensor) -> tf.Tensor:
        """Return rows [..., D] at points [..., d], with the matched columns of other rows."""
        X = self.origin + points @ self.backward
        return tf.where(self.matched, like, self.globe(X) if self.globe else X)

    def keys(self, X: tf.Tensor) -> tf.Tensor:
        """Return a hash [N] of each row's place, which rounding error does not change."""
        return hashes(tf.round(self.coordinates(X) * (_KEY_STEPS / tf.reduce_max(self.extent))))


def hashes(rows: tf.Tensor) -> tf.Tensor:
    """Return an integer [N] that is equal for equal rows [N, k]."""
    rows = tf.stop_gradient(tf.where(rows == 0, tf.zeros_like(rows), rows))  # -0 has other bits.
    return tf.bitcast(tf.fingerprint(rows), tf.int64)


def _slopes(metric: Metric, sample: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return the slopes [rows, D, k] of a metric's coordinates in each column of X."""
    moved = sample[:, None] + np.vstack([0 * steps, np.diag(steps)])
    coordinates = np.asarray(metric.coordinates(tf.constant(moved.reshape(-1, len(steps)))))
    coordinates = coordinates.reshape(*moved.shape[:2], -1)
    return np.asarray((coordinates[:, 1:] - coordinates[:, :1]) / steps[:, None])


def _is_loading(factor: Called, sample: np.ndarray) -> bool:
    """Return whether a factor has rank one, so that it only scales its term at each row."""
    K = np.asarray(factor.between(tf.constant(sample), tf.constant(sample)), np.float64)
    return bool(np.allclose(K**2, np.outer(np.diag(K), np.diag(K)), rtol=1e-5, atol=0))


def _metrics_and_called_factors(
    rankings: Sequence[Ranking], X: np.ndarray
) -> tuple[list[Metric], list[Called]]:
    """Return the summands' metrics, and the called factors that have no lengthscales."""
    metrics: list[Metric] = []
    called: list[Any] = []
    for ranking in rankings:
        if (summand := ranking.ranked_by) is None:
            metrics += ranking.metrics
            continue
        called += [factor for factor in summand.called if factor.lengthscales() is None]
        forms = (*summand.forms, *filter(None, (x.lengthscales() for x in summand.called)))
        if any(form.coordinates(tf.constant(X[:1])) for form in forms):
            metrics.append(Metric(forms))
    return metrics, called


def places_of(rankings: Sequence[Ranking], X: np.ndarray) -> Places | None:
    """Return the places of the rows X, or None if queries cannot share neighbours."""
    extents, width = np.ptp(X, axis=0), X.shape[1]
    steps = np.where(extents > 0, extents, 1.0)
    sample = X[np.linspace(0, len(X) - 1, _SAMPLE_ROWS).astype(int)]
    is_whole = np.all(np.round(X) == X, 0)
    codes, periodic = np.zeros([2, width], bool)
    shapes = []  # For each sense of distance, the quadratic form [D, D] of a squared distance.
    metrics, called = _metrics_and_called_factors(rankings, X)
    for metric in metrics:
        slopes = _slopes(metric, sample, steps / np.pi)  # No usual period divides such a step.
        sizes = np.linalg.norm(slopes, axis=2).max(0)
        periodic |= np.ptp(slopes, axis=0).max(1) > 1e-3 * sizes
        codes |= is_whole & (sizes > _CODE_DISTANCE)
        shapes.append(slopes[0] @ slopes[0].T)
    for factor in called:
        reads = np.isin(np.arange(width), list(factor.factor.reads()))
        if reads.sum() == 1 and is_whole[reads].all() and not reads[0]:
            codes |= reads & (not _is_loading(factor, sample))
        elif not _is_loading(factor, sample):
            shapes.append(np.diag(reads / steps**2))
    read = codes | periodic | (np.diag(sum(shapes, np.zeros([width, width]))) > 0)
    is_place = read & ~codes & ~periodic & (extents > 0)
    if is_place.sum() > 2:  # Two columns are a plane, whatever they hold. Of more, time is one.
        is_place[0] = False
    fewest = 2 if codes.any() or periodic.any() else 1
    if periodic[1:].any() or not fewest <= is_place.sum() <= _MOST_PLACE_COLUMNS:
        return None
    globe = flattening(X, is_place) if is_place.sum() == 3 else None
    flat = np.asarray(globe(tf.constant(X))) if globe else X
    # A term that is multiplied by a column must not vanish at the typical value.
    origin = np.where(is_place, flat[0], np.sqrt(np.mean(X**2, 0)))
    forward, backward = _isotropic_maps(shapes, _spanning_axes(flat, is_place, sum(shapes)))
    coordinates = (flat - origin) @ forward
    origin += coordinates.min(0) @ backward
    return Places(
        tf.constant(origin),
        tf.constant(forward),
        tf.constant(backward),
        extent=tf.constant(np.ptp(coordinates, axis=0)),
        matched=tf.constant(read & ~is_place),
        globe=globe,
    )


def _spanning_axes(X: np.ndarray, is_place: np.ndarray, shape: Any) -> np.ndarray:
    """Return orthogonal vectors [d, D] that span the places, as long as those are wide."""
    axes = np.eye(len(is_place))[is_place]
    if len(axes) == 3:
        variances, directions = np.linalg.eigh(np.cov(X[:, is_place].T))
        principal = directions.T @ axes
        # In columns of very different units, points may seem flat, though not in lengthscales.
        scaled = variances * np.diag(principal @ shape @ principal.T)
        if variances[0] < FLAT**2 * variances[-1] and scaled[0] < FLAT * scaled.max():
            axes = principal[1:]
    widths = np.ptp(X @ axes.T, axis=0)
    return np.asarray(axes * np.where(widths > 0, widths, widths.max())[:, None])


def _isotropic_maps(
    shapes: Sequence[np.ndarray], axes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the linear map [D, d] under which the average metric is isotropic, and its inverse.

    :param shapes: each metric's squared distance, as a quadratic form [D, D].
    :param axes: [d, D], vectors that span the places.
    """
    along_axes = [axes @ shape @ axes.T for shape in shapes]
    average = sum(shape / np.trace(shape) for shape in along_axes if np.trace(shape) > 0)
    root = np.linalg.cholesky(average + 1e-8 * np.eye(len(axes)))
    return axes.T / np.sum(axes**2, 1) @ root, np.linalg.solve(root, axes)
