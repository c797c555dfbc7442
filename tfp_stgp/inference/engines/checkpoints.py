"""Thinning a posterior's messages to checkpoints, from which any piece can be replayed.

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
    """Those of some steps, which must be in order."""
    messages = smoothed.record.messages
    pieces = messages.piece_of(tf.constant(steps, tf.int32)).numpy()

    def from_piece(piece: int) -> Message:
        opened, first = messages.open(smoothed.prior, tf.constant(piece, tf.int32))
        return map_tensors(lambda x: tf.gather(x, steps[pieces == piece] - int(first)), opened)

    return map_tensors(lambda *parts: tf.concat(parts, 0), *map(from_piece, np.unique(pieces)))


def replayed_from(prior: Prior, pieces: Steps, firsts: Message) -> Replayed:
    """From the message of each piece's first step. Copies may follow the pieces, on axis 1."""
    *leading, length = pieces.gaps.shape

    def of_next_piece(x: tf.Tensor) -> tf.Tensor:
        following = tf.concat([x[1:], tf.zeros_like(x[:1])], 0)
        return lanes.lanes_last(tf.reshape(following, [-1, *x.shape[len(leading) :]]))

    def by_piece(x: tf.Tensor) -> tf.Tensor:
        return tf.reshape(lanes.lanes_first(x), [*leading, *x.shape[:-1], 1])

    adjoints, gaps = map_tensors(of_next_piece, (firsts.adjoint, pieces.gaps[..., 0]))
    ends = map_tensors(by_piece, kalman.retreat(prior, adjoints, gaps).symmetrised())
    starts = map_tensors(lambda x: x[..., None], firsts.state)
    return Replayed(Sequential(length), pieces, starts, ends)
