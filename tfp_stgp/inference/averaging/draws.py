"""Joint posterior draws of the series' expected values.

Each draw picks a member of the average, then a scale, and then a Gaussian path.
"""

from collections.abc import Iterator

import numpy as np
import tensorflow as tf

from . import conditioning
from .average import Average
from .mixture import MAX_LOG_VARIANCE, MIN_DEGREES_OF_FREEDOM

_NUMBERS_AT_ONCE = 2**22
_JITTER = 1e-10
# Draws of a logarithm go at most this far above a member's median, because the exponential of a t
# distribution would overflow.
_FARTHEST_LOG = 30.0


def _root(covariance: np.ndarray) -> np.ndarray:
    """Return a square root of a covariance matrix that may be singular."""
    jitter = _JITTER * covariance.diagonal().max() * np.eye(len(covariance))
    try:
        return np.linalg.cholesky(covariance + jitter)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(covariance)
        return np.asarray(vectors * np.sqrt(values.clip(0)) @ vectors.T)


def _conditionals(
    average: Average, series: int, slots: np.ndarray, queries: np.ndarray
) -> Iterator[tuple[int, float, np.ndarray, np.ndarray]]:
    """Yield each slot with its d' C⁻¹ d, and the mean and unscaled covariance at the queries.

    A slot is an index into the series' M members.
    """
    batch, points = average.batch(np.array([series])), tf.constant(queries)
    size = max(_NUMBERS_AT_ONCE // (len(queries) * (len(queries) + len(batch.inputs))), 1)
    for some in np.split(slots, range(size, len(slots), size)):
        logged, kernel = np.divmod(average.members[series, some], average.kernel_count)
        kernels = average.kernels.take(kernel)
        columns = kernels.covariance(batch.inputs, points)
        squares, mean, projected = conditioning.project(kernels, batch, columns)
        explained = tf.matmul(projected, projected, transpose_a=True)
        covariance, at = kernels.covariance(points, points) - explained, np.arange(len(some))
        found = np.asarray(squares)[at, logged], np.asarray(mean)[at, logged], covariance.numpy()
        yield from zip(some, *found, strict=True)


def _of_one_series(
    average: Average, series: int, rows: np.ndarray, count: int, random: np.random.Generator
) -> np.ndarray:
    """Return draws [count, R] at distinct rows [R, 1 + P], which are times and then the design."""
    times, design = rows[:, 0], rows[:, 1:]
    if series < 0 or average.panel.counts[series] < 2:
        vague = average.fallback_prediction(np.full(len(rows), series), times, design)
        levels = random.standard_t(MIN_DEGREES_OF_FREEDOM, [count, 1]) * np.sqrt(vague.latent[0, 0])
        if vague.logged[0, 0]:
            return np.asarray(np.exp(vague.location[:, 0] + levels.clip(max=_FARTHEST_LOG)))
        return np.asarray(vague.location[:, 0] + levels)
    weights, freedom = average.weights[series], average.panel.counts[series] - 1
    slots = random.choice(len(weights), count, p=weights / weights.sum())
    stretches = np.sqrt(freedom / random.chisquare(freedom, [count, 1]))
    draws = stretches * random.standard_normal([count, len(rows)])
    queries = average.panel.relative(series, times, design)
    offsets = average.last_values[series] + average.offsets(series, times, design)
    for slot, squares, mean, covariance in _conditionals(
        average, series, np.unique(slots), queries
    ):
        logged, kernel = divmod(average.members[series, slot], average.kernel_count)
        scale = max(squares / freedom, average.least_variances[series, logged])
        paths = np.sqrt(scale) * draws[slots == slot] @ _root(covariance).T
        centre = mean + offsets[:, logged]
        if logged:
            noise = min(scale * average.kernels.noise[kernel], MAX_LOG_VARIANCE)
            draws[slots == slot] = np.exp(centre + noise / 2 + paths.clip(max=_FARTHEST_LOG))
        else:
            draws[slots == slot] = centre + paths
    return draws


def draws_by_series(
    average: Average,
    codes: np.ndarray,
    times: np.ndarray,
    design: np.ndarray,
    count: int,
    seed: int,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the rows of each series, with `count` joint draws [count, rows] of its expected value.

    The cost is cubic in the number of one series' rows.
    """
    order, random = np.argsort(codes, kind="stable"), np.random.default_rng(seed)
    for rows in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1):
        inputs = np.column_stack([times[rows], design[rows]])
        distinct, index = np.unique(inputs, axis=0, return_inverse=True)
        series = int(average.panel.find(codes[rows[:1]])[0])
        yield rows, _of_one_series(average, series, distinct, count, random)[:, index]
