"""Caching graphs and XLA programs by the structure of their arguments, and looping inside them.

The functions take trees (see `trees.py`) that hold every parameter as a tensor, so the next model
of the same kind reuses their code.
"""

import contextlib
import contextvars
import functools
import inspect
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar, cast

import tensorflow as tf

from . import xla
from .context import setting
from .gradients import (
    attach_gradient,
    no_second_derivatives,
    pull_back,
    refuse_forward_mode,
    vectorise_in_turn,
    with_working_tapes,
)
from .runtime import refuse_forked_process
from .trees import Tree, map_tensors, refill, tensors

Function = TypeVar("Function", bound=Callable[..., Any])

# XLA cannot differentiate a loop whose body is a function call: its constants get stacked.
_inline_loop_bodies = contextvars.ContextVar("inline_loop_bodies", default=False)
_inside_xla = contextvars.ContextVar("inside_xla", default=False)
_plain = contextvars.ContextVar("plain", default=False)
_off_tape = contextvars.ContextVar("off_tape", default=False)


def unconverted(function: Function) -> Function:
    """Keep AutoGraph from rewriting a function and its callees, which would take it seconds."""

    @functools.wraps(function)
    def checked(*arguments: Any, **options: Any) -> Any:
        refuse_forked_process()
        return function(*arguments, **options)

    return cast(Function, tf.autograph.experimental.do_not_convert(checked))


