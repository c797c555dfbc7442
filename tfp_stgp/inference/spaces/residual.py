"""The residual: the part of a term that its values at the stations or pseudo-points leave out.

It is a separable process that is independent of the state (see `space.py`), so a posterior keeps
its prior. In shapes, N counts rows, and V the outputs that share one chain of states.
"""

from collections.abc import Callable, Sequence

import numpy as np
import tensorflow as tf

from tfp_stgp.linalg import lanes
from tfp_stgp.linalg.factor import semidefinite_cholesky
from tfp_stgp.linalg.grouped import grouped_matmul

from ..data.timeline import Timeline
from ..engines.choices import Engine
from ..engines.paths import sample_prior
from ..neighbours.conditionals import RowBlocks, covariances, lag_parts
from ..neighbours.rankings import rankings
from ..neighbours.search import Search
from ..neighbours.sequential_draws import substitute
from ..neighbours.summands import multiplied_out, product_of
from .space import Space

_PATH_ENTRIES = 2**22
MOST_EXACT_PLACES = 1000
_NEIGHBOURS, _NUGGET, _PLACES_IN_A_TILE = 60, 1e-6, 500

# From paths [times, places, S] that are independent across places, to each row's value [N, S].
Mixer = Callable[[tf.Tensor], tf.Tensor]


def of_rows(timeline: Timeline, spaces: Sequence[Space], weights: Sequence[tf.Tensor]) -> tf.Tensor:
    """Return each row's residual covariance [N, V, V], given the spaces' weights at the places."""
    times = tf.gather(timeline.times, timeline.step_of_row)

    def of_space(space: Space, weights: tf.Tensor) -> tf.Tensor:
        spatial = tf.nn.relu(space.residual_variance(timeline.places, weights))
        temporal = space.temporal_covariance(timeline.X, times)
        return temporal * tf.gather(spatial, timeline.place_of_row)[:, None, None]

    return lanes.total(map(of_space, spaces, weights))


def _mixing_by_row(space: Space, X: tf.Tensor) -> tf.Tensor:
    """Return `space.mixing_at(X)`, with an entry for every row even if they are all alike."""
    return space.mixing_at(X) * tf.ones_like(X[:, :1, None])


def covariance(space: Space, X: tf.Tensor, times: tf.Tensor) -> tf.Tensor:
    """Return the residual's covariance [N, V, N, V] among rows X [N, D] at float64 `times`.

    The temporal factor comes from the state-space form, so it stays exact at large times.
    """
    distinct, index = tf.unique(times)

    def row(time: tf.Tensor) -> tf.Tensor:
        form = space.form
        step = form.transition(tf.cast(tf.abs(distinct - time), X.dtype)).matrix
        cross = lanes.matmul(step, form.covariance(tf.minimum(time, distinct)))
        cross = lanes.sandwich(form.emission, cross)
        return tf.where(time >= distinct, cross, lanes.transpose(cross))

    temporal = tf.map_fn(row, distinct, fn_output_signature=X.dtype)
    temporal = tf.transpose(tf.gather(tf.gather(temporal, index), index, axis=3), [0, 1, 3, 2])
    mixing = _mixing_by_row(space, X)
    temporal = tf.einsum("nvmq,mwq->nvmw", tf.einsum("nvp,npmq->nvmq", mixing, temporal), mixing)
    return temporal * space.residual_covariance(X, space.weights(X))[:, None, :, None]


