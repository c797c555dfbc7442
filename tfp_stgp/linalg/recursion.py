"""Two ways to run the linear recursion x[i] = matrices[i] x[i - 1] + offsets[i], from x = 0.

The matrices are [n, d, d]. The offsets and the result are [n, d, R].
"""

import tensorflow as tf

from tfp_stgp.foundations.tracing import compiled, in_pieces, joined, loop

from .lanes import matmul

_FEW_COLUMNS = 2**12

Pair = tuple[tf.Tensor, tf.Tensor]


@compiled
def _recurse_piece(state: tf.Tensor, steps: Pair) -> tf.Tensor:
    """Return the state after each step of one piece, which starts from `state` [d, R]."""

    def advance(state: tf.Tensor, step: Pair) -> Pair:
        matrix, offset = step
        state = matmul(matrix[..., None], state[..., None])[..., 0] + offset
        return state, state

    return loop(advance, state, steps)[1]


def in_turn(matrices: tf.Tensor, offsets: tf.Tensor) -> tf.Tensor:
    """Run the recursion one step after another, in compiled pieces of a fixed length."""

    def advance(state: tf.Tensor, piece: Pair) -> Pair:
        states = _recurse_piece(state, piece)
        return states[-1], states

    # With a large state or very many columns, the padding of a long piece would take gigabytes.
    small = matrices.shape[1] <= 16 and (offsets.shape[-1] or 1) <= _FEW_COLUMNS
    size = min(256 if small else 4, matrices.shape[0] or 256)
    states = loop(advance, tf.zeros_like(offsets[0]), in_pieces((matrices, offsets), size))[1]
    return tf.ensure_shape(joined(states)[: tf.shape(offsets)[0]], offsets.shape)


def by_doubling(matrices: tf.Tensor, offsets: tf.Tensor) -> tf.Tensor:
    """Run the recursion as a parallel prefix scan (Hillis and Steele, 1986).

    There are log2(n) batched stages, and each doubles how far back every entry reaches.
    """
    count = tf.shape(offsets)[0]

    def double(reach: tf.Tensor, matrices: tf.Tensor, offsets: tf.Tensor) -> tuple[tf.Tensor, ...]:
        earlier = tf.range(count) - reach
        active = matrices * tf.cast(earlier >= 0, matrices.dtype)[:, None, None]
        earlier = tf.maximum(earlier, 0)
        return (
            2 * reach,
            active @ tf.gather(matrices, earlier),
            active @ tf.gather(offsets, earlier) + offsets,
        )

    return tf.while_loop(
        lambda reach, *_: reach < count, double, (1, matrices, offsets), maximum_iterations=31
    )[2]
