"""Fitting a model whose sites are learned along with its parameters."""

from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

from ..linalg.factor import rounding
from ..models.approximate import SiteModel
from .alternation import Alternation
from .objective import cause_of
from .rprop import Rprop
from .run import CANNOT_START, STUCK, Run

# The gradient means little until the sites are within this many standard deviations of settling.
_WARM, _MOST_WARM_UPS = 0.3, 20
# The parameters have converged when the loss stays within this many nats, or this share of itself.
_WINDOW, _NATS, _SHARE = 12, 2e-3, 1e-6
_SETTLED = 1e-7
_MOST_RETRIES = 8


def alternate(run: Run, model: SiteModel, optimizer: Any, steps: int) -> None:
    history, variables = run.history, model.trainable_variables
    if variables and hasattr(optimizer, "build") and not getattr(optimizer, "built", False):
        optimizer.build(list(variables))  # Its variables cannot be made inside the step's branch.
    alternation = Alternation(model, optimizer or Rprop(model))
    compiled = tf.function(alternation.step, autograph=False)
    coarsest = rounding(tf.as_dtype(gpflow.default_float()))

    def step(reach: float) -> tuple[float, float]:
        """The loss and the sites' change, or NaN for both."""
        for _ in range(_MOST_RETRIES if reach else 1):
            try:
                outcome = compiled(tf.constant(reach))
            except tf.errors.InvalidArgumentError as error:
                alternation.undo()
                if not history.loss:
                    raise ValueError(f"{CANNOT_START} {cause_of(error)}") from error
                history.backoffs, reach = history.backoffs + 1, reach / 8
                continue
            history.backoffs += int(outcome.shrunk)
            if not outcome.stuck:
                return float(outcome.loss), float(outcome.change)
            break
        return np.nan, np.nan

    loss, change = step(0.0)
    if np.isnan(loss):
        raise ValueError(
            f"{CANNOT_START} The loss or its gradient is not finite even under the prior. Check the "
            "mean function, and lower the kernel's variance if the link is exponential."
        )
    run.begin(loss)
    for _ in range(_MOST_WARM_UPS if steps and variables else 0):
        if not change > _WARM:
            break
        change = step(0.0)[1]

    learning, changes = bool(variables), []
    while history.steps < steps:
        loss, change = step(float(learning))
        if np.isnan(loss):
            history.message = STUCK
            return
        if run.accept(loss):
            return
        recent = history.loss[1:][-_WINDOW:]
        level = len(recent) == _WINDOW and np.ptp(recent) < max(
            _NATS, max(_SHARE, 30 * coarsest) * abs(loss)
        )
        if learning:
            learning = not level
            continue
        changes.append(change)
        # Rounding, or a site that has to stay clipped, may keep the change from vanishing.
        stalled = level and len(changes) > _WINDOW and change > 0.9 * changes[-_WINDOW]
        if change < max(_SETTLED, 1000 * coarsest) or stalled:
            history.converged, history.message = True, "converged"
            return
