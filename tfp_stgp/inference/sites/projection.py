"""Reducing the rows at each time to one site on the chain, and reading their marginals back.

V is the number of outputs that share a chain. z is the K numbers of a step on which its site acts,
and each row's f is a weighted sum of them.
"""

import tensorflow as tf

from tfp_stgp.linalg import lanes
from tfp_stgp.linalg.grouped import Tiles, tile

from ..data.timeline import Timeline
from ..engines.sites import NoisyReadings, Potentials
from .gaussian import LOG_2PI, NoisyValues, RowSites

_LARGEST_OUTER_TABLE = 2**24


def merge_observations(timeline: Timeline, rows: NoisyValues) -> tuple[NoisyReadings, tf.Tensor]:
    """Average the rows into one observation for each time, output and place.

    Return those, and the part of the log density that the averaging leaves out.
    """

    def log_density(errors: tf.Tensor, seen: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        return -0.5 * tf.reduce_sum(seen * (LOG_2PI + tf.math.log(noise) + errors**2 / noise))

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
    return NoisyReadings(*cells), lost


def _outer_table(timeline: Timeline, weights: tf.Tensor) -> tf.Tensor | None:
    """Return each place's outer product of weights [places, V², K²], so that one product sums them.

    Return None if the rows fill too little of the grid, or the table would be too large.
    """
    places, outputs, size = weights.shape
    if not timeline.is_dense or places * (outputs * size) ** 2 > _LARGEST_OUTER_TABLE:
        return None
    outer = weights[:, :, None, :, None] * weights[:, None, :, None]
    return tf.reshape(outer, [places, outputs**2, size**2])


def project(timeline: Timeline, weights: tf.Tensor, sites: RowSites) -> Potentials:
    """Return the site on each step's z, where a row's f is weights[its place] @ z.

    :param weights: [places, V, K].
    """
    times, (outputs, size) = timeline.grid_shape[0], weights.shape[1:]
    if (outer := _outer_table(timeline, weights)) is not None:
        precision = timeline.onto_steps(outer, tf.reshape(sites.precision, [-1, outputs**2]))
        return Potentials(
            timeline.onto_steps(weights, sites.shift), tf.reshape(precision, [times, size, size])
        )
    rows = tf.gather(weights, timeline.tiles.arrange(timeline.place_of_row))
    return project_tiles(timeline, rows, sites)


def project_tiles(timeline: Timeline, rows: tf.Tensor, sites: RowSites) -> Potentials:
    """Return the site on each step's z, for rows with weights [tiles, slots, V, K] of their own."""
    tiles, times = timeline.tiles, timeline.grid_shape[0]
    per_tile = tile_sites(tiles, rows, sites)
    return Potentials(*(tf.math.unsorted_segment_sum(x, tiles.groups, times) for x in per_tile))


def tile_sites(tiles: Tiles, rows: tf.Tensor, sites: RowSites) -> Potentials:
    """Return the site on z of each tile, whose rows have weights [tiles, slots, V, K]."""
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
    """Return the covariance [N, V²] of each row's f, from that of each step's z [T, K, K]."""
    flat = tf.reshape(rows, [tf.shape(rows)[0], -1, rows.shape[3]])
    spread = tf.reshape(flat @ tf.gather(covariance, tiles.groups), tf.shape(rows))
    covariances = tf.reduce_sum(spread[:, :, :, None] * rows[:, :, None], -1)
    return tf.gather(tf.reshape(covariances, [-1, rows.shape[2] ** 2]), tiles.slots)


def at_rows(
    timeline: Timeline, weights: tf.Tensor, mean: tf.Tensor, covariance: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the mean [N, V] and covariance [N, V, V] of each row's f, from those of its
    step's z.
    """
    outputs, size = weights.shape[1:]
    if (outer := _outer_table(timeline, weights)) is not None:
        covariances = timeline.onto_rows(outer, tf.reshape(covariance, [-1, size**2]))
    else:
        tiles = timeline.tiles
        rows = tf.gather(weights, tiles.arrange(timeline.place_of_row))
        covariances = tile_covariances(tiles, rows, covariance)
    return timeline.onto_rows(weights, mean), tf.reshape(covariances, [-1, outputs, outputs])


def at_weighted_rows(
    steps: tf.Tensor, weights: tf.Tensor, mean: tf.Tensor, covariance: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """Do what `at_rows` does, for rows at sorted steps [N] with weights [N, V, K] of their own."""
    tiles, (count, outputs, _) = tile(steps), weights.shape
    flat = tile_covariances(tiles, tiles.arrange(weights), covariance)
    return (
        tf.reduce_sum(weights * tf.gather(mean, steps)[:, None], 2),
        tf.reshape(flat, [count or -1, outputs, outputs]),
    )
