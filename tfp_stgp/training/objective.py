"""Evaluating a model's training loss and its gradient, and detecting numerical failures."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.subclasses import behaves_as, library_class, overrides
from tfp_stgp.foundations.trees import tensors

from .graphs import FitGraph

# The filter is always compiled. Tracing the rest of the loss costs about as much as this many eager
# evaluations.
_EAGER_EVALUATIONS = 40
_LOSS_METHODS = {"training_loss", "_training_loss", "maximum_log_likelihood_objective"}

Gradients = tuple[tf.Tensor, ...]


class NumericalFailure(ArithmeticError):
    """The loss or its gradient could not be computed, or is not finite."""


def cause_of(error: tf.errors.OpError) -> str:
    """Return the message of a TensorFlow error, without the traceback that it includes."""
    return str(error.message.strip().splitlines()[-2:][0].strip())


def gradients_of(
    tape: tf.GradientTape, loss: tf.Tensor, variables: Sequence[tf.Variable]
) -> Gradients:
    """Return the gradients as dense tensors, with zeros for variables that the loss does
    not use.
    """
    gradients = tape.gradient(loss, variables, unconnected_gradients="zero")
    return tuple(map(tf.convert_to_tensor, gradients))


def all_finite(tree: Any) -> tf.Tensor:
    return tf.reduce_all([tf.reduce_all(tf.math.is_finite(x)) for x in tensors(tree)])


def require_standard_loss(model: Any, *methods: str) -> None:
    """Raise an error if a subclass changes a loss that the stepper computes without calling it.

    :param methods: other methods that the stepper bypasses, besides `_LOSS_METHODS`.
    """
    base = library_class(model)
    replaced = overrides(model, base)
    bypassed = replaced & _LOSS_METHODS.union(methods)
    if not behaves_as(model, base, lambda x: x.training_loss(), [], free=replaced - bypassed):
        raise TypeError(
            f"{type(model).__name__} overrides `{min(bypassed)}`, which this fit would ignore: "
            f"its steps move the sites towards the optimum of {base.__name__}'s own objective. "
            "To add a term in the parameters, override `log_prior_density` instead. For any other "
            "loss, write your own training loop."
        )


class Objective:
    """`model.training_loss`, as a function of the trainable variables alone."""

    def __init__(
        self, model: Any, trace_at_once: bool = False, loss: Callable[[], tf.Tensor] | None = None
    ) -> None:
        """Wrap `loss` if it is given, and otherwise the model's own training loss."""
        function = loss or model.training_loss
        self.variables = variables = model.trainable_variables

        def loss_and_gradients() -> tuple[tf.Tensor, Gradients]:
            with tf.GradientTape() as tape:
                value = function()
            return value, gradients_of(tape, value, variables)

        eager_calls = 0 if trace_at_once else _EAGER_EVALUATIONS
        self._evaluate = FitGraph(model, loss_and_gradients, eager_calls)

    def __call__(self) -> tuple[float, Gradients]:
        """Return the loss and its gradients at the variables' present values.

        :raises NumericalFailure: if any of those is not finite, or TensorFlow fails to compute
            them.
        """
        try:
            loss, gradients = self._evaluate()
        except tf.errors.InvalidArgumentError as error:
            raise NumericalFailure(cause_of(error)) from error
        parts = float(loss), *(x.numpy() for x in (*gradients, *self.variables))
        if not all(np.isfinite(part).all() for part in parts):
            raise NumericalFailure("The loss or its gradient is not finite.")
        return float(loss), gradients
