"""Showing that two functions compute the same thing, for every input and every parameter.

Both are traced into one graph, and each tensor gets a number: its fingerprint. Inputs and
variables get arbitrary ones. Arithmetic is carried out on them exactly, modulo a large prime, so
`a + b` and `b + 1 * a` agree. Any other operation hashes its settings and its inputs.
"""

import hashlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

_PRIME = 2**127 - 1
_COPIES = ("Identity", "IdentityN", "EnsureShape", "CheckNumerics")
# A fingerprint does not change with broadcasting, and these commute with it.
_CELL_BY_CELL = ("Exp", "Log", "Pow", "Sqrt")
_BROADCASTS: dict[str, Any] = {
    "BroadcastTo": lambda value, shape: value,
    "Fill": lambda shape, value: value,
    "OnesLike": lambda like: 1,
}
_ARITHMETIC: dict[str, Any] = {
    "Add": lambda a, b: a + b,
    "AddV2": lambda a, b: a + b,
    "AddN": lambda *terms: sum(terms),
    "Sub": lambda a, b: a - b,
    "Neg": lambda a: -a,
    "Mul": lambda a, b: a * b,
    "Square": lambda a: a * a,
    "RealDiv": lambda a, b: a * pow(b, -1, _PRIME),
}


def same_computation(
    first: Callable[..., Any], second: Callable[..., Any], inputs: Sequence[tf.TensorSpec]
) -> bool:
    """Return whether two functions provably compute the same result from these inputs.

    False means only that this could not be shown, as when one of them cannot be traced.
    """
    both = tf.function(lambda *x: (first(*x), second(*x)), autograph=False)
    try:
        graph = both.get_concrete_function(*inputs).graph
        prints = _Fingerprints(graph)
    except Exception:  # A user's code may raise anything on inputs that it was not written for.
        return False
    ours, theirs = (tf.nest.flatten(side) for side in graph.structured_outputs)
    return list(map(prints.of, ours)) == list(map(prints.of, theirs))


def _hash(*parts: Any) -> int:
    return int.from_bytes(hashlib.sha256(repr(parts).encode()).digest(), "big") % _PRIME


def _constant(value: np.ndarray) -> int:
    """Return the fingerprint of a constant, which is its own value if all its entries are equal."""
    first = value.flat[0] if value.size else math.nan
    if value.dtype.kind == "f" and math.isfinite(first) and np.all(value == first):
        numerator, denominator = float(first).as_integer_ratio()
        return numerator * pow(denominator, -1, _PRIME) % _PRIME
    return _hash(value.tolist())


def _copies(op: tf.Operation) -> bool:
    """Return whether an operation only copies its inputs, as a slice of everything does."""
    if op.type in _COPIES:
        return True
    if op.type not in ("Reshape", "StridedSlice", "GatherV2"):
        return False
    shape = op.inputs[0].shape
    if not shape.is_fully_defined() or shape != op.outputs[0].shape:
        return False
    if op.type == "StridedSlice":
        return bool(np.all(tf.get_static_value(op.inputs[3]) == 1))
    if op.type == "GatherV2":
        indices = tf.get_static_value(op.inputs[1])
        return np.ndim(indices) == 1 and np.array_equal(indices, np.arange(len(indices)))
    return True


class _Fingerprints:
    """This holds the fingerprint of every tensor in a graph."""

    def __init__(self, graph: tf.Graph) -> None:
        self._functions = {x.signature.name: x for x in graph.as_graph_def().library.function}
        self._numbers: dict[str, int] = {}
        for op in graph.get_operations():
            for index, output in enumerate(op.outputs):
                self._numbers[output.name] = self._number(op, index)

    def of(self, tensor: tf.Tensor) -> tuple[int, str, str]:
        return self._numbers[tensor.name], str(tensor.shape), tensor.dtype.name

    def _number(self, op: tf.Operation, index: int) -> int:
        output, numbers = op.outputs[index], [self._numbers[x.name] for x in op.inputs]
        if op.type == "Const":
            return _constant(np.asarray(tf.get_static_value(output)))
        if _copies(op):
            return numbers[index]
        if op.type in _BROADCASTS and output.dtype.is_floating:
            return _BROADCASTS[op.type](*numbers)
        if op.type in _CELL_BY_CELL:
            return _hash(op.type, numbers, output.dtype.name)
        if op.type in _ARITHMETIC and output.dtype.is_floating:
            return _ARITHMETIC[op.type](*numbers) % _PRIME
        if op.type == "Placeholder" or "seed" in op.node_def.attr:  # Each is unlike any other.
            return _hash(output.name)
        return _hash(op.type, self._settings(op.node_def), list(map(self.of, op.inputs)), index)

    def _settings(self, node: Any) -> list[tuple[str, Any]]:
        return [
            (name, self._body(value.func.name) if value.HasField("func") else str(value))
            for name, value in sorted(node.attr.items())
            if not name.startswith("_")
        ]

    def _body(self, name: str) -> int:
        """Return the fingerprint of a loop's body or of a branch.

        It goes by the positions of the operations, because they get new names at each trace.
        """
        function = self._functions[name]
        parts = *function.signature.input_arg, *function.node_def
        positions = {part.name: position for position, part in enumerate(parts)}

        def source(reference: str) -> tuple[int, str]:
            part, _, output = reference.lstrip("^").partition(":")
            return positions[part], output

        nodes = [(x.op, self._settings(x), list(map(source, x.input))) for x in function.node_def]
        return _hash(nodes, [source(function.ret[x.name]) for x in function.signature.output_arg])
