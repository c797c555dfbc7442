"""Gradient descent for models without sites, whose loss depends on the parameters alone."""

from typing import Any

import tensorflow as tf

from .convergence import has_levelled_off
from .graphs import FitGraph
from .history import CONVERGED, History
from .objective import Gradients, Objective
from .optimizers import descend
from .rprop import Rprop
from .stepper import Stepper


class DescentStepper(Stepper):
    """Takes an optimiser's steps on `model.training_loss`.

    Without an optimiser it uses Rprop, and only then does it stop when the loss levels off.

    :param compiled: whether to trace the loss and the optimiser from the first step.
    """

    learns_sites = False

    def __init__(self, model: Any, optimizer: Any, compiled: bool) -> None:
        self.objective = Objective(model, trace_at_once=compiled)
        super().__init__(self.objective.variables)
        self.optimizer, self.stops_when_level = optimizer or Rprop(model), optimizer is None
        self.gradients: Gradients = ()
        # Inside a strategy's replica, an optimiser cannot run in a graph of its own.
        compiled = compiled and not tf.distribute.has_strategy()
        self._move = FitGraph(model, self._descend) if compiled else self._descend

    def _descend(self, gradients: Gradients) -> None:
        descend(self.optimizer, gradients, self.variables)

    def propose(self) -> None:
        self._move(self.gradients)

    def evaluate(self) -> float:
        loss, self.gradients = self.objective()
        return loss

    def review(self, history: History) -> None:
        if self.stops_when_level and has_levelled_off(history.loss):
            history.converged, history.message = True, CONVERGED
