"""Running a stepper one step at a time, for `KerasModel.train_step`."""

import functools
from typing import Any

import tensorflow as tf

from .choice import choose_stepper
from .constraints import project
from .objective import NumericalFailure
from .stepper import Stepper
from .weights import parameters_of


class KerasSteps:
    """A stepper that notices when the user has changed a parameter between two steps."""

    def __init__(self, model: Any, optimizer: Any, batch_size: int | None) -> None:
        project(model.trainable_variables)
        self.stepper: Stepper = choose_stepper(model, optimizer, batch_size, under_keras=True)
        self.model, self.parameters = model, parameters_of(model)
        self.last_parameters: list[bytes] | None = None

    @functools.cached_property
    def row_count(self) -> int:
        """The number of observed rows. A model that reads chunks knows it after the first step."""
        return self.model.row_count

    def _parameter_bytes(self) -> list[bytes]:
        return [x.numpy().tobytes() for x in self.parameters]

    def step(self) -> float:
        """Take one step, and return the loss before it, as Keras does, or after it if there are
        sites.
        """
        stepper = self.stepper
        try:
            before = (
                stepper.loss if self._parameter_bytes() == self.last_parameters else stepper.start()
            )
            try:
                after = stepper.step()
            except BaseException:
                stepper.undo()
                raise
        except NumericalFailure as failure:
            message = "Every step fails numerically. The model holds the last one that worked."
            raise tf.errors.InvalidArgumentError(None, None, f"{message} {failure}") from failure
        self.last_parameters = self._parameter_bytes()
        return after if stepper.learns_sites else before
