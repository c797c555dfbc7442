"""Fitting by SciPy's L-BFGS-B (Byrd, Lu, Nocedal and Zhu, 1995).

SciPy runs the loop and the line search, so this method is not a `Stepper`.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
from gpflow.optimizers import Scipy

from tfp_stgp.linalg.factor import rounding

from .constraints import lower_bounds
from .history import CONVERGED, STUCK
from .objective import NumericalFailure, Objective
from .run import Run

# The test against `nats` compares the first and the last of this many losses.
_GAIN_WINDOW = 4


class _EvaluatedPoint(NamedTuple):
    """The flattened unconstrained variables, with the loss and its gradient there."""

    position: np.ndarray
    loss: float
    gradient: np.ndarray


def _flatten(parts: Any) -> np.ndarray:
    return np.concatenate([np.ravel(part.numpy()) for part in parts], dtype=np.float64)


class _ScipyCallbacks:
    """The functions that SciPy calls, with the last accepted point and the last trial point."""

    def __init__(self, run: Run, objective: Objective, nats: float) -> None:
        self.run, self.objective, self.nats = run, objective, nats
        self.accepted = self.last_trial = self._evaluate_at(_flatten(objective.variables))
        self.failed, self.losses = False, [self.accepted.loss]

    def move_to(self, position: np.ndarray) -> None:
        variables = self.objective.variables
        Scipy.assign_tensors(variables, Scipy.unpack_tensors(variables, position))

    def _evaluate_at(self, position: np.ndarray) -> _EvaluatedPoint:
        self.move_to(position)
        loss, gradients = self.objective()
        return _EvaluatedPoint(position.copy(), loss, _flatten(gradients))

    def evaluate(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the loss and its gradient, or, if they fail, values that shorten the step."""
        accepted = self.accepted
        try:
            self.last_trial = (
                accepted
                if np.array_equal(position, accepted.position)
                else self._evaluate_at(position)
            )
        except NumericalFailure:
            self.run.history.backoffs += 1
            self.failed = True
            # These values lie on a parabola whose minimum is at a quarter of the step, so the line
            # search tries that point next.
            slope = np.nan_to_num(accepted.gradient @ (position - accepted.position))
            return accepted.loss + abs(slope), -3 * accepted.gradient
        return self.last_trial.loss, self.last_trial.gradient

    def accept(self, intermediate_result: Any) -> None:
        """Record a finished iteration, and raise `StopIteration` if the fit should end."""
        if np.array_equal(intermediate_result.x, self.last_trial.position):
            self.accepted = self.last_trial
            self.move_to(self.accepted.position)
            self.run.accept(self.accepted.loss)
            self.losses.append(self.accepted.loss)
            history, recent = self.run.history, self.losses[-_GAIN_WINDOW:]
            if (
                len(recent) == _GAIN_WINDOW
                and recent[0] - recent[-1] < self.nats
                and not history.message
            ):
                history.converged, history.message = True, CONVERGED
            if history.message:
                raise StopIteration


def minimise(run: Run, objective: Objective, steps: int | None = None, nats: float = 0.0) -> float:
    """Run L-BFGS, and return how far the loss fell.

    :param steps: the largest number of steps, if that is fewer than the run has left.
    :param nats: the fit has converged once three steps in a row gain less than this in total.
    :raises NumericalFailure: only if the loss fails at the starting point.
    """
    search, history = _ScipyCallbacks(run, objective, nats), run.history
    if not history.loss:
        run.begin(search.accepted.loss)
    start, last_step = search.accepted.loss, min(run.steps, history.steps + (steps or run.steps))
    bounds = scipy.optimize.Bounds(lower_bounds(objective.variables), np.inf)
    tolerance = max(1e-9, 10 * max(rounding(x.dtype) for x in objective.variables))
    try:
        while run.should_continue and history.steps < last_step:
            before, search.failed = search.accepted.loss, False
            result = scipy.optimize.minimize(
                search.evaluate,
                search.accepted.position,
                jac=True,
                method="L-BFGS-B",
                bounds=bounds,
                callback=search.accept,
                options={"maxiter": last_step - history.steps, "ftol": tolerance, "maxcor": 20},
            )
            out_of_steps = result.status == 1
            if history.message or out_of_steps:
                break
            if result.success and not search.failed:
                history.converged, history.message = True, CONVERGED
            elif before - search.accepted.loss <= tolerance * max(abs(before), 1):
                # A fresh start found nothing either, so stale curvature is not the cause.
                history.converged = not search.failed
                history.message = STUCK if search.failed else "converged to rounding error"
    finally:
        search.move_to(search.accepted.position)
    return start - search.accepted.loss
