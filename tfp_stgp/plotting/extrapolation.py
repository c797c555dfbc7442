"""Tests of whether a map's cells lie beyond the places or covariates of the fitted rows."""

import numpy as np
import pandas as pd
import scipy.spatial

from tfp_stgp.tables.data.design import Design

from .pairs import cartesian

_MOST_PLACES = 20_000  # that are triangulated
_SHORTER_SIDES = 0.75  # the share of the triangles' sides that are shorter than the usual gap
_COVARIATE_MARGIN = 0.25  # as a share of the fitted range


def _usual_gap(plane: np.ndarray, points: np.ndarray) -> float:
    """Return the distance between neighbouring samples, from their Delaunay triangles.

    The distance to the nearest sample would not do: it is tiny within clusters and along tracks.

    :param plane: the places [N, 2] on the map.
    :param points: the same places, in the space in which distances are measured.
    """
    if len(points) < 4:
        return float(scipy.spatial.distance.pdist(points).max(initial=0))
    some = np.random.default_rng(0).permutation(len(points))[:_MOST_PLACES]
    # The option QJ jitters the places, so that those on one line have triangles too.
    triangles = scipy.spatial.Delaunay(plane[some] - plane.mean(0), qhull_options="QJ").simplices
    corners = points[some][triangles]
    sides = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)
    return float(np.quantile(sides, _SHORTER_SIDES))


def far_from_samples(samples: np.ndarray, cells: np.ndarray, degrees: bool) -> np.ndarray:
    """Return which cells [M, 2] are further from every sample [N, 2] than the usual gap."""
    samples = np.unique(samples, axis=0)
    points = cartesian(samples, degrees)
    gap, tree = _usual_gap(samples, points), scipy.spatial.KDTree(points)
    return np.isinf(tree.query(cartesian(cells, degrees), distance_upper_bound=gap)[0])


def beyond_covariates(design: Design, cells: pd.DataFrame) -> np.ndarray:
    """Return which cells have a covariate that is well outside the range of the fitted rows'."""
    beyond = np.zeros(len(cells), bool)
    for name in design.columns.covariates:
        fitted = design.inputs[:, design.columns.inputs.index(name)]
        margin = _COVARIATE_MARGIN * np.ptp(fitted)
        beyond |= ~cells[name].between(fitted.min() - margin, fitted.max() + margin).to_numpy()
    return beyond
