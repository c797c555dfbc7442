"""Placing spatial pseudo-points, and matching them to the terms of a kernel."""

import numbers
import warnings
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.cluster.vq
import tensorflow as tf
from gpflow import Parameter
from gpflow.inducing_variables import InducingPoints, InducingVariables

from tfp_stgp.foundations.conversion import as_array, require_finite
from tfp_stgp.sde.terms import Decomposition

from ..data.timeline import distinct_places

_MOST_PLACES_CLUSTERED = 20_000

PseudoPoints: TypeAlias = InducingPoints | Sequence[InducingPoints | None]


def k_means(
    X: np.ndarray, columns: list[int], count: int, spread: np.ndarray | None = None
) -> np.ndarray:
    """Return the k-means centres [count, D - 1] of the distinct places in X [N, D].

    If there are no more than `count` places, return the places themselves.

    :param columns: the columns of X that are clustered. The others get their means.
    :param spread: the unit of each of those columns. By default it is the standard deviation.
    """
    places = distinct_places(X, columns)[0]
    if count >= len(places):
        return places[:, 1:]
    random = np.random.default_rng(0)
    places = random.permutation(places)[: max(_MOST_PLACES_CLUSTERED, count)]
    # In standard units, so that metres of height do not drown degrees of latitude.
    centre = places[:, columns].mean(0)
    spread = places[:, columns].std(0) if spread is None else spread
    spread = np.where(spread > 0, spread, 1)
    with warnings.catch_warnings():
        # An empty cluster keeps its last centre.
        warnings.filterwarnings("ignore", "One of the clusters is empty")
        scaled = (places[:, columns] - centre) / spread
        means = scipy.cluster.vq.kmeans2(scaled, count, iter=20, minit="++", seed=random)[0]
    centres = np.tile(places.mean(0), (count, 1))
    centres[:, columns] = centre + spread * means
    return centres[:, 1:]


def _component_columns(decomposition: Decomposition) -> list[list[int]]:
    """Return the spatial columns of X that each summand of the kernel reads."""
    return [
        sorted(
            {c for term in decomposition.terms if term.component == component for c in term.columns}
        )
        for component in range(decomposition.components)
    ]


def _is_per_term(value: Any) -> bool:
    """Return whether a value lists an entry for each term, and is not a list of coordinates."""
    return isinstance(value, list | tuple) and not any(np.ndim(entry) == 1 for entry in value)


def prepare(value: Any, X: np.ndarray, decomposition: Decomposition) -> PseudoPoints:
    """Turn the user's `inducing_variable` into pseudo-points.

    The result is one set for all the terms, or a list with a set for each summand of the kernel. A
    summand over time alone gets None.
    """
    if X.shape[1] == 1 or (decomposition.loaded and not decomposition.space_columns):
        raise ValueError(
            "The inputs are times alone, so there is no space to put pseudo-points in. "
            "Use MarkovGPR or MarkovVGP, which need none and are linear in time."
        )
    if not decomposition.space_columns:
        return [None] * decomposition.components
    if not _is_per_term(value):
        return _points(value, X, decomposition.space_columns)
    columns = _component_columns(decomposition)
    spatial = sum(map(bool, columns))
    if len(value) not in (len(columns), spatial):
        raise ValueError(
            f"`inducing_variable` lists {len(value)} entries, but the kernel has {len(columns)} "
            f"term(s), {spatial} of them over space. Give one per term, or a single one for all."
        )
    if len(value) > spatial:
        value = [entry for entry, read in zip(value, columns, strict=True) if read]
    entries = iter(value)
    return [_points(next(entries), X, read) if read else None for read in columns]


def for_each(value: Any, X: np.ndarray, count: int) -> PseudoPoints:
    """Do what `prepare` does, for `count` kernels that each read every column after time."""
    columns = list(range(1, X.shape[1]))
    if not _is_per_term(value):
        return _points(value, X, columns)
    if len(value) != count:
        raise ValueError(
            f"`inducing_variable` lists {len(value)} entries for {count} kernel(s). Give one for "
            "each, or a single one for all."
        )
    return [_points(entry, X, columns) for entry in value]


def _points(value: Any, X: np.ndarray, columns: list[int]) -> InducingPoints:
    """Return one set of pseudo-points, from a count, an array of places or `InducingPoints`."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) > 0:
        return InducingPoints(k_means(X, columns, int(value)))
    given = type(value) is InducingPoints
    if value is None or np.isscalar(value) or (isinstance(value, InducingVariables) and not given):
        raise ValueError(
            "`inducing_variable` must be a positive whole number, an [M, D - 1] array of places, "
            f"InducingPoints, or a list with one of those per term, but it is {value!r}."
        )
    Z = as_array(value.Z if given else value, "`inducing_variable`")
    if Z.ndim != 2 or Z.shape[1] != X.shape[1] - 1 or not len(Z):
        raise ValueError(
            f"Pseudo-points are places: they need shape [M, {X.shape[1] - 1}], with the columns "
            f"of X after time, but `inducing_variable` has shape {Z.shape}."
        )
    require_finite(Z, "inducing_variable")
    return (
        value
        if given
        else InducingPoints(value if isinstance(value, tf.Variable | Parameter) else Z)
    )


def points_of(pseudo_points: PseudoPoints, component: int) -> tf.Tensor | None:
    """Return the pseudo-points of one summand of the kernel as rows of X, with a time of zero."""
    points = pseudo_points[component] if isinstance(pseudo_points, Sequence) else pseudo_points
    return None if points is None else tf.pad(tf.convert_to_tensor(points.Z), [(0, 0), (1, 0)])
