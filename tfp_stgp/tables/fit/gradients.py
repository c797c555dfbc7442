"""Training a table's model by gradients with `stgp.fit`, where Fisher scoring cannot do it.

That is so for the parts that `Choices.needs_gradients` lists, such as a kernel of the user's own,
and for learned sites at pseudo-points.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tfp_stgp.models import MarkovGPR, VecchiaGPR
from tfp_stgp.models.learned import SiteModel
from tfp_stgp.models.vecchia import VecchiaModel
from tfp_stgp.training import History, fit

from .mean import has_coefficients
from .settings import Settings
from .sites import settle_with_mean

_VECCHIA_STEPS, _LEAST_STEPS, _LEAST_STEPS_WITH_SITES, _MOST_STEPS = 100, 12, 40, 500


def _affordable_steps(model: Any, seconds: float, settings: Settings) -> int:
    """Return the default number of optimiser steps, if one evaluation costs that many seconds."""
    if isinstance(model, VecchiaModel):
        return _VECCHIA_STEPS
    least = _LEAST_STEPS_WITH_SITES if isinstance(model, SiteModel) else _LEAST_STEPS
    return int(np.clip(settings.gradient_seconds / max(seconds, 1e-3), least, _MOST_STEPS))


def train(
    model: Any,
    seconds: float,
    settings: Settings,
    max_steps: int | None = None,
    callbacks: Sequence[Any] = (),
    progress: bool = False,
) -> History:
    """Fit the model's parameters, and then its sites and its mean's coefficients.

    :param seconds: the estimated cost of one pass of the Kalman filter over the rows.
    """
    trained = model
    if (
        type(model) is MarkovGPR
        and seconds > settings.slow_step_seconds
        and has_coefficients(model)
    ):
        # This model shares the parameters, and estimates the same likelihood from neighbours.
        parts = {"mean_function": model.mean_function, "likelihood": model.likelihood}
        trained = VecchiaGPR(model.data, model.kernel, **parts)
    steps = _affordable_steps(trained, seconds, settings) if max_steps is None else max_steps
    history = fit(trained, max_steps=steps, callbacks=callbacks, progress=progress)
    settle_with_mean(model, settings, retune=True)
    return history
