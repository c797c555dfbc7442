"""Reducing the rows at each time to one site. V is the number of outputs that share a chain."""

import math
from typing import NamedTuple

import tensorflow as tf

from ..engines.sites import Observations, Potentials
from ..likelihoods.multivariate import observed_part
from ..linalg import factor, lanes
from .timeline import Timeline

_LOG_2PI = math.log(2 * math.pi)
_LARGEST_OUTER_TABLE = 2**24


class Rows(NamedTuple):
    """The columns of Y that share a chain, in time order."""

    values: tf.Tensor  # [N, V], less the mean function; finite where not observed
    observed: tf.Tensor  # [N, V]
    noise: tf.Tensor  # [N, V], or [N, V, V] if it is correlated; White terms included

    @property
    def correlated(self) -> bool:
        return bool(self.noise.shape.rank == 3)

    @property
    def noise_covariance(self) -> tf.Tensor:
        return self.noise if self.correlated else tf.linalg.diag(self.noise)


class RowSites(NamedTuple):
    """Each row's likelihood as exp(shift' f - f' precision f / 2), times one constant for all."""

    shift: tf.Tensor  # [N, V]
    precision: tf.Tensor  # [N, V, V]
    log_scale: tf.Tensor


def natural(rows: Rows) -> RowSites:
    values, seen, covariance = rows.values, rows.observed, rows.noise_covariance
    if values.shape[1] == 1:
        precision = seen[..., None] / covariance
        log_determinant = seen * tf.math.log(covariance[..., 0])
    else:
        mask = seen[:, :, None] * seen[:, None]
        root = factor.cholesky(lanes.lanes_last(observed_part(covariance, seen)))
        precision = mask * lanes.lanes_first(
            lanes.matmul(root.inverse, root.inverse, transpose_a=True)
        )
        log_determinant = root.log_determinant
    shift = tf.reduce_sum(precision * values[:, None], 2)
    penalty = tf.reduce_sum(_LOG_2PI * seen + shift * values) + tf.reduce_sum(log_determinant)
    return RowSites(shift, precision, -0.5 * penalty)


def merge_observations(timeline: Timeline, rows: Rows) -> tuple[Observations, tf.Tensor]:
    """One observation per time, output and place, and the log density that averaging loses."""

    def log_density(errors: tf.Tensor, seen: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        return -0.5 * tf.reduce_sum(seen * (_LOG_2PI + tf.math.log(noise) + errors**2 / noise))

    values, observed, noise = rows
    precision = timeline.on_grid(observed / noise)
    seen = tf.cast(precision > 0, values.dtype)
    merged_noise = 1 / (precision + (1 - seen))
    merged = timeline.on_grid(observed / noise * values) * merged_noise
    errors = values - tf.gather(tf.reshape(merged, [-1, values.shape[1]]), timeline.cell_of_row)
    lost = log_density(errors, observed, noise) - log_density(0 * merged, seen, merged_noise)
    cells = (
        tf.reshape(tf.linalg.matrix_transpose(x), [x.shape[0], -1])
        for x in (merged, seen, merged_noise)
    )
    return Observations(*cells), lost


def project(timeline: Timeline, weights: tf.Tensor, sites: RowSites) -> Potentials:
    """Sites on z, where each row's f is weights[its place] @ z, for weights [places, V, K]."""
    (times, places), (outputs, size) = timeline.grid_shape, weights.shape[1:]
    if (
        times * places <= 4 * sites.shift.shape[0]
        and places * (outputs * size) ** 2 <= _LARGEST_OUTER_TABLE
    ):
        # Stations: each place's outer product is formed once, and one product sums them all.
        outer = tf.reshape(weights[:, :, None, :, None] * weights[:, None, :, None], [-1, size**2])
        shift, precision = (tf.reshape(timeline.on_grid(x), [times, -1]) for x in sites[:2])
        return Potentials(
            shift @ tf.reshape(weights, [-1, size]),
            tf.reshape(precision @ outer, [times, size, size]),
        )
    tiles = timeline.tiles
    rows = tf.gather(weights, tiles.arrange(timeline.place_of_row))
    weighted = lanes.total(
        part[..., None] * rows[:, :, output, None]
        for output, part in enumerate(tf.unstack(tiles.arrange(sites.precision), outputs, axis=-1))
    )
    rows, weighted, shift = (
        tf.reshape(x, [tiles.rows.shape[0], -1, x.shape[-1]])
        for x in (rows, weighted, tiles.arrange(sites.shift)[..., None])
    )
    per_tile = (
        tf.matmul(rows, shift, transpose_a=True)[..., 0],
        tf.matmul(rows, weighted, transpose_a=True),
    )
    return Potentials(*(tf.math.unsorted_segment_sum(x, tiles.groups, times) for x in per_tile))
