"""`Stepper`, the interface through which `stgp.fit` and `KerasModel` take training steps.

It also holds the backoff that they share: a step that fails numerically is halved and retried.
"""

import abc
import contextlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import tensorflow as tf

from tfp_stgp.foundations.training_mode import in_training_mode

from .history import History
from .network_modes import moving_statistics
from .objective import NumericalFailure, cause_of

_MAX_HALVINGS = 24


class NoValidStep(NumericalFailure):
    """A step failed numerically, and so did every shorter one that was tried."""


def values_of(variables: Iterable[tf.Variable]) -> list[tf.Tensor]:
    return [variable.value() for variable in variables]


def assign(variables: Iterable[tf.Variable], values: Iterable[Any]) -> None:
    for variable, value in zip(variables, values, strict=True):
        variable.assign(value)


class Stepper(abc.ABC):
    """Moves some variables, and remembers the last values at which the loss could be computed.

    A subclass says how to `propose` a point and how to `evaluate` it. A loop calls `start`, then
    `step` as often as it likes, and then `finish`.
    """

    learns_sites = True
    optimizer: Any
    networks: Sequence[Any] = ()  # the Keras networks that are in training mode for each evaluation

    def __init__(self, variables: Sequence[tf.Variable]) -> None:
        self.variables = list(variables)
        self.accepted_values = values_of(variables)
        self.loss = float("nan")  # at `accepted_values`
        self.backoffs = 0

    @abc.abstractmethod
    def propose(self) -> None:
        """Move the variables to a trial point, using the results of the last evaluation."""

    @abc.abstractmethod
    def evaluate(self) -> float:
        """Return the loss at the variables' present values, or raise `NumericalFailure`."""

    @contextlib.contextmanager
    def _training_mode(self) -> Iterator[None]:
        """Put the networks in training mode. After a failure, restore their moving statistics."""
        statistics = moving_statistics(self.networks)
        before = list(map(tf.convert_to_tensor, statistics))
        try:
            with in_training_mode(self.networks):
                yield
        except BaseException:
            assign(statistics, before)
            raise

    def start(self) -> float:
        """Evaluate the loss at the present values, accept those values, and return the loss."""
        try:
            with self._training_mode():
                loss = self.evaluate()
        except tf.errors.InvalidArgumentError as error:
            raise NumericalFailure(cause_of(error)) from error
        self.accepted_values, self.loss = values_of(self.variables), loss
        return loss

    def step(self) -> float:
        """Take one step, and return the new loss. If this raises anything, the caller
        must `undo`.
        """
        self.propose()
        return self._evaluate_with_backoff()

    def _evaluate_with_backoff(self) -> float:
        """Return the loss, after halving the move from the accepted values until it can be
        computed.
        """
        for _ in range(_MAX_HALVINGS):
            try:
                return self.start()
            except NoValidStep:
                raise
            except NumericalFailure as failure:
                cause = str(failure)
            self.backoffs += 1
            for variable, accepted in zip(self.variables, self.accepted_values, strict=True):
                halfway = (variable + accepted) / 2
                variable.assign(tf.where(tf.math.is_finite(halfway), halfway, accepted))
        raise NoValidStep(cause)

    def undo(self) -> None:
        """Restore the last accepted values."""
        assign(self.variables, self.accepted_values)

    def review(self, history: History) -> None:  # noqa: B027
        """Check for convergence after a step of `stgp.fit`. Setting `history.message`
        ends the fit.
        """

    def finish(self) -> None:  # noqa: B027
        """Leave the model ready to predict."""
