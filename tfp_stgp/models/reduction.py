"""Reducing the rows at each time to one site. V is the number of outputs that share a chain."""

import math
from typing import NamedTuple

import tensorflow as tf

from ..engines.sites import Observations, Potentials
from ..likelihoods.multivariate import observed_part
from ..linalg import factor, lanes
from ..linalg.grouped import Tiles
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


def _outer_table(timeline: Timeline, weights: tf.Tensor) -> tf.Tensor | None:
    """For stations, each place's outer product [places, V², K²], so that one product sums them."""
    places, outputs, size = weights.shape
    if not timeline.is_dense or places * (outputs * size) ** 2 > _LARGEST_OUTER_TABLE:
        return None
    outer = weights[:, :, None, :, None] * weights[:, None, :, None]
    return tf.reshape(outer, [places, outputs**2, size**2])


def project(timeline: Timeline, weights: tf.Tensor, sites: RowSites) -> Potentials:
    """Sites on z, where each row's f is weights[its place] @ z, for weights [places, V, K]."""
    times, (outputs, size) = timeline.grid_shape[0], weights.shape[1:]
    if (outer := _outer_table(timeline, weights)) is not None:
        precision = timeline.onto_steps(outer, tf.reshape(sites.precision, [-1, outputs**2]))
        return Potentials(
            timeline.onto_steps(weights, sites.shift), tf.reshape(precision, [times, size, size])
        )
    tiles = timeline.tiles
    per_tile = tile_sites(tiles, tf.gather(weights, tiles.arrange(timeline.place_of_row)), sites)
    return Potentials(*(tf.math.unsorted_segment_sum(x, tiles.groups, times) for x in per_tile))


def tile_sites(tiles: Tiles, rows: tf.Tensor, sites: RowSites) -> Potentials:
    """The site on z of each tile, whose rows have weights [tiles, slots, V, K]."""
    precisions = tf.unstack(tiles.arrange(sites.precision), rows.shape[2], axis=-1)
    weighted = lanes.total(x[..., None] * rows[:, :, i, None] for i, x in enumerate(precisions))
    rows, weighted, shift = (
        tf.reshape(x, [tf.shape(rows)[0], -1, x.shape[-1]])
        for x in (rows, weighted, tiles.arrange(sites.shift)[..., None])
    )
    return Potentials(
        tf.matmul(rows, shift, transpose_a=True)[..., 0],
        tf.matmul(rows, weighted, transpose_a=True),
    )


def tile_covariances(tiles: Tiles, rows: tf.Tensor, covariance: tf.Tensor) -> tf.Tensor:
    """Of each row's f, as [N, V²], from that of each step's z."""
    flat = tf.reshape(rows, [tf.shape(rows)[0], -1, rows.shape[3]])
    spread = tf.reshape(flat @ tf.gather(covariance, tiles.groups), tf.shape(rows))
    found = tf.reduce_sum(spread[:, :, :, None] * rows[:, :, None], -1)
    return tf.gather(tf.reshape(found, [-1, rows.shape[2] ** 2]), tiles.slots)


def at_rows(
    timeline: Timeline, weights: tf.Tensor, mean: tf.Tensor, covariance: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """The moments [N, V] and [N, V, V] of each row's f, from those of each step's z."""
    outputs, size = weights.shape[1:]
    if (outer := _outer_table(timeline, weights)) is not None:
        found = timeline.onto_rows(outer, tf.reshape(covariance, [-1, size**2]))
    else:
        tiles = timeline.tiles
        rows = tf.gather(weights, tiles.arrange(timeline.place_of_row))
        found = tile_covariances(tiles, rows, covariance)
    return timeline.onto_rows(weights, mean), tf.reshape(found, [-1, outputs, outputs])
