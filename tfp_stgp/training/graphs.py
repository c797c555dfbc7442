"""Graphs that last as long as a fit."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf
from tensorflow.python.framework import ops

from .._bijectors import forget_transforms
from ..models import ChunkedGPR

_BRANCHES = "_cond_graph", "_body_graph", "_true_graph", "_false_graph"


def _forget_gradients(graph: tf.Graph) -> None:
    for op in graph.get_operations():
        if op.type == "IdentityN" and "_gradient_op_type" in op.node_def.attr:
            ops._gradient_registry._registry.pop(op.get_attr("_gradient_op_type").decode(), None)
        for branch in filter(None, (getattr(op, name, None) for name in _BRANCHES)):
            _forget_gradients(branch)


def trace(model: tf.Module, function: Callable[..., Any], *specs: Any) -> Any:
    """A graph that is freed with the result, and so cannot be differentiated.

    TensorFlow registers each custom gradient for good, and TFP caches each parameter's transform.
    Either would keep megabytes alive for every fit.
    """
    if isinstance(model, ChunkedGPR):
        return function  # It reads its data in Python, and its sweeps are compiled already.
    traced = tf.function(function, autograph=False).get_concrete_function(*specs)
    _forget_gradients(traced.graph)
    forget_transforms(traced.graph)
    return traced
