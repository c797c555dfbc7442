"""Resilient backpropagation (Riedmiller and Braun, 1993), the default while sites are learned.

Each parameter has a step of its own, which grows while the gradient keeps its sign and halves when
it turns. So it needs no learning rate, and tolerates a gradient that lags behind the sites.
"""

from collections.abc import Iterable
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow.inducing_variables import InducingPoints

_FIRST_STEP, _GROWTH = 0.02, 1.3
_LONGEST_TRANSFORMED, _LONGEST_PLACE = 0.4, 0.05
_LEAST_SLOPE = 1e-5  # nats over one unit; on flat ground a sign alone would run away


def _is_softplus(transform: Any) -> bool:
    return any(
        isinstance(x, tfp.bijectors.Softplus) for x in getattr(transform, "bijectors", [transform])
    )


class _State:
    def __init__(self, variable: tf.Variable, transform: Any, places: bool) -> None:
        self.relative, self.unit, self.longest = _is_softplus(transform), np.ones(()), np.inf
        if places:
            spread = np.std(variable.numpy(), 0)
            self.unit, self.longest = np.where(spread > 0, spread, 1.0), _LONGEST_PLACE
        elif transform is not None and not isinstance(transform, tfp.bijectors.Identity):
            self.longest = _LONGEST_TRANSFORMED
        self.step = tf.Variable(tf.zeros_like(variable) + _FIRST_STEP, trainable=False)
        self.sign = tf.Variable(tf.zeros_like(variable), trainable=False)


class Rprop:
    def __init__(self, model: Any) -> None:
        transforms = {
            x.unconstrained_variable.ref(): x.transform for x in model.trainable_parameters
        }
        places = {
            getattr(part.Z, "unconstrained_variable", part.Z).ref()
            for part in model.submodules
            if isinstance(part, InducingPoints)
        }
        self._states = {
            x.ref(): _State(x, transforms.get(x.ref()), x.ref() in places)
            for x in model.trainable_variables
        }

    @classmethod
    def of(cls, variable: tf.Variable, longest: float) -> "Rprop":
        """For one variable that is in no model."""
        found, state = cls(gpflow.Module()), _State(variable, None, False)
        found._states[variable.ref()], state.longest = state, longest
        return found

    def apply_gradients(self, pairs: Iterable[tuple[tf.Tensor, tf.Variable]]) -> None:
        for gradient, variable in pairs:
            state = self._states[variable.ref()]
            # Softplus is linear above one, where steps have to be relative to cross many decades.
            unit = (
                tf.maximum(variable, 1)
                if state.relative
                else tf.constant(state.unit, variable.dtype)
            )
            sign = tf.where(tf.abs(gradient * unit) > _LEAST_SLOPE, tf.sign(gradient), 0)
            turn = sign * state.sign
            step = tf.where(
                turn > 0, state.step * _GROWTH, tf.where(turn < 0, state.step / 2, state.step)
            )
            step, sign = (
                tf.clip_by_value(step, 1e-9, state.longest),
                tf.where(turn < 0, tf.zeros_like(sign), sign),
            )
            variable.assign_sub(sign * step * unit)
            state.step.assign(step)
            state.sign.assign(sign)
