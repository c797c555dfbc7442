"""Reducing the rows at each time to one site."""

import math

import tensorflow as tf

from ..engines.sites import Observations, Potentials
from .timeline import Timeline

_LOG_2PI = math.log(2 * math.pi)
_LARGEST_OUTER_TABLE = 2**24


def gaussian_log_scale(errors: tf.Tensor, noise: tf.Tensor, observed: tf.Tensor) -> tf.Tensor:
    """Σ log N(errors; 0, noise) over the observed cells."""
    return -0.5 * tf.reduce_sum(
        observed * (_LOG_2PI + tf.math.log(noise) + tf.square(errors) / noise)
    )


def merge_observations(
    timeline: Timeline, values: tf.Tensor, noise: tf.Tensor, observed: tf.Tensor
) -> tuple[Observations, tf.Tensor]:
    """One observation per time and place from rows [N], and the log density lost by averaging."""
    precision = timeline.on_grid(observed / noise)
    seen = tf.cast(precision > 0, values.dtype)
    merged_noise = 1 / (precision + (1 - seen))
    merged = timeline.on_grid(observed / noise * values) * merged_noise
    errors = values - tf.gather(tf.reshape(merged, [-1]), timeline.cell_of_row)
    lost = gaussian_log_scale(errors, noise, observed) - gaussian_log_scale(
        0 * merged, merged_noise, seen
    )
    return Observations(merged, seen, merged_noise), lost


def project_potentials(
    timeline: Timeline, weights: tf.Tensor, shift: tf.Tensor, precision: tf.Tensor
) -> Potentials:
    """Sites on z from sites [N] on each row's weights[place] @ z, for weights [places, K]."""
    (times, places), size = timeline.grid_shape, weights.shape[1]
    if times * places <= 4 * shift.shape[0] and places * size**2 <= _LARGEST_OUTER_TABLE:
        # Stations: each place's outer product is formed once, and one product sums them all.
        outer = tf.reshape(weights[:, :, None] * weights[:, None], [places, size**2])
        summed = tf.reshape(timeline.on_grid(precision) @ outer, [times, size, size])
        return Potentials(timeline.on_grid(shift) @ weights, summed)
    tiles = timeline.tiles
    place = tf.gather(tf.pad(timeline.place_of_row, [(0, 1)]), tiles.rows)
    rows = tf.gather(weights, place)
    per_tile = Potentials(
        tf.matmul(rows, tiles.arrange(shift[:, None]), transpose_a=True)[..., 0],
        tf.matmul(rows * tiles.arrange(precision[:, None]), rows, transpose_a=True),
    )
    return Potentials(*(tf.math.unsorted_segment_sum(x, tiles.groups, times) for x in per_tile))
