"""Choosing among exact inference, pseudo-points and neighbours, and building that model.

Costs are counted and never timed, so the same table gets the same method on every machine.
"""

from typing import Any, NamedTuple

import gpflow
import numpy as np

from .._conversion import require_count
from ..data.timeline import distinct_places
from ..models import MarkovGPR, MarkovSGPR, MarkovSVGP, MarkovVGP, VecchiaGPR, VecchiaVGP
from ..sde.terms import decompose
from ..solvers.cost import Workload
from ..spaces.pseudo_points import k_means
from .options import METHODS
from .scaling import Scaling

_PSEUDO_POINTS = (200, 150, 100, 75, 50, 40, 30, 20)
_MOST_STATIONS = 50  # With more, an exact sweep takes longer to compile than neighbours to run.
# Gaussian noise takes one sweep, for the posterior. Learned sites take a hundred.
_SECONDS, _SECONDS_WITH_SITES = 5.0, 1.0
_PSEUDO_POINT_SECONDS, _PSEUDO_POINT_SECONDS_WITH_SITES = 7.5, 1.5
_NEIGHBOURS = 30


class Request(NamedTuple):
    """The arguments of `fit_table` that bear on the method."""

    method: str
    pseudo_points: int | None
    neighbours: int | None

    def settled(self) -> "Request":
        """With the method that a count implies."""
        method, points, neighbours = self
        if method not in METHODS:
            raise ValueError(f"`method` must be one of {METHODS}, but it is {method!r}.")
        implied = {method} - {"auto"}
        if points is not None:
            require_count(points, "pseudo_points", least=0)
            implied.add("pseudo-points" if points else "exact")
        if neighbours is not None:
            require_count(neighbours, "neighbours", least=1)
            implied.add("neighbours")
        if len(implied) > 1:
            raise ValueError(
                "`method`, `pseudo_points` and `neighbours` ask for "
                f"{' and '.join(sorted(implied))} at once. Leave out those that you do not want."
            )
        return self._replace(method=implied.pop() if implied else "auto")


class Decision(NamedTuple):
    method: str
    size: int  # the count of pseudo-points or neighbours
    reason: str
    seconds: float = 0.0  # of a Markov solver's sweep

    def __str__(self) -> str:
        what = self.method if self.method == "exact" else f"{self.size} {self.method}"
        return f"{what}, {self.reason}"


def _affordable_points(exact: Workload) -> int:
    limit = _PSEUDO_POINT_SECONDS_WITH_SITES if exact.learned_sites else _PSEUDO_POINT_SECONDS
    cheap = (x for x in _PSEUDO_POINTS if exact._replace(pseudo_points=x).seconds() <= limit)
    return next(cheap, _PSEUDO_POINTS[-1])


def _automatic(exact: Workload, needs_markov: str) -> tuple[str, str]:
    limit = _SECONDS_WITH_SITES if exact.learned_sites else _SECONDS
    if exact.places == 1:
        return "exact", "since there is one place"
    if exact.places <= _MOST_STATIONS and exact.posterior_seconds() <= limit:
        return "exact", "since a sweep of the record is cheap"
    if not needs_markov:
        return "neighbours", "since an exact sweep would be slow"
    if exact.seconds() <= exact._replace(pseudo_points=_affordable_points(exact)).seconds():
        return "exact", f"since {needs_markov}"
    return "pseudo-points", f"since an exact sweep would be slow and {needs_markov}"


def decide(
    request: Request, kernel: Any, X: np.ndarray, has_sites: bool, needs_markov: str
) -> Decision:
    """:param needs_markov: why neighbours would not suit, if they would not."""
    method, reason = request.method, "as asked"
    if method != "neighbours":
        try:
            decomposition = decompose(kernel, X.shape[1])
        except (TypeError, ValueError, NotImplementedError):
            if method != "auto":
                raise
            return Decision("neighbours", _NEIGHBOURS, "since the kernel has no state-space form")
        places = len(distinct_places(X, decomposition.space_columns)[0])
        exact = Workload(decomposition, len(X), len(np.unique(X[:, 0])), places, has_sites)
    if method == "auto":
        method, reason = _automatic(exact, needs_markov)
    if method == "neighbours":
        return Decision(method, request.neighbours or _NEIGHBOURS, reason)
    count = 0 if method == "exact" else request.pseudo_points or _affordable_points(exact)
    if count >= places > 1 and request.method != "auto" and not request.pseudo_points:
        count = places - 1
    if count >= places:
        method, count, reason = "exact", 0, "since there are no more places than pseudo-points"
    return Decision(method, count, reason, exact._replace(pseudo_points=count).seconds())


def _pseudo_points(X: np.ndarray, kernel: Any, count: int, scaling: Scaling) -> Any:
    columns = decompose(kernel, X.shape[1]).space_columns
    places = distinct_places(X, columns)[0]
    spread = places[:, columns].std(0)
    if scaling.columns.degrees:
        on_globe = np.isin(columns, scaling.space[:3])
        spread[on_globe] = np.linalg.norm(spread[on_globe])
    points = gpflow.inducing_variables.InducingPoints(k_means(places, columns, count, spread))
    gpflow.set_trainable(points, False)  # Hundreds of coordinates would need many more steps.
    return points


def build(
    decision: Decision, data: Any, kernel: Any, scaling: Scaling, has_sites: bool, **given: Any
) -> Any:
    """`given` are the likelihood, mean function, rule, engine, and pseudo-points' power."""
    if has_sites or decision.method != "pseudo-points":
        del given["power"]
    if not has_sites:
        del given["inference"]
    if decision.method == "neighbours":
        if given.pop("engine") != "auto":
            raise ValueError("Neighbours use no `engine`. Leave it out, or give another `method`.")
        kind: Any = VecchiaVGP if has_sites else VecchiaGPR
        # The effects hold the long memory, so three times as many would add little but time.
        given |= {"neighbours": decision.size, "prediction_neighbours": 2 * decision.size}
    elif decision.method == "exact":
        kind = MarkovVGP if has_sites else MarkovGPR
    else:
        kind = MarkovSVGP if has_sites else MarkovSGPR
        given["inducing_variable"] = _pseudo_points(data[0], kernel, decision.size, scaling)
    return kind(data, kernel, **given)
