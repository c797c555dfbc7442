"""Fitting a model whose sites are learned along with its parameters."""

from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

from ..inference.rules import Rule
from ..linalg.factor import rounding
from ..models.learned import SiteModel
from .alternation import MOST_WARM_UPS, WARM, Alternation
from .graphs import trace
from .objective import cause_of
from .rprop import Rprop
from .run import CANNOT_START, STUCK, UNSETTLED, Run

# The parameters have converged when the loss stays within this many nats, or this share of itself.
_WINDOW, _NATS, _SHARE = 12, 2e-3, 1e-6
_LONG_WINDOW = 100
_SETTLED = 1e-7
_MOST_RETRIES = 8
_PLAIN_STEPS, _SLOW_PACE, _MOMENTUM = 100, 0.5, 0.9
_LOWEST_CEILING, _CEILING_GROWTH = 1e-3, 1.05
_HELD_BACK = "converged, with the parameters held back from where the linearisation diverges"


def _rounding() -> float:
    return rounding(tf.as_dtype(gpflow.default_float()))


def _tolerance(loss: float) -> float:
    return max(_NATS, max(_SHARE, 30 * _rounding()) * abs(loss))


def is_level(losses: list[float], nats: float = 0.0) -> bool:
    if len(losses) < _WINDOW:
        return False
    return bool(np.ptp(losses[-_WINDOW:]) < max(nats, _tolerance(losses[-1])))


def _goes_nowhere(losses: list[float]) -> bool:
    """Whether the loss, however much it goes up and down, has stopped drifting."""
    if len(losses) < 2 * _LONG_WINDOW or len(losses) % _LONG_WINDOW:
        return False
    halves = np.reshape(losses[-_LONG_WINDOW:], (2, -1))
    return bool(np.ptp(halves.mean(1)) < max(0.05 * np.ptp(halves), 10 * _tolerance(losses[-1])))


def _is_variational(rule: Rule) -> bool:
    """Whether the sites descend the loss: CVI, and PowerEP at power 0."""
    return not rule.power and rule.stationary and not rule.linearised


def advice(rule: Rule) -> str:
    """What to try when a rule's sites do not settle."""
    if _is_variational(rule):
        return (
            "Lower the rule's `step_size`, give it a `cubature` with more points, or put a prior "
            "on the kernel's variance if that has grown very large."
        )
    settings = "`power` or `step_size`" if rule.power else "`step_size`"
    return f"Lower the rule's {settings}, or use CVI."


class _Stepper:
    """The compiled step, with what a graph cannot do: catch an error, and try again."""

    def __init__(self, run: Run, model: SiteModel, optimizer: Any) -> None:
        self.history, self.alternation = run.history, Alternation(model, optimizer)
        self.compiled = trace(model, self.alternation.step, tf.TensorSpec([]))

    def __call__(self, reach: float) -> tuple[float, float]:
        """The loss and the sites' change, or NaN for both."""
        history = self.history
        for _ in range(_MOST_RETRIES if reach else 1):
            try:
                outcome = self.compiled(tf.constant(reach))
            except tf.errors.InvalidArgumentError as error:
                self.alternation.undo()
                if not history.loss:
                    raise ValueError(f"{CANNOT_START} {cause_of(error)}") from error
                history.backoffs, reach = history.backoffs + 1, reach / 8
                continue
            history.backoffs += int(outcome.shrunk)
            if not outcome.stuck:
                return float(outcome.loss), float(outcome.change)
            break
        return np.nan, np.nan


class _Guard:
    """A linearised rule's objective cannot see that a wider prior will break the linearisation.

    When the loss blows up, the parameters go back halfway from their best to where they began.
    """

    def __init__(self, model: SiteModel, loss: float) -> None:
        self.parameters, self.sites = model.trainable_variables, model.site_store.variables
        self.margin = max(10, model.site_store.shape.sites)  # a nat for each site
        self.first, self.lowest, self.acted = loss, loss, False
        self.start, self.first_sites = self._values(self.parameters), self._values(self.sites)
        self.best = self.start

    @staticmethod
    def _values(variables: Any) -> list[tf.Tensor]:
        return [tf.identity(variable) for variable in variables]

    def allows(self, loss: float) -> bool:
        if loss < self.lowest and not self.acted:
            self.lowest, self.best = loss, self._values(self.parameters)
        return loss < self.lowest + self.margin

    def retreat(self) -> None:
        self.best = [(a + b) / 2 for a, b in zip(self.start, self.best, strict=True)]
        self.lowest, self.acted = self.first, True
        values = *self.best, *self.first_sites
        for variable, value in zip((*self.parameters, *self.sites), values, strict=True):
            variable.assign(value)


class _Accelerator:
    """Momentum for variational sites that creep.

    Well separated labels call for a wide prior. The precisions of the rows far in its tails then
    oscillate unless the pace is slow, and at that pace the rest take thousands of steps, with the
    parameters waiting on them.
    """

    def __init__(self, alternation: Alternation) -> None:
        self.alternation, self.active = alternation, False
        self.ceiling = 1.0  # on the pace

    def adapt(self, losses: list[float], learning: bool) -> None:
        pace = float(self.alternation.pace.numpy())
        self.active |= len(losses) > _PLAIN_STEPS and pace < _SLOW_PACE
        if not self.active:
            return
        # With the parameters still, only too long a step can raise the loss.
        overshot = not learning and losses[-1] > losses[-2] + 0.05 * _tolerance(losses[-1])
        if overshot:
            self.ceiling = max(min(pace, self.ceiling) / 2, _LOWEST_CEILING)
        else:
            self.ceiling = min(self.ceiling * _CEILING_GROWTH, 1.0)
        self.alternation.momentum.assign(0 if overshot else _MOMENTUM)
        self.alternation.pace.assign(min(pace, self.ceiling))


def alternate(run: Run, model: SiteModel, optimizer: Any, steps: int) -> None:
    history, learning = run.history, bool(model.trainable_variables)
    step = _Stepper(run, model, optimizer or Rprop(model))
    loss, change = step(0.0)
    if np.isnan(loss):
        raise ValueError(
            f"{CANNOT_START} The loss or its gradient is not finite even under the prior. Check "
            "the mean function, and lower the kernel's variance if the link is exponential."
        )
    run.begin(loss)
    for _ in range(MOST_WARM_UPS if steps and learning else 0):
        if not change > WARM:
            break
        loss, change = step(0.0)

    guard = _Guard(model, loss) if learning and model.inference.linearised else None
    accelerator = _Accelerator(step.alternation) if _is_variational(model.inference) else None
    changes: list[float] = []
    while history.steps < steps:
        loss, change = step(float(learning))
        if guard and not guard.allows(loss):
            guard.retreat()
            step.alternation.restart()
            history.backoffs, learning, changes = history.backoffs + 1, False, []
            loss, change = step(0.0)
        if np.isnan(loss):
            history.message = STUCK
            return
        if run.accept(loss):
            return
        if accelerator:
            accelerator.adapt(history.loss, learning)
        level, idle = (test(history.loss[1:]) for test in (is_level, _goes_nowhere))
        if learning:
            learning = not (level or idle)
            continue
        changes.append(change)
        # Rounding, or a site that has to stay clipped, may keep the change from vanishing.
        stalled = level and len(changes) > _WINDOW and change > 0.9 * changes[-_WINDOW]
        if change < max(_SETTLED, 1000 * _rounding()) or stalled:
            history.converged = True
            history.message = _HELD_BACK if guard and guard.acted else "converged"
            return
        if idle and len(changes) >= _LONG_WINDOW:
            history.message = UNSETTLED
            return
