"""How much model, and how many steps, a table's size allows at the costs of a `Workload`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..models.learned import SiteModel
from ..solvers.cost import Workload
from ..training import History, fit

_PSEUDO_POINTS = (200, 150, 100, 75, 50, 40, 30, 20)
_MOST_STATIONS = 400
# For one step and for a whole fit. A fit with sites takes many short steps.
_STEP, _STEP_WITH_SITES, _FIT = 15.0, 3.0, 150.0
_WARM_UP_STEP, _WARM_UP_STEPS, _WARM_UP_TIMES = 0.8, 40, 50
_MOST_SITE_STEPS, _SITE_TOLERANCE = 50, 1e-2


def pseudo_points(exact: Workload) -> int:
    """As many as can be afforded, or none if exact inference can be."""

    def seconds(count: int) -> float:
        return exact._replace(pseudo_points=count).seconds()

    limit = _STEP_WITH_SITES if exact.learned_sites else _STEP
    if exact.places <= _MOST_STATIONS and exact.seconds() <= limit:
        return 0
    count = next((x for x in _PSEUDO_POINTS if seconds(x) <= limit / 2), _PSEUDO_POINTS[-1])
    return 0 if exact.seconds() <= seconds(count) or exact.places <= count else count


def steps(model: Any, cost: float) -> int:
    return int(np.clip(_FIT / max(cost, 1e-3), 40 if isinstance(model, SiteModel) else 12, 500))


def settle(model: Any) -> None:
    """Sites lag behind the parameters of a fit that was cut short."""
    if isinstance(model, SiteModel):
        model.settle_sites(_MOST_SITE_STEPS, _SITE_TOLERANCE)


def train(
    model: Any, cost: float, max_steps: int | None, progress: bool, callbacks: Sequence[Any]
) -> History:
    """Most of the way to the optimum can be walked on the last stretch of a long record."""
    count = steps(model, cost) if max_steps is None else max_steps
    X, Y = (x.numpy() for x in model.data)
    times = np.unique(X[:, 0])
    kept = max(int(len(times) * _WARM_UP_STEP / cost), _WARM_UP_TIMES)
    if count and 3 * kept < len(times):
        late = X[:, 0] >= times[-kept]
        model.data = X[late], Y[late]
        fit(model, max_steps=min(_WARM_UP_STEPS, 3 * count), progress=progress)
        model.data = X, Y
    history = fit(model, max_steps=count, callbacks=callbacks, progress=progress)
    if not history.converged:
        settle(model)
    return history
