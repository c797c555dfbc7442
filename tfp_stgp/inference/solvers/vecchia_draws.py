"""Joint draws of f from a Vecchia posterior, in time that is linear in the number of queries.

The queries are put in a random order. Each is conditioned on its nearest rows and on its nearest
earlier queries, which is sequential Gaussian simulation.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from tfp_stgp.linalg.factor import rounding

from ..data.rows import Queries
from ..neighbours.kriging import krige
from ..neighbours.query_search import KnownRows, in_small_tiles, nearest_rows
from ..neighbours.search import Search
from ..neighbours.sequential_draws import substitute
from ..neighbours.summands import prior_variances
from .vecchia_rows import IndexedRows, rows_at


def _sequential_laws(
    summands: Any,
    rankings: Any,
    known: KnownRows,
    targets: tf.Tensor,
    earlier: tf.Tensor,
    count: int,
) -> Any:
    """Return each chain's weights [N, m] on the `earlier` targets [N, m], and its variances [N].

    Each of the targets [N, D] is conditioned on those, and on its `count` nearest rows.
    """
    variances = prior_variances(summands, targets)
    # Targets have no noise, and may coincide.
    jitter = rounding(variances.dtype) ** 0.65 * variances

    def of_tile(tile: tf.Tensor, earlier: tf.Tensor, own_jitter: tf.Tensor) -> Any:
        X, chains = rows_at(known, nearest_rows(rankings, known, tile, count), tile)
        index = tf.maximum(earlier, 0)
        X, noise = tf.concat([X, tf.gather(targets, index)], 1), tf.gather(jitter, index)
        present = tf.cast((earlier >= 0) & (noise > 0), noise.dtype)
        laws = []
        for chain in chains:
            both = tf.concat([chain.observed, present], 1), tf.concat([chain.noise, noise], 1)
            weights, variance = krige(summands, summands, tile, X, *both)
            laws.append((weights[:, count:], tf.nn.relu(variance) + own_jitter))
        return tuple(laws)

    return in_small_tiles(of_tile, count + earlier.shape[1], targets, earlier, jitter)


def centred_draws(
    indexed: IndexedRows, rows: Queries, white: Callable[[int], tf.Tensor]
) -> list[tf.Tensor]:
    """Return each chain's S joint draws [N, S] of f less its posterior mean.

    :param white: maps the number of a chain to its independent standard normal draws [N, S].
    """
    if (values := tf.get_static_value(rows.exact)) is None:
        raise ValueError(
            "A Vecchia model orders the queries of joint samples and of `full_cov` by their "
            "values, so it needs them now. Call this outside the tf.function."
        )
    with tf.init_scope():
        search = Search(indexed.rankings, tf.constant(values), indexed.placement.neighbours, seed=0)
        order, earlier = search.order(), search.earlier(np.arange(len(values)))[:, :-1]
    known, count = indexed.for_search(indexed.placement.prediction_neighbours)
    laws = indexed.run(
        _sequential_laws,
        *(indexed.placement.summands, indexed.rankings, known),
        *(rows.exact, tf.constant(earlier), count),
    )
    return [
        substitute(order, earlier, weights, tf.sqrt(variance)[:, None] * white(chain))
        for chain, (weights, variance) in enumerate(laws)
    ]
