"""Fitting an `InfiniteLMM`: each step moves its sites, its parameters, and how they are mixed."""

from typing import Any

import numpy as np
import tensorflow as tf

from .._trees import map_tensors, tensors
from ..mixing.bound import advanced
from ..models import InfiniteLMM
from .alternating import is_level
from .alternation import build
from .constraints import ConstrainedRprop
from .graphs import trace
from .minibatches import assign, decaying_adam, move_halfway, site_rate
from .objective import cause_of
from .rprop import Rprop
from .run import CANNOT_START, STUCK, Run

_WARM_UPS, _MOST_HALVINGS = 3, 12
_NATS, _NATS_PER_ROW = 5e-3, 1e-5
_MOST_MIXING = 0.05


class _Climb:
    """Holds the last good point, and what was read there."""

    def __init__(self, model: InfiniteLMM, optimizer: Any, batch_size: int | None) -> None:
        self.model, self.batch_size, self.parameters = model, batch_size, model.trainable_variables
        self.optimizer = optimizer or (decaying_adam() if batch_size else ConstrainedRprop(model))
        build(self.optimizer, self.parameters)
        self.variables = [*self.parameters, *model._sites]
        self.good = list(map(tf.identity, self.variables))
        self.mixing = tf.Variable(tf.eye(len(model.time_kernels), dtype=self.good[-1].dtype))
        self.mixer = Rprop.of(self.mixing, longest=_MOST_MIXING)
        self.read = trace(model, self._read, step := tf.TensorSpec([], tf.int32))
        found = map_tensors(lambda x: tf.TensorSpec(x.shape, x.dtype), self.read.structured_outputs)
        self.move = trace(model, self._move, step, found)
        self.cause = "The ELBO or its gradient is not finite."

    def _rate(self, step: tf.Tensor) -> tf.Tensor:
        step, rows = tf.cast(step, self.mixing.dtype), self.model._rows.keys.shape[0]
        rate = site_rate(self.batch_size / rows, step) if self.batch_size else 1
        return rate * tf.sign(step)

    def _read(self, step: tf.Tensor) -> Any:
        model, size = self.model, self.batch_size
        batches = size and [model._rows.batch(size, tf.stack([step, i])) for i in range(2)]
        with tf.GradientTape() as tape:
            problem = model.as_problem()
            reading = problem.read(model._state(), batches, self._rate(step))
            loss = -(reading.elbo + model.log_prior_density())
        gradients = tape.gradient(loss, self.parameters, unconnected_gradients="zero")
        found = reading._replace(elbo=-loss), tuple(map(tf.convert_to_tensor, gradients))
        finite = tf.reduce_all([tf.reduce_all(tf.math.is_finite(x)) for x in tensors(found)])
        return *found, finite

    def _move(self, step: tf.Tensor, found: Any) -> None:
        reading, gradients, _ = found

        def descend() -> None:
            if self.parameters:
                self.optimizer.apply_gradients(list(zip(gradients, self.parameters, strict=True)))
            self.mixer.apply_gradients([(-reading.drift, self.mixing)])

        self.mixing.assign(tf.eye(self.mixing.shape[0], dtype=self.mixing.dtype))
        tf.cond(step > _WARM_UPS, descend, lambda: None)
        assign(self.model._sites, tensors(advanced(reading, self._rate(step), self.mixing + 0)))

    def __call__(self, step: int) -> tuple[float, int]:
        """The loss, or NaN if no shorter step works either, and how many were refused."""
        if step:
            self.move(tf.constant(step), self.found)
        for refused in range(_MOST_HALVINGS if step else 1):
            try:
                if (found := self.read(tf.constant(step)))[2]:
                    self.found: Any = found
                    assign(self.model._sites, tensors(found[0].state))
                    self.good = list(map(tf.identity, self.variables))
                    return -float(found[0].elbo), refused
            except tf.errors.InvalidArgumentError as error:
                self.cause = cause_of(error)
            move_halfway(self.variables, self.good)
        return np.nan, _MOST_HALVINGS


def climb(run: Run, model: InfiniteLMM, optimizer: Any, steps: int, batch_size: int | None) -> None:
    rows, history = model._rows.keys.shape[0], run.history
    batch_size = batch_size if batch_size and batch_size < rows else None
    at = _Climb(model, optimizer, batch_size)
    try:
        if np.isnan(loss := at(0)[0]):
            raise ValueError(f"{CANNOT_START} {at.cause}")
        run.begin(loss)
        while history.steps < steps:
            loss, refused = at(history.steps + 1)
            history.backoffs += refused
            if np.isnan(loss):
                history.message = STUCK
            if history.message or run.accept(loss):
                return
            if not batch_size and is_level(history.loss, max(_NATS, _NATS_PER_ROW * rows)):
                history.converged, history.message = True, "converged"
                return
    finally:
        assign(at.variables, at.good)
