"""Operations on trees, which are nested tuples whose leaves are tensors or hashable constants."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar, cast

import tensorflow as tf

Tree = TypeVar("Tree")

_TENSOR_TYPES: dict[type, bool] = {}


def _is_tensor(leaf: Any) -> bool:
    # TensorFlow's own test takes 20 µs to say no.
    if type(leaf) not in _TENSOR_TYPES:
        _TENSOR_TYPES[type(leaf)] = tf.is_tensor(leaf)
    return _TENSOR_TYPES[type(leaf)]


def tensors(tree: Any) -> list[tf.Tensor]:
    """Return the tensors of a tree, in order."""
    return [leaf for leaf in tf.nest.flatten(tree) if _is_tensor(leaf)]


def refill(tree: Tree, values: Iterable[Any]) -> Tree:
    """Return the same tree with its tensors, or their specs, replaced by the values in order."""
    supply = iter(values)
    leaves = [
        next(supply) if _is_tensor(leaf) or isinstance(leaf, tf.TensorSpec) else leaf
        for leaf in tf.nest.flatten(tree)
    ]
    return cast(Tree, tf.nest.pack_sequence_as(tree, leaves))


def map_tensors(function: Callable[..., Any], tree: Tree, *others: Any) -> Tree:
    """Return the tree with the function applied to each tensor, and to its match in any others."""
    return refill(tree, map(function, tensors(tree), *map(tensors, others)))


def as_variables(tree: Tree) -> Tree:
    return map_tensors(lambda x: tf.Variable(x, trainable=False), tree)
