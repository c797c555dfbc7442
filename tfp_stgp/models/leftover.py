"""The joint law of what a basis leaves out: a separable process that the data never touch."""

import tensorflow as tf

from ..engines.choices import Engine
from ..engines.paths import sample_prior
from ..linalg import lanes
from ..linalg.factor import semidefinite_cholesky
from ..linalg.grouped import grouped_matmul
from .basis import Basis

_PATH_ENTRIES = 2**24


def covariance(basis: Basis, X: tf.Tensor, times: tf.Tensor) -> tf.Tensor:
    """[N, V, N, V]. The temporal factor is from the state-space form, exact at large times."""
    distinct, index = tf.unique(times)

    def row(time: tf.Tensor) -> tf.Tensor:
        form = basis.form
        step = form.transition(tf.cast(tf.abs(distinct - time), X.dtype)).matrix
        cross = lanes.matmul(step, form.covariance(tf.minimum(time, distinct)))
        cross = lanes.sandwich(basis.term.mixing, lanes.sandwich(form.emission, cross))
        return tf.where(time >= distinct, cross, lanes.transpose(cross))

    temporal = tf.map_fn(row, distinct, fn_output_signature=X.dtype)
    temporal = tf.transpose(tf.gather(tf.gather(temporal, index), index, axis=3), [0, 1, 3, 2])
    return temporal * basis.leftover_covariance(X, basis.weights(X))[:, None, :, None]


def sample(
    engine: Engine, basis: Basis, X: tf.Tensor, times: tf.Tensor, count: tf.Tensor, seed: tf.Tensor
) -> tf.Tensor:
    """[count, N, V], in time linear in the distinct times and cubic in the distinct places."""
    order = tf.argsort(times)
    distinct, step = tf.unique(tf.gather(times, order))
    X = tf.gather(X, order)
    place = tf.raw_ops.UniqueV2(
        x=tf.stop_gradient(tf.gather(X, basis.term.columns, axis=1)), axis=[0]
    ).idx
    places = tf.reduce_max(place) + 1
    examples = tf.gather(X, tf.math.unsorted_segment_min(tf.range(tf.size(place)), place, places))
    scale = tf.reduce_max(basis.term.spatial_variance(examples))
    root = semidefinite_cholesky(
        basis.leftover_covariance(examples, basis.weights(examples)), scale
    )
    rows = tf.gather(root, place)
    share = tf.clip_by_value(_PATH_ENTRIES // tf.size(distinct) // places, 1, count)

    def some(index: tf.Tensor) -> tf.Tensor:
        own = tf.random.experimental.stateless_fold_in(seed, index)
        paths = sample_prior(engine, basis.form, distinct, places * share, own)
        paths = tf.reshape(paths, [-1, own_outputs, places, share])
        paths = tf.reshape(tf.transpose(paths, [0, 2, 3, 1]), [-1, places, share * own_outputs])
        drawn = tf.reshape(grouped_matmul(rows, step, paths), [-1, share, own_outputs])
        return tf.einsum("nsp,vp->snv", drawn, basis.mixing)

    outputs, own_outputs = basis.mixing.shape
    batches = tf.range(-(-count // share))
    draws = tf.map_fn(some, batches, fn_output_signature=X.dtype, parallel_iterations=1)
    draws = tf.reshape(draws, [-1, tf.size(times), outputs])[:count]
    return tf.gather(draws, tf.math.invert_permutation(order), axis=1)
