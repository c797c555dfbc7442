"""Choosing among exact inference, pseudo-points and neighbours, and building that model."""

from typing import Any, NamedTuple

import gpflow
import numpy as np

from tfp_stgp.inference.data.timeline import distinct_places
from tfp_stgp.inference.engines.choices import DENSE
from tfp_stgp.inference.solvers.cost import Workload
from tfp_stgp.inference.spaces.pseudo_points import k_means
from tfp_stgp.models import MarkovGPR, MarkovSGPR, MarkovSVGP, MarkovVGP, VecchiaGPR, VecchiaVGP
from tfp_stgp.sde.terms import decompose

from ..data.observations import Observations
from ..data.scaling import Scaling
from .choices import Choices
from .terms.series import is_same_series


class Method(NamedTuple):
    """The method of inference for a table's model, and the reason that the summary gives for it."""

    name: str  # "exact", "pseudo-points" or "neighbours"
    size: int  # the count of pseudo-points or neighbours
    reason: str
    engine: str = "auto"
    seconds: float = 0.0  # the estimated cost of one pass of the Kalman filter

    def __str__(self) -> str:
        what = self.name if self.name == "exact" else f"{self.size} {self.name}"
        return f"{what}, {self.reason}"


def _allowance(seconds: float, choices: Choices) -> float:
    """Return the seconds allowed for one pass. Learned sites need many passes, so they get less."""
    return seconds * (choices.settings.site_sweeps_share if choices.has_sites else 1)


def _affordable_points(exact: Workload, choices: Choices) -> int:
    """Return the largest listed number of pseudo-points within the time allowed, or the least."""
    counts = choices.settings.pseudo_point_counts
    limit = _allowance(choices.settings.pseudo_point_seconds, choices)
    cheap = (x for x in counts if exact._replace(pseudo_points=x).seconds() <= limit)
    return next(cheap, counts[-1])


def _by_cost(exact: Workload, choices: Choices, separate: bool) -> tuple[str, str]:
    """Return the name of the method for a large table, and the reason."""
    settings = choices.settings
    if exact.places == 1:
        return "exact", "since that is fast for one series of any length"
    affordable = exact.posterior_seconds() <= _allowance(settings.exact_seconds, choices)
    if exact.places <= settings.most_exact_stations and affordable:
        return "exact", f"since there are few {'series' if separate else 'places'}"
    size = "so many series" if separate else "so many places"
    if exact.places <= settings.most_exact_stations:
        size = "so many rows"
    slow = f"since exact inference would be slow for {size}"
    if choices.engine == "auto":
        return "neighbours", slow
    if separate:  # No pseudo-point can stand for another series.
        return "exact", "since an engine is given"
    points = _affordable_points(exact, choices)
    if exact.seconds() <= exact._replace(pseudo_points=points).seconds():
        return "exact", "since an engine is given"
    return "pseudo-points", f"{slow}, and an engine is given"


def _is_small(choices: Choices, kernel: Any, rows: int) -> bool:
    """Return whether the dense solver takes this kernel, and is affordable."""
    fixed_sites = choices.family.is_transformed_gaussian and choices.inference is None
    factored_once = fixed_sites and not choices.needs_gradients
    settings = choices.settings
    most = settings.dense_rows if factored_once else settings.iterated_dense_rows
    takes_kernel = not isinstance(kernel, gpflow.kernels.MultioutputKernel)
    return rows <= most and choices.engine == "auto" and takes_kernel


def decide(choices: Choices, kernel: Any, observations: Observations) -> Method:
    """Return the method that the user asked for or, failing that, the one that the size needs."""
    X, name, reason = observations.X, choices.method, "as asked"
    neighbours = choices.neighbours or choices.settings.neighbours
    if name == "neighbours":
        return Method(name, neighbours, reason)
    if name != "pseudo-points" and (choices.engine == DENSE or _is_small(choices, kernel, len(X))):
        asked = name == "exact" or choices.engine == DENSE
        return Method("exact", 0, reason if asked else "since the table is small", DENSE)
    try:
        decomposition = decompose(kernel, X.shape[1])
    except (TypeError, ValueError, NotImplementedError):
        if name != "auto":
            raise
        return Method(
            "neighbours", neighbours, "since exact inference would be slow with this kernel"
        )
    places = len(distinct_places(X, decomposition.space_columns)[0])
    exact = Workload(decomposition, len(X), len(np.unique(X[:, 0])), places, choices.has_sites)
    if name == "auto":
        name, reason = _by_cost(exact, choices, any(map(is_same_series, kernel.submodules)))
    if name == "neighbours":
        return Method(name, neighbours, reason)
    count = 0 if name == "exact" else choices.pseudo_points or _affordable_points(exact, choices)
    if count >= places > 1 and choices.method != "auto" and not choices.pseudo_points:
        count = places - 1
    if count >= places:
        name, count, reason = "exact", 0, "since there are no more places than pseudo-points"
    seconds = exact._replace(pseudo_points=count).seconds()
    return Method(name, count, reason, choices.engine, seconds)


def _pseudo_points(X: np.ndarray, kernel: Any, count: int, scaling: Scaling) -> Any:
    """Return `count` fixed pseudo-points in space, at the k-means centres of the rows' places."""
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
    method: Method, choices: Choices, scaling: Scaling, data: Any, kernel: Any, **parts: Any
) -> Any:
    """Return the model of the data (X, Y). `parts` are its likelihood and mean function."""
    has_sites = choices.has_sites
    if has_sites:
        parts["inference"] = choices.inference
    if method.name == "neighbours":
        if choices.engine != "auto":
            raise ValueError("Neighbours use no `engine`. Leave it out, or give another `method`.")
        # The effects hold the long-range structure, so predicting from three times `size`
        # neighbours would cost time and gain little.
        parts |= {
            "neighbours": method.size,
            "prediction_neighbours": 2 * method.size,
            "cells": True,
        }
        return (VecchiaVGP if has_sites else VecchiaGPR)(data, kernel, **parts)
    parts["engine"] = method.engine
    if method.name == "exact":
        return (MarkovVGP if has_sites else MarkovGPR)(data, kernel, **parts)
    parts["inducing_variable"] = _pseudo_points(data[0], kernel, method.size, scaling)
    if has_sites:
        return MarkovSVGP(data, kernel, **parts)
    # The default kernel was fitted to the rows themselves. So the variance that the pseudo-points
    # miss must count as noise, which a power of 1 (FITC) does.
    return MarkovSGPR(data, kernel, power=1.0 if choices.kernel is None else 0.0, **parts)
