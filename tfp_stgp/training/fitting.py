"""`stgp.fit`."""

import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import gpflow
import numpy as np
import scipy.optimize
from tqdm.auto import tqdm

from .._conversion import require_count
from ..linalg.factor import rounding
from .history import History
from .objective import NumericalFailure, Objective, Point

Callback = Callable[[int, float], bool | None]

_DEFAULT_STEPS = 1000
_MOST_HALVINGS = 20
_STUCK = "every further step fails numerically"


class _Run:
    """The last good point, and everyone who is told of a new one."""

    def __init__(
        self, objective: Objective, start: Point, callbacks: Sequence[Callback], bar: Any
    ) -> None:
        self.objective, self.point, self.callbacks, self.bar = objective, start, callbacks, bar
        self.history = History([start.loss])

    def accept(self, point: Point) -> bool:
        """Take a step, and say whether a callback asks to stop."""
        self.point = point
        self.history.loss.append(point.loss)
        self.bar.set_postfix_str(f"loss={point.loss:.6g}", refresh=False)
        self.bar.update()
        if any([callback(self.history.steps, point.loss) for callback in self.callbacks]):  # noqa: C419
            self.history.message = "a callback asked to stop"
        return bool(self.history.message)


def fit(
    model: Any,
    *,
    optimizer: Any = None,
    max_steps: int | None = None,
    batch_size: int | None = None,
    callbacks: Sequence[Callback] = (),
    progress: bool = True,
) -> History:
    """Minimise `model.training_loss` over the model's trainable variables.

    A trial step that fails numerically is shortened. However the fit ends, Ctrl-C included, the
    model is left at the last step that succeeded.

    :param optimizer: None for L-BFGS, or a Keras 3 or `tf_keras` optimiser.
    :param max_steps: 1,000 by default. L-BFGS stops sooner when it converges.
    :param batch_size: must be None, since these models' losses are not sums over rows.
    :param callbacks: called as `callback(step, loss)` after each step. True stops the fit.
    :param progress: whether to draw a progress bar on standard error.
    """
    steps = _DEFAULT_STEPS if max_steps is None else max_steps
    quasi_newton = optimizer is None or isinstance(optimizer, gpflow.optimizers.Scipy)
    _check_arguments(model, optimizer, quasi_newton, steps, batch_size, callbacks)
    if not model.trainable_variables:
        return History([float(model.training_loss())], True, "nothing is trainable")

    began, objective = time.perf_counter(), Objective(model)
    with tqdm(
        total=max_steps if quasi_newton else steps, desc="fit", unit="step", disable=not progress
    ) as bar:
        try:
            run = _Run(objective, objective(objective.position), callbacks, bar)
        except NumericalFailure as failure:
            raise ValueError(
                f"The fit cannot start from the model's current parameters. {failure}"
            ) from failure
        try:
            if quasi_newton:
                _lbfgs(run, steps)
            else:
                _descend(run, optimizer, steps)
        finally:
            objective.move_to(run.point.position)
    history = run.history
    history.message = history.message or "reached max_steps"
    history.seconds = time.perf_counter() - began
    if history.message == _STUCK:
        warnings.warn(
            f"The fit stopped after {history.steps} steps because {_STUCK}. The model holds the "
            "last good parameters. Rescale the data, or bound the parameter that is running away.",
            RuntimeWarning,
            stacklevel=2,
        )
    return history


def _check_arguments(
    model: Any, optimizer: Any, quasi_newton: bool, steps: Any, batch_size: Any, callbacks: Any
) -> None:
    if not isinstance(model, gpflow.models.InternalDataTrainingLossMixin):
        raise TypeError(
            f"`model` must hold its own data, as MarkovGPR does, but it is {type(model)}."
        )
    if not quasi_newton and (
        isinstance(optimizer, type) or not hasattr(optimizer, "apply_gradients")
    ):
        raise TypeError(
            "`optimizer` must be None, for L-BFGS, or a Keras optimiser such as "
            f"tf.keras.optimizers.Adam(0.05), but it is {optimizer!r}."
        )
    require_count(steps, "max_steps", least=0)
    if batch_size is not None:
        raise ValueError(
            f"{type(model).__name__} cannot train on minibatches, because its loss is not a sum "
            "over rows. Leave `batch_size` out: a full step is already linear in the data."
        )
    if not isinstance(callbacks, Sequence) or not all(map(callable, callbacks)):
        raise TypeError("`callbacks` must be a list of functions that take (step, loss).")


def _lbfgs(run: _Run, steps: int) -> None:
    history, latest = run.history, run.point
    failed = False

    def evaluate(position: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal latest, failed
        if np.array_equal(position, run.point.position):
            latest = run.point
            return latest.loss, latest.gradient
        try:
            latest = run.objective(position)
            return latest.loss, latest.gradient
        except NumericalFailure:
            history.backoffs += 1
            failed = True
            # The far side of a parabola, so that the line search tries a quarter of the step.
            slope = np.nan_to_num(run.point.gradient @ (position - run.point.position))
            return run.point.loss + abs(slope), -3 * run.point.gradient

    def accept(intermediate_result: Any) -> None:
        if np.array_equal(intermediate_result.x, latest.position) and run.accept(latest):
            raise StopIteration

    coarsest = max(rounding(variable.dtype) for variable in run.objective.variables)
    tolerance = max(1e-9, 10 * coarsest)
    while history.steps < steps and not history.message:
        before, failed = run.point.loss, False
        options = {"maxiter": steps - history.steps, "ftol": tolerance, "maxcor": 20}
        result = scipy.optimize.minimize(
            evaluate,
            run.point.position,
            jac=True,
            method="L-BFGS-B",
            callback=accept,
            options=options,
        )
        if history.message or result.status == 1:
            return
        if result.success and not failed:
            history.converged, history.message = True, "converged"
        elif before - run.point.loss <= tolerance * max(abs(before), 1):
            # A fresh start found nothing either, so the cause is not a stale curvature estimate.
            history.converged = not failed
            history.message = _STUCK if failed else "converged to rounding error"


def _descend(run: _Run, optimizer: Any, steps: int) -> None:
    objective = run.objective
    while run.history.steps < steps:
        gradients = objective.unpack(run.point.gradient)
        optimizer.apply_gradients(zip(gradients, objective.variables, strict=True))
        step = objective.position - run.point.position
        for halvings in range(_MOST_HALVINGS):
            try:
                point = objective(run.point.position + step / 2**halvings)
                break
            except NumericalFailure:
                run.history.backoffs += 1
        else:
            run.history.message = _STUCK
            return
        if run.accept(point):
            return
