"""What `stgp.fit` and `KerasModel` repeat, and the one way in which a step backs off."""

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
    """No shorter step works either."""


def values_of(variables: Iterable[tf.Variable]) -> list[tf.Tensor]:
    return [variable.value() for variable in variables]


def assign(variables: Iterable[tf.Variable], values: Iterable[Any]) -> None:
    for variable, value in zip(variables, values, strict=True):
        variable.assign(value)


class Stepper(abc.ABC):
    """Moves some variables, and remembers the last point at which they worked.

    A subclass says how to `propose` a point and how to `evaluate` it. A loop calls `start`, then
    `step` as often as it likes, and then `finish`.
    """

    learns_sites = True
    optimizer: Any
    networks: Sequence[Any] = ()  # those that are in training mode for each evaluation

    def __init__(self, variables: Sequence[tf.Variable]) -> None:
        self.variables = list(variables)
        self.accepted_values = values_of(variables)
        self.loss = float("nan")  # at the good point
        self.backoffs = 0

    @abc.abstractmethod
    def propose(self) -> None:
        """Move the variables, by what the last evaluation found."""

    @abc.abstractmethod
    def evaluate(self) -> float:
        """The loss where the variables are now. It raises `NumericalFailure` if there is none."""

    @contextlib.contextmanager
    def _training_mode(self) -> Iterator[None]:
        """Switch the networks. An evaluation that fails leaves their moving averages alone."""
        statistics = moving_statistics(self.networks)
        before = list(map(tf.convert_to_tensor, statistics))
        try:
            with in_training_mode(self.networks):
                yield
        except BaseException:
            assign(statistics, before)
            raise

    def start(self) -> float:
        """Take the present point as the good one, and return its loss."""
        try:
            with self._training_mode():
                loss = self.evaluate()
        except tf.errors.InvalidArgumentError as error:
            raise NumericalFailure(cause_of(error)) from error
        self.accepted_values, self.loss = values_of(self.variables), loss
        return loss

    def step(self) -> float:
        """The loss after one step. If it raises anything, `NoValidStep` included, call `undo`."""
        self.propose()
        return self._evaluate_with_backoff()

    def _evaluate_with_backoff(self) -> float:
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
        """Go back to the good point."""
        assign(self.variables, self.accepted_values)

    def review(self, history: History) -> None:  # noqa: B027
        """After each step of `stgp.fit`. To end the fit, give the history a message."""

    def finish(self) -> None:  # noqa: B027
        """Leave the model ready to predict."""
