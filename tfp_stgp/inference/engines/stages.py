"""Operations on any number of elements at once, each of which compiles only once.

They are the stages of the parallel joins and of tree contraction. Each element is packed into a
row, so that splitting or interleaving them is one operation, and the rows go through XLA in tiles
of a fixed size.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import tensorflow as tf

from tfp_stgp.foundations.tracing import compiled, in_pieces, joined, loop, traced
from tfp_stgp.foundations.trees import tensors
from tfp_stgp.linalg import lanes

from . import elements
from .elements import AdjointMap, Dense, Element

_TILE_OPERATIONS = 2**14


def pack(tree: Any) -> tf.Tensor:
    """Flatten tensors [..., lanes] into one matrix [lanes, entries]."""
    return tf.transpose(tf.concat([tf.reshape(x, [-1, x.shape[-1]]) for x in tensors(tree)], 0))


class Stages(NamedTuple):
    """The operations of `elements.py`, on packed rows [count, entries]."""

    size: int  # of the state

    def unpack(self, kind: type, rows: tf.Tensor) -> Any:
        """Turn packed rows back into an `Element`, an `AdjointMap` or a `Dense`, with a
        lane each.
        """
        matrix, vector = (self.size, self.size), (self.size, 1)
        shapes: Any = {
            Dense: [vector, matrix],
            AdjointMap: [matrix, vector, matrix],
            Element: [matrix, vector, matrix, vector, matrix, ()],
        }[kind]
        columns = tf.split(
            tf.transpose(rows), [tf.TensorShape(shape).num_elements() for shape in shapes]
        )
        parts = [lanes.reshape(x, *shape) for x, shape in zip(columns, shapes, strict=True)]
        return AdjointMap(parts[0], Dense(*parts[1:])) if kind is AdjointMap else kind(*parts)

    @property
    def _state_columns(self) -> slice:
        """Where the state is in a packed element: after the transition, and before the shift."""
        return slice(self.size**2, 2 * self.size**2 + self.size)

    def state_of(self, element: tf.Tensor) -> tf.Tensor:
        return element[:, self._state_columns]

    def adjoint_map_of(self, element: tf.Tensor) -> tf.Tensor:
        state = self._state_columns
        return tf.concat([element[:, : state.start], element[:, state.stop : -1]], 1)

    def offset_of(self, adjoint_map: tf.Tensor) -> tf.Tensor:
        return adjoint_map[:, self.size**2 :]

    def combine(self, first: tf.Tensor, second: tf.Tensor) -> tf.Tensor:
        return self._apply(elements.combine, (Element, Element), first, second)

    def run(self, state: tf.Tensor, element: tf.Tensor) -> tf.Tensor:
        return self._apply(elements.run, (Dense, Element), state, element)

    def pull(self, adjoint_map: tf.Tensor, adjoint: tf.Tensor) -> tf.Tensor:
        """Take each adjoint back through its map."""
        return self._apply(AdjointMap.__call__, (AdjointMap, Dense), adjoint_map, adjoint)

    def chain(self, later: tf.Tensor, earlier: tf.Tensor) -> tf.Tensor:
        """Compose the adjoint maps of pairs of consecutive stretches."""
        return self._apply(AdjointMap.after, (AdjointMap, AdjointMap), later, earlier)

    def _apply(
        self, operation: Callable[..., Any], kinds: tuple[type, type], *rows: tf.Tensor
    ) -> tf.Tensor:
        return tf.ensure_shape(_in_tiles(self, operation, kinds, rows), [rows[0].shape[0], None])


@compiled
def _tile(
    stages: Stages, operation: Callable[..., Any], kinds: tuple[type, type], rows: Any
) -> tf.Tensor:
    return pack(operation(*map(stages.unpack, kinds, rows)))


@traced("rows")
def _in_tiles(
    stages: Stages, operation: Callable[..., Any], kinds: tuple[type, type], rows: Any
) -> tf.Tensor:
    # A power of two: one for large states, whose products need no batch to be efficient.
    width = 1 << max((_TILE_OPERATIONS // stages.size**3).bit_length() - 1, 0)
    tiles = loop(
        lambda _, tile: ((), _tile(stages, operation, kinds, tile)),
        (),
        in_pieces(rows, width),
        in_flight=8,
    )[1]
    return joined(tiles)[: tf.shape(rows[0])[0]]
