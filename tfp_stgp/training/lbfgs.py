"""L-BFGS. SciPy owns its loop and its line search, so it is no stepper."""

from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
from gpflow.optimizers import Scipy

from tfp_stgp.linalg.factor import rounding

from .constraints import lower_bounds
from .history import CONVERGED, STUCK
from .objective import NumericalFailure, Objective
from .run import Run

_WINDOW = 4


class _EvaluatedPoint(NamedTuple):
    position: np.ndarray
    loss: float
    gradient: np.ndarray


def _flat(parts: Any) -> np.ndarray:
    return np.concatenate([np.ravel(part.numpy()) for part in parts], dtype=np.float64)


class _Search:
    """What SciPy calls. It holds the last point that was accepted, and the last that was tried."""

    def __init__(self, run: Run, objective: Objective, nats: float) -> None:
        self.run, self.objective, self.nats = run, objective, nats
        self.good = self.tried = self._at(_flat(objective.variables))
        self.failed, self.losses = False, [self.good.loss]

    def move_to(self, position: np.ndarray) -> None:
        variables = self.objective.variables
        Scipy.assign_tensors(variables, Scipy.unpack_tensors(variables, position))

    def _at(self, position: np.ndarray) -> _EvaluatedPoint:
        self.move_to(position)
        loss, gradients = self.objective()
        return _EvaluatedPoint(position.copy(), loss, _flat(gradients))

    def evaluate(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        good = self.good
        try:
            self.tried = good if np.array_equal(position, good.position) else self._at(position)
        except NumericalFailure:
            self.run.history.backoffs += 1
            self.failed = True
            # The far side of a parabola, so that the line search tries a quarter of the step.
            slope = np.nan_to_num(good.gradient @ (position - good.position))
            return good.loss + abs(slope), -3 * good.gradient
        return self.tried.loss, self.tried.gradient

    def accept(self, intermediate_result: Any) -> None:
        if np.array_equal(intermediate_result.x, self.tried.position):
            self.good = self.tried
            self.move_to(self.good.position)
            self.run.accept(self.good.loss)
            self.losses.append(self.good.loss)
            history, recent = self.run.history, self.losses[-_WINDOW:]
            if (
                len(recent) == _WINDOW
                and recent[0] - recent[-1] < self.nats
                and not history.message
            ):
                history.converged, history.message = True, CONVERGED
            if history.message:
                raise StopIteration


def minimise(run: Run, objective: Objective, steps: int | None = None, nats: float = 0.0) -> float:
    """How far the loss fell. It raises `NumericalFailure` only if it cannot start.

    :param steps: the most to take, if fewer than the run has left.
    :param nats: it has converged once a few steps in a row gain less than this together.
    """
    search, history = _Search(run, objective, nats), run.history
    if not history.loss:
        run.begin(search.good.loss)
    start, last_step = search.good.loss, min(run.steps, history.steps + (steps or run.steps))
    bounds = scipy.optimize.Bounds(lower_bounds(objective.variables), np.inf)
    tolerance = max(1e-9, 10 * max(rounding(x.dtype) for x in objective.variables))
    try:
        while run.goes_on and history.steps < last_step:
            before, search.failed = search.good.loss, False
            result = scipy.optimize.minimize(
                search.evaluate,
                search.good.position,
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
            elif before - search.good.loss <= tolerance * max(abs(before), 1):
                # A fresh start found nothing either, so stale curvature is not the cause.
                history.converged = not search.failed
                history.message = STUCK if search.failed else "converged to rounding error"
    finally:
        search.move_to(search.good.position)
    return start - search.good.loss
