"""Minimising a loss that is a function of the parameters alone."""

from typing import Any

import numpy as np
import scipy.optimize

from ..linalg.factor import rounding
from .alternating import is_level
from .constraints import ConstrainedRprop, lower_bounds
from .objective import NumericalFailure, Objective, Point
from .run import CANNOT_START, STUCK, Run

_MOST_HALVINGS = 20


class _Walk:
    """The last good point."""

    def __init__(self, run: Run, objective: Objective) -> None:
        self.run, self.objective, self.history = run, objective, run.history
        try:
            self.point = objective(objective.position)
        except NumericalFailure as failure:
            raise ValueError(f"{CANNOT_START} {failure}") from failure
        run.begin(self.point.loss)

    def accept(self, point: Point) -> bool:
        self.point = point
        self.objective.move_to(point.position)
        return self.run.accept(point.loss)


def minimise(run: Run, model: Any, optimizer: Any, steps: int) -> None:
    """With no optimiser, by L-BFGS, or by Rprop if a constraint is more than a bound."""
    walk = _Walk(run, Objective(model))
    try:
        if optimizer is not None:
            _descend(walk, optimizer, steps)
        elif (lowest := lower_bounds(walk.objective.variables)) is not None:
            _lbfgs(walk, steps, lowest)
        else:
            _descend(walk, ConstrainedRprop(model), steps, until_level=True)
    finally:
        walk.objective.move_to(walk.point.position)


def _lbfgs(walk: _Walk, steps: int, lowest: np.ndarray) -> None:
    history, latest = walk.history, walk.point
    failed = False

    def evaluate(position: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal latest, failed
        if np.array_equal(position, walk.point.position):
            latest = walk.point
            return latest.loss, latest.gradient
        try:
            latest = walk.objective(position)
            return latest.loss, latest.gradient
        except NumericalFailure:
            history.backoffs += 1
            failed = True
            # The far side of a parabola, so that the line search tries a quarter of the step.
            slope = np.nan_to_num(walk.point.gradient @ (position - walk.point.position))
            return walk.point.loss + abs(slope), -3 * walk.point.gradient

    def accept(intermediate_result: Any) -> None:
        if np.array_equal(intermediate_result.x, latest.position) and walk.accept(latest):
            raise StopIteration

    coarsest = max(rounding(variable.dtype) for variable in walk.objective.variables)
    tolerance = max(1e-9, 10 * coarsest)
    while history.steps < steps and not history.message:
        before, failed = walk.point.loss, False
        options = {"maxiter": steps - history.steps, "ftol": tolerance, "maxcor": 20}
        result = scipy.optimize.minimize(
            evaluate,
            walk.point.position,
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(lowest, np.inf),
            callback=accept,
            options=options,
        )
        if history.message or result.status == 1:
            return
        if result.success and not failed:
            history.converged, history.message = True, "converged"
        elif before - walk.point.loss <= tolerance * max(abs(before), 1):
            # A fresh start found nothing either, so the cause is not a stale curvature estimate.
            history.converged = not failed
            history.message = STUCK if failed else "converged to rounding error"


def _descend(walk: _Walk, optimizer: Any, steps: int, until_level: bool = False) -> None:
    objective = walk.objective
    while walk.history.steps < steps:
        gradients = objective.unpack(walk.point.gradient)
        optimizer.apply_gradients(zip(gradients, objective.variables, strict=True))
        step = objective.position - walk.point.position
        for halvings in range(_MOST_HALVINGS):
            try:
                point = objective(walk.point.position + step / 2**halvings)
                break
            except NumericalFailure:
                walk.history.backoffs += 1
        else:
            walk.history.message = STUCK
            return
        if walk.accept(point):
            return
        if until_level and is_level(walk.history.loss):
            walk.history.converged, walk.history.message = True, "converged"
            return
