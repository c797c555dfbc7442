"""Traced TensorFlow graphs whose memory is freed when the fit ends."""

import contextlib
import contextvars
from collections.abc import Callable
from typing import Any

import tensorflow as tf
from tensorflow.python.framework import ops

from tfp_stgp.foundations.bijector_cache import forget_transforms
from tfp_stgp.foundations.context import setting

_EAGER = contextvars.ContextVar("eager", default=False)
_BRANCHES = "_cond_graph", "_body_graph", "_true_graph", "_false_graph"


def _forget_gradients(graph: tf.Graph) -> None:
    """Remove the graph's custom gradients from TensorFlow's global registry."""
    for op in graph.get_operations():
        if op.type == "IdentityN" and "_gradient_op_type" in op.node_def.attr:
            registry = ops._gradient_registry._registry  # noqa: SLF001
            registry.pop(op.get_attr("_gradient_op_type").decode(), None)
        for branch in filter(None, (getattr(op, name, None) for name in _BRANCHES)):
            _forget_gradients(branch)


def eagerly(wanted: bool) -> contextlib.AbstractContextManager[None]:
    """Return a context in which, if `wanted`, a `FitGraph` that is not yet traced runs eagerly."""
    return setting(_EAGER, wanted)


class FitGraph:
    """A function that runs eagerly for `eager_calls` calls, and as a traced graph after that.

    TensorFlow registers each custom gradient permanently, and TFP caches each parameter's
    transform. Either would keep megabytes alive after every fit. This class clears both, so its
    graph is freed with its owner. In return, the traced function cannot be differentiated.
    """

    def __init__(self, model: Any, function: Callable[..., Any], eager_calls: int = 0) -> None:
        self._function, self._eager_calls_left = function, eager_calls
        # A model that reads chunks loops in Python, and compiles its own filter.
        self._stays_eager = getattr(model, "reads_in_python", False)
        self._traced: Any = None

    def __call__(self, *arguments: Any) -> Any:
        if self._traced is None:
            if self._stays_eager or self._eager_calls_left > 0 or _EAGER.get():
                self._eager_calls_left -= 1
                return self._function(*arguments)
            function = tf.function(self._function, autograph=False)
            self._traced = function.get_concrete_function(*arguments)
            _forget_gradients(self._traced.graph)
            forget_transforms(self._traced.graph)
        return self._traced(*arguments)
