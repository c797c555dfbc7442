"""Custom gradients that stay right under TensorFlow's transformations, or else raise.

`tf.custom_gradient` alone gives wrong answers under `tf.vectorized_map` and in forward mode. A
cotangent here is the gradient of the final loss with respect to one of a function's results.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from tensorflow.python.eager import forwardprop_util, record
from tensorflow.python.ops.parallel_for import pfor

from .context import setting
from .trees import Tree, map_tensors, refill, tensors

# backward(arguments, kept, flat cotangents) gives gradients shaped like the arguments. It may
# close over no tensor of a graph, because `tf.vectorized_map` calls it for other values.
Backward = Callable[[Any, Any, list[tf.Tensor]], Any]

# While a `ForwardAccumulator` works out a derivative from our gradient, new tapes record nothing.
_forward_mode = contextvars.ContextVar("forward_mode", default=False)
_NO_FORWARD_MODE = (
    "tf.autodiff.ForwardAccumulator gives only first derivatives of log densities in tfp-stgp, "
    "without mean-field or inducing times. Use tf.GradientTape here."
)


@contextlib.contextmanager
def with_working_tapes() -> Iterator[None]:
    """Suspend forward-mode differentiation, so that a graph which is to be cached traces
    normally.
    """
    with forwardprop_util.push_forwardprop_state(), setting(_forward_mode, False):
        yield


def refuse_forward_mode(leaves: Sequence[tf.Tensor] = ()) -> None:
    """Raise if a `ForwardAccumulator` is calling our gradient, or is watching any of the
    tensors.
    """
    followed = forwardprop_util.pack_tangents(leaves).tangents if leaves else _forward_mode.get()
    if followed:
        raise NotImplementedError(_NO_FORWARD_MODE)


def linearise(function: Callable[..., Any], arguments: Any) -> tuple[Any, Callable[[Any], Any]]:
    """Return a function's result, and its vector-Jacobian product.

    That product maps a flat list of cotangents to a tree of gradients shaped like `arguments`.
    """
    refuse_forward_mode()
    # Copies keep apart the gradients of a tensor that is passed twice.
    leaves = [tf.identity(leaf) for leaf in tensors(arguments)]
    real = [leaf for leaf in leaves if leaf.dtype.is_floating]
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(real)
        result = function(*refill(arguments, leaves))

    def backward(cotangents: Sequence[Any]) -> Any:
        pairs = [p for p in zip(tensors(result), cotangents, strict=True) if p[0].dtype.is_floating]
        slopes = iter(tape.gradient([y for y, _ in pairs], real, [dy for _, dy in pairs]))
        gradients = [next(slopes) if leaf.dtype.is_floating else None for leaf in leaves]
        return refill(arguments, map(_dense, gradients, leaves))

    return result, backward


def pull_back(function: Callable[..., Any], arguments: Any, cotangents: Sequence[Any]) -> Any:
    """Return the gradients of a function's arguments, given the cotangents of its results."""
    return linearise(function, arguments)[1](cotangents)


def _dense(gradient: Any, like: tf.Tensor) -> tf.Tensor:
    """Return a gradient as a dense tensor, with zeros in place of None."""
    if gradient is None:
        return tf.zeros_like(like)
    return tf.ensure_shape(tf.convert_to_tensor(gradient), like.shape)


def attach_gradient(result: Tree, backward: Backward, arguments: Any, kept: Any = ()) -> Tree:
    """Return `result`, recorded as a function of `arguments` whose gradient `backward` computes.

    :param kept: constants that `backward` needs.
    """
    leaves, constants = tensors((arguments, kept)), [None] * len(tensors(kept))

    def gradient(*cotangents: Any) -> list[tf.Tensor | None]:
        gradients = tensors(
            backward(arguments, kept, list(map(_dense, cotangents, tensors(result))))
        )
        return [x if x.dtype.is_floating else None for x in gradients] + constants

    # Left to record itself in a graph, `tf.custom_gradient` gives forward derivatives of zero.
    with record.stop_recording():
        outputs = list(map(tf.stop_gradient, tensors(result)))
        if not tf.executing_eagerly():
            outputs = tf.custom_gradient(lambda *_: (outputs, gradient))(*leaves)
            # TensorFlow's own conversion of this operation drops the gradient.
            outputs[0].op.pfor_converter = _vectoriser(backward, (result, arguments, kept))
    with setting(_forward_mode, True):  # An accumulator calls `gradient` here and now.
        record.record_operation("attach_gradient", outputs, leaves, gradient)
    return refill(result, outputs)


