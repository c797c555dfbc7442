"""How much model, and how many steps, a table's size allows.

Costs are counted and never timed, so that the same table always gives the same model. The unit is
about a second on two cores.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..models.approximate import SiteModel
from ..sde import forms
from ..sde.terms import Decomposition
from ..training import History, fit

_PSEUDO_POINTS = (200, 150, 100, 75, 50, 40, 30, 20)
_MOST_STATIONS = 400
# For one step and for a whole fit. A fit with sites takes many short steps.
_STEP, _STEP_WITH_SITES, _FIT = 15.0, 3.0, 150.0
_WARM_UP_STEP, _WARM_UP_STEPS, _WARM_UP_TIMES = 0.8, 40, 50
_MOST_SITE_STEPS, _SITE_TOLERANCE = 50, 1e-2


class Size(NamedTuple):
    decomposition: Decomposition
    rows: int
    times: int
    places: int
    has_sites: bool

    def cost(self, pseudo_points: int) -> float:
        """Of one gradient. No pseudo-points means every place."""
        terms, count = self.decomposition.terms, pseudo_points or self.places
        copies = [count if term.space else 1 for term in terms]
        state = np.dot([forms.size(term.state_space()) for term in terms], copies)
        full = bool(pseudo_points) or self.has_sites
        site, rate = (sum(copies), 2e9) if full else (count, 1e10)
        steps = self.times if self.decomposition.space_columns else self.rows
        projection = self.rows * site**2 / 3e9 * (self.times * self.places > 4 * self.rows) * full
        return float(
            steps * state**2 * (1e-8 + site / rate) + projection + 1e-6 * self.rows * self.has_sites
        )

    def pseudo_points(self) -> int:
        """As many as can be afforded, or none if exact inference can be."""
        limit = _STEP_WITH_SITES if self.has_sites else _STEP
        if self.places <= _MOST_STATIONS and self.cost(0) <= limit:
            return 0
        count = next((x for x in _PSEUDO_POINTS if self.cost(x) <= limit / 2), _PSEUDO_POINTS[-1])
        return 0 if self.cost(0) <= self.cost(count) or self.places <= count else count


def steps(model: Any, cost: float) -> int:
    return int(np.clip(_FIT / max(cost, 1e-3), 40 if isinstance(model, SiteModel) else 12, 500))


def settle(model: Any) -> None:
    """Sites lag behind the parameters of a fit that was cut short."""
    if isinstance(model, SiteModel):
        model._settle(model._store().start(), _MOST_SITE_STEPS, _SITE_TOLERANCE)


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
