"""Training a table's model with `stgp.fit`, in as many steps as the cost of one allows."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..models import MarkovGPR, VecchiaGPR
from ..models.learned import SiteModel
from ..models.vecchia import VecchiaModel
from ..training import History, fit
from .first_sites import change_rows
from .noisy_rows import estimate_mean, has_coefficients

_FIT = 150.0  # seconds, as `Workload` counts them
_DEAR_STEP = 0.5  # Above this, sampled conditionals give the parameters sooner than sweeps do.
_WARM_UP_STEP, _WARM_UP_STEPS, _WARM_UP_TIMES = 0.8, 40, 50
_MOST_SITE_STEPS, _SITE_TOLERANCE = 50, 1e-2
_NEWTON_STEPS = 2


def _steps(model: Any, cost: float) -> int:
    if isinstance(model, VecchiaModel):
        return 100
    return int(np.clip(_FIT / max(cost, 1e-3), 40 if isinstance(model, SiteModel) else 12, 500))


def settle(model: Any) -> None:
    if isinstance(model, SiteModel):
        model.settle_sites(_MOST_SITE_STEPS, _SITE_TOLERANCE)


def settle_with_mean(model: Any, retune: bool = False) -> None:
    """The sites and the mean's coefficients, at the kernel's present parameters."""
    settle(model)
    for _ in range(_NEWTON_STEPS if isinstance(model, SiteModel) else 1):
        estimate_mean(model, retune)
        settle(model)


def _warm_up(model: Any, cost: float, steps: int, progress: bool) -> None:
    """Most of the way to the optimum can be walked on the last stretch of a long record."""
    X, Y = (x.numpy() for x in model.data)
    times = np.unique(X[:, 0])
    kept = max(int(len(times) * _WARM_UP_STEP / max(cost, 1e-9)), _WARM_UP_TIMES)
    if 3 * kept < len(times):
        late = X[:, 0] >= times[-kept]
        change_rows(model, (X[late], Y[late]), np.flatnonzero(late))
        fit(model, max_steps=min(_WARM_UP_STEPS, 3 * steps), progress=progress)
        change_rows(model, (X, Y), np.where(late, np.cumsum(late) - 1, -1))


def train(
    model: Any, cost: float, max_steps: int | None, progress: bool, callbacks: Sequence[Any]
) -> History:
    """:param cost: the seconds of a Markov model's step."""
    steps = _steps(model, cost) if max_steps is None else max_steps
    if steps and type(model) is MarkovGPR and cost > _DEAR_STEP and has_coefficients(model):
        parts = {"mean_function": model.mean_function, "likelihood": model.likelihood}
        twin = VecchiaGPR(model.data, model.kernel, **parts)  # It shares their parameters.
        history = fit(twin, max_steps=max_steps, progress=progress)
        if not callbacks:  # Those are to see the model itself.
            return history
    elif steps:
        _warm_up(model, cost, steps, progress)
    history = fit(model, max_steps=steps, callbacks=callbacks, progress=progress)
    if not history.converged:
        settle(model)  # Sites lag behind the parameters of a fit that was cut short.
    return history
