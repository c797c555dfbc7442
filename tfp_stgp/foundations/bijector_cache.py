"""Freezing a model and freeing its graphs, without clearing TFP's bijector cache.

GPflow's own `freeze` clears that whole cache. All threads share it, so that would remove entries
which another thread is about to read.
"""

import copy
from typing import TypeVar

import gpflow
import tensorflow as tf
import tensorflow_probability as tfp

Module = TypeVar("Module", bound=tf.Module)


def freeze(module: Module) -> Module:
    """Return a copy of the module, with constants in place of its parameters and variables."""
    leaves = gpflow.utilities.leaf_components(module).values()
    return copy.deepcopy(module, {id(x): tf.convert_to_tensor(x) for x in leaves})


def forget_transforms(graph: tf.Graph) -> None:
    """Remove one graph's tensors from the cache, where they would keep that graph alive
    for good.
    """
    storage = tfp.bijectors.Identity()._cache.storage  # noqa: SLF001
    for key in list(storage):
        if any(_belongs(x, graph) for x in tf.nest.flatten(key())):
            key.cancel()
            storage.pop(key, None)


def _belongs(value: object, graph: tf.Graph) -> bool:
    owner = getattr(value, "graph", None)
    while owner is not None and owner is not graph:
        owner = getattr(owner, "outer_graph", None)
    return owner is graph
