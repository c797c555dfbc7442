"""Matrix products for rows that come in groups of very different sizes.

Each group is cut into tiles of the mean group size, and its last tile is padded. That at most
doubles the rows, however uneven the groups, and turns the work into one batched matrix product.
"""

from typing import NamedTuple

import tensorflow as tf


class Tiles(NamedTuple):
    """An assignment of rows to the slots of equal tiles. A tile holds rows of only one group."""

    rows: tf.Tensor  # [tiles, size]: the row in each slot, or the number of rows where it is empty
    groups: tf.Tensor  # [tiles]
    slots: tf.Tensor  # [rows]: the flat slot of each row

    def arrange(self, values: tf.Tensor) -> tf.Tensor:
        """Lay out values [rows, ...] as [tiles, size, ...], with zeros in the empty slots."""
        return tf.gather(tf.pad(values, [(0, 1)] + [(0, 0)] * (values.shape.rank - 1)), self.rows)


def tile(groups: tf.Tensor) -> Tiles:
    """Return the tiles for rows whose group numbers [rows] are sorted."""
    count = tf.size(groups)
    row = tf.range(count)
    position = row - tf.searchsorted(groups, groups)
    distinct = tf.reduce_sum(tf.cast(position == 0, tf.int32))
    size = tf.maximum(-(-count // tf.maximum(distinct, 1)), 1)  # the mean, rounded up
    opens = position % size == 0
    slots = (tf.cumsum(tf.cast(opens, tf.int32)) - 1) * size + position % size
    owners = tf.boolean_mask(groups, opens)
    rows = count + tf.scatter_nd(slots[:, None], row - count, [tf.size(owners) * size])
    return Tiles(tf.reshape(rows, [-1, size]), owners, slots)


def grouped_matmul(rows: tf.Tensor, groups: tf.Tensor, matrices: tf.Tensor) -> tf.Tensor:
    """Return rows[i] @ matrices[groups[i]] for every i, as [N, R].

    `rows` is [N, F], `groups` [N] is sorted, and `matrices` is [G, F, R].
    """
    tiles = tile(groups)
    arranged = tiles.arrange(tf.ensure_shape(rows, [None, None]))
    products = arranged @ tf.gather(matrices, tiles.groups)
    return tf.gather(tf.reshape(products, [-1, tf.shape(matrices)[2]]), tiles.slots)
