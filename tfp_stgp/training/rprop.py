"""Resilient backpropagation (Riedmiller and Braun, 1993), the default for models with sites.

Each parameter has a step size of its own, which grows while the gradient keeps its sign and halves
when the sign changes. So the method needs no learning rate, and it tolerates a gradient that lags
behind the sites.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow.inducing_variables import InducingPoints

from .constraints import project, projected_gradient

_FIRST_STEP, _GROWTH = 0.02, 1.3
_MAX_TRANSFORMED_STEP, _MAX_PSEUDO_POINT_STEP = 0.4, 0.05
# A smaller gradient, in nats per unit, counts as zero. Following its sign would take a parameter
# ever further across a flat region.
_MIN_GRADIENT = 1e-5


def _is_softplus(transform: Any) -> bool:
    return any(
        isinstance(x, tfp.bijectors.Softplus) for x in getattr(transform, "bijectors", [transform])
    )


class RpropVariable:
    """The Rprop state of one variable: a step size and the gradient's last sign for each entry.

    Steps are multiples of `unit`. If `relative`, they are multiples of max(variable, 1) instead.
    """

    def __init__(
        self, variable: tf.Variable, max_step: float, unit: Any = 1.0, relative: bool = False
    ) -> None:
        self.variable, self.max_step, self.unit, self.relative = variable, max_step, unit, relative
        self.step = tf.Variable(tf.zeros_like(variable) + _FIRST_STEP, trainable=False)
        self.sign = tf.Variable(tf.zeros_like(variable), trainable=False)

    def descend(self, gradient: tf.Tensor) -> None:
        """Take one step against the gradient. An entry whose sign has just changed stays still."""
        variable = self.variable
        # A gradient that pushed against a constraint would keep its sign, and the step would grow.
        gradient = projected_gradient(gradient, variable)
        unit = tf.maximum(variable, 1) if self.relative else tf.constant(self.unit, variable.dtype)
        sign = tf.where(tf.abs(gradient * unit) > _MIN_GRADIENT, tf.sign(gradient), 0)
        kept, turned = sign * self.sign > 0, sign * self.sign < 0
        step = tf.where(kept, self.step * _GROWTH, tf.where(turned, self.step / 2, self.step))
        step = tf.clip_by_value(step, 1e-9, self.max_step)
        sign = tf.where(turned, tf.zeros_like(sign), sign)
        variable.assign_sub(sign * step * unit)
        project([variable])
        self.step.assign(step)
        self.sign.assign(sign)


def _steps_for(variable: tf.Variable, transform: Any, holds_pseudo_points: bool) -> RpropVariable:
    """Return a variable's Rprop state, with units and limits that suit what the variable holds."""
    # Softplus is linear above one, where steps have to be relative to cross many decades.
    relative = _is_softplus(transform)
    if holds_pseudo_points:
        spread = np.std(variable.numpy(), 0)
        return RpropVariable(
            variable, _MAX_PSEUDO_POINT_STEP, np.where(spread > 0, spread, 1.0), relative
        )
    if transform is None or isinstance(transform, tfp.bijectors.Identity):
        return RpropVariable(variable, np.inf)
    return RpropVariable(variable, _MAX_TRANSFORMED_STEP, relative=relative)


class Rprop:
    """Rprop for all of a model's trainable variables, with the interface of a Keras optimiser."""

    def __init__(self, model: Any) -> None:
        transforms = {
            x.unconstrained_variable.ref(): x.transform for x in model.trainable_parameters
        }
        places = {
            getattr(part.Z, "unconstrained_variable", part.Z).ref()
            for part in model.submodules
            if isinstance(part, InducingPoints)
        }
        self._steps = {
            x.ref(): _steps_for(x, transforms.get(x.ref()), x.ref() in places)
            for x in model.trainable_variables
        }

    def apply_gradients(self, pairs: Iterable[tuple[tf.Tensor, tf.Variable]]) -> None:
        for gradient, variable in pairs:
            self._steps[variable.ref()].descend(gradient)
