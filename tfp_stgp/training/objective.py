"""A model's training loss as a function of one flat vector."""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from gpflow.optimizers import Scipy

from .graphs import trace

# The sweeps are compiled anyway. Tracing the rest costs about as much as running it this often.
_EAGER_EVALUATIONS = 40


class Point(NamedTuple):
    position: np.ndarray
    loss: float
    gradient: np.ndarray


class NumericalFailure(ArithmeticError):
    pass


def cause_of(error: tf.errors.OpError) -> str:
    """The message, without the traceback that TensorFlow puts in it."""
    return str(error.message.strip().splitlines()[-2:][0].strip())


class Objective:
    def __init__(self, model: Any) -> None:
        self.model, self.variables = model, model.trainable_variables

        def value_and_gradient() -> tuple[tf.Tensor, tf.Tensor]:
            with tf.GradientTape() as tape:
                loss = model.training_loss()
            gradients = tape.gradient(loss, self.variables, unconnected_gradients="zero")
            return loss, _pack(gradients)

        self._evaluate, self._evaluations = value_and_gradient, 0

    def _value_and_gradient(self) -> tuple[tf.Tensor, tf.Tensor]:
        if self._evaluations == _EAGER_EVALUATIONS:
            self._evaluate = trace(self.model, self._evaluate)
        self._evaluations += 1
        return self._evaluate()

    @property
    def position(self) -> np.ndarray:
        return _pack(self.variables).numpy()

    def unpack(self, vector: np.ndarray) -> list[tf.Tensor]:
        return Scipy.unpack_tensors(self.variables, vector)

    def move_to(self, position: np.ndarray) -> None:
        Scipy.assign_tensors(self.variables, self.unpack(position))

    def __call__(self, position: np.ndarray) -> Point:
        """Move the model there and evaluate it, or raise `NumericalFailure`."""
        self.move_to(position)
        try:
            loss, gradient = self._value_and_gradient()
        except tf.errors.InvalidArgumentError as error:
            raise NumericalFailure(cause_of(error)) from error
        point = Point(position.copy(), float(loss), gradient.numpy())
        if not all(np.isfinite(part).all() for part in point):
            raise NumericalFailure("The loss or its gradient is not finite.")
        return point


def _pack(parts: Any) -> tf.Tensor:
    return Scipy.pack_tensors([tf.cast(tf.convert_to_tensor(part), tf.float64) for part in parts])