def sample(
    engine: Engine, space: Space, X: tf.Tensor, times: tf.Tensor, count: tf.Tensor, seed: tf.Tensor
) -> tf.Tensor:
    """Draw the residual [count, N, V] at rows X [N, D], whose float64 `times` are [N].

    An independent path over time is drawn for each distinct place. A square root of the residual's
    spatial covariance then mixes the paths.
    """
    order = tf.argsort(times)
    distinct, step = tf.unique(tf.gather(times, order))
    X = tf.gather(X, order)
    place = tf.raw_ops.UniqueV2(
        x=tf.stop_gradient(tf.gather(X, space.term.columns, axis=1)), axis=[0]
    ).idx
    places = tf.reduce_max(place) + 1
    examples = tf.gather(X, tf.math.unsorted_segment_min(tf.range(tf.size(place)), place, places))
    # A search for neighbours needs the places' values, which a graph does not have.
    by_neighbours = tf.executing_eagerly() and places > MOST_EXACT_PLACES
    mix = (_mixer_by_neighbours if by_neighbours else _exact_mixer)(space, examples, place, step)
    batch = tf.clip_by_value(_PATH_ENTRIES // tf.size(distinct) // places, 1, count)
    mixing, (outputs, form_outputs) = _mixing_by_row(space, X), space.mixing.shape

    def draw_batch(index: tf.Tensor) -> tf.Tensor:
        key = tf.random.experimental.stateless_fold_in(seed, index)
        paths = sample_prior(engine, space.form, distinct, places * batch, key)
        paths = tf.reshape(paths, [-1, form_outputs, places, batch])
        paths = tf.reshape(tf.transpose(paths, [0, 2, 3, 1]), [-1, places, batch * form_outputs])
        drawn = tf.reshape(mix(paths), [-1, batch, form_outputs])
        return tf.einsum("nsp,nvp->snv", drawn, mixing)

    batches = tf.range(-(-count // batch))
    draws = tf.map_fn(draw_batch, batches, fn_output_signature=X.dtype, parallel_iterations=1)
    draws = tf.reshape(draws, [-1, tf.size(times), outputs])[:count]
    return tf.gather(draws, tf.math.invert_permutation(order), axis=1)


def _exact_mixer(space: Space, places: tf.Tensor, place: tf.Tensor, step: tf.Tensor) -> Mixer:
    """Mix paths by the Cholesky factor of the spatial covariance, which is cubic in the places.

    `place` and `step` [N] give each row's index among the `places` and the distinct times.
    """
    scale = tf.reduce_max(space.term.spatial_variance(places))
    root = semidefinite_cholesky(space.residual_covariance(places, space.weights(places)), scale)
    of_rows = tf.gather(root, place)
    return lambda paths: grouped_matmul(of_rows, step, paths)


def _mixer_by_neighbours(
    space: Space, places: tf.Tensor, place: tf.Tensor, step: tf.Tensor
) -> Mixer:
    """Mix paths by drawing each place given its nearest earlier ones (Vecchia, 1988).

    The cost is linear in the places. The arguments are those of `_exact_mixer`.
    """
    summands = product_of([multiplied_out(factor) for factor in space.term.space])
    X, weights = tf.cast(places, tf.float64), space.weights(places)
    search = Search(rankings(summands, X), X, _NEIGHBOURS, seed=0)
    index, scale = search.earlier(np.arange(len(X))), space.term.spatial_variance(places)
    # Without noise, a smooth field's weights would be huge, and would magnify the method's error.
    nugget = _NUGGET * tf.nn.relu(space.residual_variance(places, weights))
    conditionals = []
    for tile in np.array_split(index, -(-len(index) // _PLACES_IN_A_TILE)):
        present, tile = tf.cast(tile >= 0, places.dtype), np.where(tile >= 0, tile, tile[:, -1:])
        blocks = RowBlocks.of(summands, tf.gather(X, tile), present, tf.gather(nugget, tile))
        explained = tf.gather(weights, tile) * present[..., None]
        left = covariances(lag_parts(summands), blocks)
        left -= tf.matmul(explained, explained, transpose_b=True)
        root = semidefinite_cholesky(left, tf.reduce_max(scale))
        coefficients = tf.linalg.triangular_solve(
            root[:, :-1, :-1], root[:, -1, :-1, None], adjoint=True
        )
        conditionals.append((coefficients[..., 0], root[:, -1, -1:]))
    coefficients, deviations = (tf.concat(parts, 0) for parts in zip(*conditionals, strict=True))

    def mix(paths: tf.Tensor) -> tf.Tensor:
        by_place = tf.transpose(paths, [1, 0, 2])
        innovations = deviations * tf.reshape(by_place, [len(X), -1])
        mixed = substitute(search.order(), index[:, :-1], coefficients, innovations)
        return tf.gather_nd(tf.reshape(mixed, by_place.shape), tf.stack([place, step], 1))

    return mix
