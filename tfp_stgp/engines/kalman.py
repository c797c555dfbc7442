"""The Kalman engine: the least arithmetic, and memory that grows as the root of the record."""

from typing import NamedTuple

import tensorflow as tf

from .._tracing import compiled, in_pieces, joined, loop
from ..linalg.lanes import matmul
from .chain import Prior
from .plans import InTurn, Laned, Plan, Sequential

# Lanes triple the arithmetic, which pays only while vector instructions and cores make it up.
_LANED_STATE = 12
_LANED_SITE = 3
_LANED_RECORD = 20_000


def piece_length(state_size: int, steps: int) -> int:
    """Balances a piece's history against the checkpoints, in few sizes so that code is reused."""
    length = 256 if state_size <= 16 else 64 if state_size <= 256 else 16
    while steps > 8 * length**2:
        length *= 4
    return length


def working_bytes(state_size: int, site_size: int, steps: int) -> float:
    """Roughly the peak memory of a float64 sweep with its gradient, on diagonal sites."""
    length = piece_length(state_size, steps)
    matrices = 3 * (length + steps / length) + 16
    return 8 * (matrices * state_size**2 + 24 * steps * site_size)


@compiled
def _recurse_piece(state: tf.Tensor, steps: tuple[tf.Tensor, tf.Tensor]) -> tf.Tensor:
    def advance(state: tf.Tensor, step: tuple[tf.Tensor, tf.Tensor]) -> tuple[tf.Tensor, tf.Tensor]:
        state = matmul(step[0][..., None], state[..., None])[..., 0] + step[1]
        return state, state

    return loop(advance, state, steps)[1]


class Kalman(NamedTuple):
    def plan(self, prior: Prior, site_size: int, steps: int, noisy: bool) -> Plan:
        size = sum(prior.sizes)
        if noisy and size <= _LANED_STATE and site_size <= _LANED_SITE and steps >= _LANED_RECORD:
            # As many lanes as leave the loop small enough to compile as one kernel.
            count = 32 if size <= 3 else 8 if size <= 6 else 4
            return Laned(count, 1000 if count > 8 else 2000, InTurn(), in_flight=8)
        return Sequential(piece_length(size, steps))

    def recurse(self, matrices: tf.Tensor, offsets: tf.Tensor) -> tf.Tensor:
        size = matrices.shape[1]

        def advance(
            state: tf.Tensor, piece: tuple[tf.Tensor, tf.Tensor]
        ) -> tuple[tf.Tensor, tf.Tensor]:
            states = _recurse_piece(state, piece)
            return states[-1], states

        pieces = in_pieces((matrices, offsets), 256 if size <= 16 else 4)
        states = loop(advance, tf.zeros_like(offsets[0]), pieces)[1]
        return joined(states)[: tf.shape(offsets)[0]]
