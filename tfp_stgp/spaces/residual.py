"""The residual, which a space leaves out: a separable process that the data never touch."""

from collections.abc import Sequence

import tensorflow as tf

from ..data.timeline import Timeline
from ..engines.choices import Engine
from ..engines.paths import sample_prior
from ..linalg import lanes
from ..linalg.factor import semidefinite_cholesky
from ..linalg.grouped import grouped_matmul
from .space import Space

_PATH_ENTRIES = 2**24


def of_rows(timeline: Timeline, spaces: Sequence[Space], weights: Sequence[tf.Tensor]) -> tf.Tensor:
    """The covariance [N, V, V] of each row, given the spaces' weights at the places."""

    def of_space(space: Space, weights: tf.Tensor) -> tf.Tensor:
        spatial = tf.nn.relu(space.residual_variance(timeline.places, weights))
        temporal = space.temporal_covariance(timeline.times)
        if temporal.shape[0] != 1:
            temporal = tf.gather(temporal, timeline.step_of_row)
        return temporal * tf.gather(spatial, timeline.place_of_row)[:, None, None]

    return lanes.total(map(of_space, spaces, weights))


def covariance(space: Space, X: tf.Tensor, times: tf.Tensor) -> tf.Tensor:
    """[N, V, N, V]. The temporal factor is from the state-space form, exact at large times."""
    distinct, index = tf.unique(times)

    def row(time: tf.Tensor) -> tf.Tensor:
        form = space.form
        step = form.transition(tf.cast(tf.abs(distinct - time), X.dtype)).matrix
        cross = lanes.matmul(step, form.covariance(tf.minimum(time, distinct)))
        cross = lanes.sandwich(space.term.mixing, lanes.sandwich(form.emission, cross))
        return tf.where(time >= distinct, cross, lanes.transpose(cross))

    temporal = tf.map_fn(row, distinct, fn_output_signature=X.dtype)
    temporal = tf.transpose(tf.gather(tf.gather(temporal, index), index, axis=3), [0, 1, 3, 2])
    return temporal * space.residual_covariance(X, space.weights(X))[:, None, :, None]


def sample(
    engine: Engine, space: Space, X: tf.Tensor, times: tf.Tensor, count: tf.Tensor, seed: tf.Tensor
) -> tf.Tensor:
    """[count, N, V], in time linear in the distinct times and cubic in the distinct places."""
    order = tf.argsort(times)
    distinct, step = tf.unique(tf.gather(times, order))
    X = tf.gather(X, order)
    place = tf.raw_ops.UniqueV2(
        x=tf.stop_gradient(tf.gather(X, space.term.columns, axis=1)), axis=[0]
    ).idx
    places = tf.reduce_max(place) + 1
    examples = tf.gather(X, tf.math.unsorted_segment_min(tf.range(tf.size(place)), place, places))
    scale = tf.reduce_max(space.term.spatial_variance(examples))
    root = semidefinite_cholesky(
        space.residual_covariance(examples, space.weights(examples)), scale
    )
    rows = tf.gather(root, place)
    batch = tf.clip_by_value(_PATH_ENTRIES // tf.size(distinct) // places, 1, count)

    def some(index: tf.Tensor) -> tf.Tensor:
        key = tf.random.experimental.stateless_fold_in(seed, index)
        paths = sample_prior(engine, space.form, distinct, places * batch, key)
        paths = tf.reshape(paths, [-1, form_outputs, places, batch])
        paths = tf.reshape(tf.transpose(paths, [0, 2, 3, 1]), [-1, places, batch * form_outputs])
        drawn = tf.reshape(grouped_matmul(rows, step, paths), [-1, batch, form_outputs])
        return tf.einsum("nsp,vp->snv", drawn, space.mixing)

    outputs, form_outputs = space.mixing.shape
    batches = tf.range(-(-count // batch))
    draws = tf.map_fn(some, batches, fn_output_signature=X.dtype, parallel_iterations=1)
    draws = tf.reshape(draws, [-1, tf.size(times), outputs])[:count]
    return tf.gather(draws, tf.math.invert_permutation(order), axis=1)
