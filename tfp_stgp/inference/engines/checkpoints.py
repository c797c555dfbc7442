"""Converting between a posterior's stored messages and checkpoints from which they are recomputed.

A step's message is the filtered state before it and the adjoint at it (see `sweeps.Message`).
Every engine gives the same messages, so the checkpoints of one serve them all.
"""

import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.trees import map_tensors
from tfp_stgp.linalg import lanes

from . import step as kalman
from .chain import Prior
from .engine import Replayed, Smoothed
from .plans import Sequential
from .sites import Steps
from .sweeps import Message


def messages_at(smoothed: Smoothed, steps: np.ndarray) -> Message:
    """Return the messages of the steps with these indices, which must be in increasing order."""
    messages = smoothed.record.messages
    pieces = messages.piece_of(tf.constant(steps, tf.int32)).numpy()

    def from_piece(piece: int) -> Message:
        opened, first = messages.open(smoothed.prior, tf.constant(piece, tf.int32))
        return map_tensors(lambda x: tf.gather(x, steps[pieces == piece] - int(first)), opened)

    return map_tensors(lambda *parts: tf.concat(parts, 0), *map(from_piece, np.unique(pieces)))


def replayed_from(prior: Prior, pieces: Steps, firsts: Message) -> Replayed:
    """Build the checkpoints of every piece from the message of its first step.

    The leading axis of `pieces` and `firsts` counts the pieces. Independent copies may be on axis
    1.
    """
    *leading, length = pieces.gaps.shape

    def of_next_piece(x: tf.Tensor) -> tf.Tensor:
        following = tf.concat([x[1:], tf.zeros_like(x[:1])], 0)
        return lanes.lanes_last(tf.reshape(following, [-1, *x.shape[len(leading) :]]))

    def by_piece(x: tf.Tensor) -> tf.Tensor:
        return tf.reshape(lanes.lanes_first(x), [*leading, *x.shape[:-1], 1])

    adjoints, gaps = map_tensors(of_next_piece, (firsts.adjoint, pieces.gaps[..., 0]))
    ends = map_tensors(by_piece, kalman.adjoint_through_gap(prior, adjoints, gaps).symmetrised())
    starts = map_tensors(lambda x: x[..., None], firsts.state)
    return Replayed(Sequential(length), pieces, starts, ends)