def _vectoriser(backward: Backward, member: tuple[Any, Any, Any]) -> Callable[[Any], list[Any]]:
    """Return the converter with which `tf.vectorized_map` handles a result of `attach_gradient`.

    Its gradient takes the members of the batch one after another.
    """
    result, arguments, kept = member

    def of_batch(*batches: Any) -> list[tf.Tensor]:
        return _in_turn(backward, (arguments, kept, tensors(result)), arguments, batches)

    def convert(operation: Any) -> list[Any]:
        operation.stack_inputs()
        results, *given = refill(member, [x.t for x in operation.inputs])
        values = tensors((attach_gradient(results, of_batch, *given), given))
        return [x._replace(t=value) for x, value in zip(operation.inputs, values, strict=True)]

    return convert


def vectorise_in_turn(function: Callable[..., Any], arguments: Any, result: Any) -> None:
    """Make `tf.vectorized_map` repeat this call of a graph for each member of its batch.

    It would otherwise build and compile a batched copy of the graph.
    """
    outputs = tensors(result)
    call = outputs[0].op if outputs and tf.is_symbolic_tensor(outputs[0]) else None
    if call is None or (len(call.inputs), len(call.outputs)) != (len(arguments), len(outputs)):
        return

    def convert(operation: Any) -> list[Any]:
        stacked = [x for x in operation.inputs if x.is_stacked]
        if not stacked or len(call.outputs) != len(outputs):  # A gradient has added outputs since.
            return pfor._pfor_converter_registry[call.type](operation)  # noqa: SLF001

        def of_member(*members: tf.Tensor) -> Any:
            supply = iter(members)
            return function(*(next(supply) if x.is_stacked else x.t for x in operation.inputs))

        like = [x for x, given in zip(arguments, operation.inputs, strict=True) if given.is_stacked]
        values = _in_turn(of_member, like, outputs, [x.t for x in stacked])
        return [stacked[0]._replace(t=value) for value in values]

    call.pfor_converter = convert


def _in_turn(function: Callable[..., Any], arguments: Any, result: Any, batches: Any) -> Any:
    """Apply a function to each member of the batches, and return the stacked results.

    `arguments` and `result` are those of one member, and give the structure, shapes and types.
    """

    def of_member(leaves: list[tf.Tensor]) -> list[tf.Tensor]:
        pairs = zip(leaves, tensors(arguments), strict=True)
        shaped = [tf.ensure_shape(x, like.shape) for x, like in pairs]
        return tensors(function(*refill(arguments, shaped)))

    types = [x.dtype for x in tensors(result)]
    return tf.map_fn(of_member, tensors(batches), fn_output_signature=types)


def scaled(gradients: Tree, cotangent: tf.Tensor) -> Tree:
    """Return each tensor of a tree multiplied by one scalar."""
    return map_tensors(lambda x: tf.cast(cotangent, x.dtype) * x, gradients)


def known_gradient(_: Any, gradients: Tree, cotangents: list[tf.Tensor]) -> Tree:
    """Serve as `backward` for a scalar whose gradients were computed with it and kept."""
    return scaled(gradients, cotangents[0])


def with_curvature_of(
    exact: Callable[..., tf.Tensor], fast: Callable[..., tf.Tensor], arguments: Any
) -> tf.Tensor:
    """Return a scalar whose value and gradient come from `fast`, and whose Hessian is `exact`'s."""
    if not may_be_differentiated():
        return fast(*arguments)
    value, slopes = linearise(fast, map_tensors(tf.stop_gradient, arguments))
    one = [np.ones([], value.dtype.name)]

    def curvature(arguments: Any, _: Any, weights: list[tf.Tensor]) -> Any:
        return pull_back(lambda *at: pull_back(exact, at, one), arguments, weights)

    def backward(arguments: Any, gradients: Any, cotangents: list[tf.Tensor]) -> Any:
        return scaled(attach_gradient(gradients, curvature, arguments), cotangents[0])

    return attach_gradient(value, backward, arguments, slopes(one))


def is_recording() -> bool:
    """Return whether a gradient tape or a forward accumulator is recording."""
    return bool(record.could_possibly_record())


def may_be_differentiated() -> bool:
    """Return whether a derivative could later be taken of what is computed now."""
    return not tf.executing_eagerly() or is_recording()


def no_second_derivatives(like: Tree) -> Tree:
    """Return tensors that raise an error when they are evaluated.

    The error cannot come sooner, because TensorFlow builds derivatives that nobody will ask for.
    """
    message = (
        "Second derivatives exist only for the log density of a distribution, MarkovGPR and "
        "MarkovSGPR. Take finite differences of the gradient"
    )
    return scaled(map_tensors(tf.ones_like, like), tf.debugging.check_numerics(np.nan, message))


def first_order_only(gradients: Tree, arguments: Any) -> Tree:
    """Return gradients that were computed from constants, made to raise if differentiated again."""
    one = tf.ones([], tf.float64)
    one = attach_gradient(one, lambda given, *_: no_second_derivatives(given), arguments)
    return scaled(gradients, one)