def call_users(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Call a function that may be the user's, through AutoGraph only if it branches on a tensor."""
    try:
        return function(*arguments, **options)
    except tf.errors.OperatorNotAllowedInGraphError:
        return tf.autograph.to_graph(_call)(function, arguments, options)


def _call(function: Callable[..., Any], arguments: Any, options: Any) -> Any:
    return function(*arguments, **options)


def without_xla() -> contextlib.AbstractContextManager[None]:
    """Trace plain graphs, with no XLA and no custom gradients, which any TensorFlow can serve."""
    return setting(_plain, True)


def off_tape(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function with gradients stopped, so that its loops may read their inputs in place."""
    with setting(_off_tape, True):
        return function(*map_tensors(tf.stop_gradient, arguments))


def is_being_differentiated() -> bool:
    """Return whether the present trace is that of a compiled function's gradient."""
    return _inline_loop_bodies.get()


def _spec(tensor: tf.Tensor) -> tf.TensorSpec:
    return tf.TensorSpec(tensor.shape, tensor.dtype)


def _any_length(tensor: tf.Tensor) -> tf.TensorSpec:
    return tf.TensorSpec([None, *tensor.shape[1:]], tensor.dtype)


def _key(tree: Any) -> Hashable:
    # Named tuples compare as plain tuples, so their types have to be spelled out.
    if isinstance(tree, tuple):
        return (type(tree), *map(_key, tree))
    if isinstance(tree, tf.TensorSpec):
        return (tree.dtype, tuple(tree.shape.as_list()))
    return cast(Hashable, tree)


class _Program:
    """This is one trace of a function of trees. It is called with a flat list of their tensors."""

    def __init__(self, function: Callable[..., Any], specs: tuple[Any, ...], use_xla: bool) -> None:
        def flat(*leaves: tf.Tensor) -> list[tf.Tensor]:
            result = function(*refill(specs, leaves))
            self.result = map_tensors(_spec, result)
            return tensors(result)

        flat.__name__ = function.__name__
        signature = [leaf for leaf in tf.nest.flatten(specs) if isinstance(leaf, tf.TensorSpec)]
        traceable = tf.function(flat, jit_compile=use_xla or None, autograph=False)
        with with_working_tapes(), setting(_inside_xla, use_xla or _inside_xla.get()):
            self.graph = traceable.get_concrete_function(*signature)
        self._executable = xla.Executable(self.graph, signature) if use_xla else None

    def call(self, *leaves: tf.Tensor) -> list[tf.Tensor]:
        if self._executable is None or _inside_xla.get():
            return self.graph(*leaves)
        return self._executable(*leaves)


def _cached(function: Function, use_xla: bool, growing: Sequence[str] = ()) -> Function:
    """Return the function, traced once for each structure of its arguments.

    The arguments named in `growing` may have any leading length.
    """
    programs: dict[Hashable, _Program] = {}
    names = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def wrapper(*arguments: Any) -> Any:
        refuse_forked_process()
        specs = tuple(
            map_tensors(_any_length if name in growing else _spec, argument)
            for name, argument in zip(names, arguments, strict=True)
        )
        in_place = _off_tape.get() and not use_xla
        key = _key(specs), _plain.get(), in_place
        if key not in programs:
            with setting(_off_tape, in_place):
                programs[key] = _Program(function, specs, use_xla and not _plain.get())
        program, leaves = programs[key], tensors(arguments)
        if leaves and not _off_tape.get():
            refuse_forward_mode(leaves)
        results = program.call(*leaves)
        vectorise_in_turn(program.call, leaves, results)
        return refill(program.result, results)

    return cast(Function, wrapper)


def traced(*growing: str) -> Callable[[Function], Function]:
    """Cache a graph of the function, in which the named arguments have any leading length."""
    return lambda function: _cached(function, use_xla=False, growing=growing)


def with_gradient(
    forward: Callable[..., Any], backward: Callable[[Any, list[tf.Tensor]], Any], *arguments: Any
) -> Any:
    """Return `forward(*arguments)`, whose gradient is `backward(arguments, flat cotangents)`."""
    if _plain.get():
        return forward(*arguments)
    # Off the tape, which would prepare its own gradient of `forward` and keep every intermediate.
    result = off_tape(forward, *arguments)
    return attach_gradient(result, lambda given, _, dy: backward(given, dy), arguments)


def compiled(function: Function) -> Function:
    """Compile a function with XLA. Its gradient recomputes it, so a tape keeps only its inputs."""
    return _derivative(function, order=0)


def _derivative(function: Function, order: int) -> Function:
    """Return a compiled function that is itself a derivative of the given order."""
    program = _cached(function, use_xla=True)

    def forward(*arguments: Any) -> Any:
        try:
            with xla.compiling_in_foreground(order >= 2):
                return program(*arguments)
        except tf.errors.InvalidArgumentError:
            if order < 2:
                raise
            return no_second_derivatives(arguments[0])  # XLA cannot differentiate a loop twice.

    @functools.cache
    def backward() -> Callable[..., Any]:
        def gradient(arguments: Any, cotangents: Any) -> Any:
            with setting(_inline_loop_bodies, True):
                return pull_back(function, arguments, cotangents)

        return _derivative(gradient, order + 1)

    @functools.wraps(function)
    def wrapper(*arguments: Any) -> Any:
        return with_gradient(forward, lambda given, dy: backward()(given, tuple(dy)), *arguments)

    return cast(Function, wrapper)


def loop(
    step: Callable[[Any, Any], tuple[Any, Any]],
    carry: Any,
    inputs: Any,
    *,
    reverse: bool = False,
    in_flight: int = 1,
) -> tuple[Any, Any]:
    """Run `carry, output = step(carry, input)` along the leading axis, and stack the outputs.

    Outside XLA, up to `in_flight` iterations overlap where they do not wait for the carry.
    """
    leaves = tensors(inputs)
    if leaves[0].shape[0] == 1:
        carry, output = step(carry, map_tensors(lambda x: x[0], inputs))
        return carry, map_tensors(lambda x: x[None], output)
    length = leaves[0].shape[0] or tf.shape(leaves[0])[0]
    slices = map_tensors(lambda x: tf.TensorSpec(x.shape[1:], x.dtype), inputs)
    body = _Program(step, (map_tensors(_spec, carry), slices), use_xla=False)
    output_specs = [s for s in tf.nest.flatten(body.result[1]) if isinstance(s, tf.TensorSpec)]
    # A TensorArray copies its source, but the gradient of a slice is as large as all of it.
    readers = [
        x.__getitem__
        if _off_tape.get()
        else tf.TensorArray(x.dtype, length, element_shape=x.shape[1:]).unstack(x).read
        for x in leaves
    ]
    sinks = [tf.TensorArray(s.dtype, length, element_shape=s.shape) for s in output_specs]

    def advance(count: tf.Tensor, state: list[tf.Tensor], sinks: list[tf.TensorArray]) -> Any:
        index = length - 1 - count if reverse else count
        current = [read(index) for read in readers]
        if _inline_loop_bodies.get():
            results = tensors(step(refill(carry, state), refill(inputs, current)))
        else:
            results = body.call(*state, *current)
        kept = [tf.ensure_shape(new, old.shape) for new, old in zip(results, state, strict=False)]
        outputs = zip(sinks, results[len(state) :], strict=True)
        return count + 1, kept, [sink.write(index, value) for sink, value in outputs]

    _, state, sinks = tf.while_loop(
        lambda count, *_: count < length,
        advance,
        (0, tensors(carry), sinks),
        maximum_iterations=length,
        parallel_iterations=in_flight,
    )
    stacked = [
        tf.ensure_shape(sink.stack(), [leaves[0].shape[0], *spec.shape])
        for sink, spec in zip(sinks, output_specs, strict=True)
    ]
    return refill(carry, state), refill(body.result[1], stacked)


def in_pieces(tree: Tree, size: int, spare: int = 0) -> Tree:
    """Pad each leading axis with at least `spare` zeros, and reshape it to [pieces, size]."""

    def fold(x: tf.Tensor) -> tf.Tensor:
        padding = spare + (-(tf.shape(x)[0] + spare)) % size
        padded = tf.pad(x, [[0, padding]] + [[0, 0]] * (x.shape.rank - 1))
        shape = tf.concat([[tf.shape(padded)[0] // size, size], tf.shape(x)[1:]], 0)
        return tf.ensure_shape(tf.reshape(padded, shape), [None, size, *x.shape[1:]])

    return map_tensors(fold, tree)


def joined(tree: Tree) -> Tree:
    """Merge the two leading axes of each tensor, which undoes `in_pieces` but for the padding."""

    def merge(x: tf.Tensor) -> tf.Tensor:
        shape = tf.shape(x)
        merged = tf.reshape(x, tf.concat([[shape[0] * shape[1]], shape[2:]], 0))
        return tf.ensure_shape(merged, [None, *x.shape[2:]])

    return map_tensors(merge, tree)
