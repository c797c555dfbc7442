"""The residual, which a space leaves out: a separable process that the data never touch."""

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
    """The covariance [N, V, V] of each row, given the spaces' weights at the places."""
    times = tf.gather(timeline.times, timeline.step_of_row)

    def of_space(space: Space, weights: tf.Tensor) -> tf.Tensor:
        spatial = tf.nn.relu(space.residual_variance(timeline.places, weights))
        temporal = space.temporal_covariance(timeline.X, times)
        return temporal * tf.gather(spatial, timeline.place_of_row)[:, None, None]

    return lanes.total(map(of_space, spaces, weights))


def _mixing_by_row(space: Space, X: tf.Tensor) -> tf.Tensor:
    return space.mixing_at(X) * tf.ones_like(X[:, :1, None])


def covariance(space: Space, X: tf.Tensor, times: tf.Tensor) -> tf.Tensor:
    """[N, V, N, V]. The temporal factor is from the state-space form, exact at large times."""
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
    """[count, N, V]: paths over time that are independent at each place, then mixed over space."""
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
    """It is cubic in the places."""
    scale = tf.reduce_max(space.term.spatial_variance(places))
    root = semidefinite_cholesky(space.residual_covariance(places, space.weights(places)), scale)
    of_rows = tf.gather(root, place)
    return lambda paths: grouped_matmul(of_rows, step, paths)


def _mixer_by_neighbours(
    space: Space, places: tf.Tensor, place: tf.Tensor, step: tf.Tensor
) -> Mixer:
    """Each place is drawn given its nearest earlier ones, which is linear in the places."""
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
