"""The pairs of rows that a variogram compares, with the distance and direction between them."""

from typing import NamedTuple

import numpy as np
import scipy.spatial

from tfp_stgp.tables.data.scaling import EARTH_KM

MOST_PAIRS = 1_000_000


class Separations(NamedTuple):
    """Pairs of rows. Each array has one entry for each pair."""

    first: np.ndarray  # the index of a row
    second: np.ndarray
    distance: np.ndarray
    azimuth: np.ndarray  # in degrees, clockwise from the north or from the second axis


def cartesian(places: np.ndarray, degrees: bool) -> np.ndarray:
    """Return places as Cartesian points. Longitude and latitude [N, 2] become kilometres [N, 3]."""
    if not degrees:
        return places
    east, north = np.radians(places).T
    directions = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
    return EARTH_KM * np.column_stack(directions)


def _near_pairs(times: np.ndarray, points: np.ndarray, reach: float) -> np.ndarray:
    """Return the pairs [P, 2] of rows at one time whose points are within `reach`.

    If there are more than about `MOST_PAIRS`, they are all the pairs of a random set of the rows.
    """
    # One more coordinate puts rows at different times out of each other's reach.
    points = np.column_stack([points, 2 * reach * np.unique(times, return_inverse=True)[1]])
    order = np.random.default_rng(0).permutation(len(points))
    count = int(np.sqrt(2 * MOST_PAIRS))
    while True:
        rows = order[:count]
        pairs = scipy.spatial.KDTree(points[rows]).query_pairs(reach, output_type="ndarray")
        if count >= len(points) or len(pairs) > MOST_PAIRS / 2:
            return rows[pairs]
        # The pairs grow as the square of the rows, and a handful of pairs is a poor guide.
        count = int(count * min(np.sqrt(MOST_PAIRS / (1 + len(pairs))), 8))


def _along_the_globe(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the great-circle distance [P] between pairs of points [P, 3], and its azimuth.

    The azimuth is in radians, and is taken half way along the arc.
    """
    chord, (x, y, z) = (second - first).T, (first + second).T
    east = (x * chord[1] - y * chord[0]) / np.sqrt(x**2 + y**2 + z**2).clip(1e-300)
    half_chord = np.linalg.norm(chord, axis=0) / (2 * EARTH_KM)
    # Both components carry the cosine of the latitude, which leaves their angle as it is.
    return 2 * EARTH_KM * np.arcsin(half_chord.clip(max=1)), np.arctan2(east, chord[2])


def separations(times: np.ndarray, places: np.ndarray, degrees: bool, reach: float) -> Separations:
    """Return pairs of rows at one time that are apart, but no further than `reach`.

    :param places: [N, 1] or [N, 2]. If they are in `degrees`, distances are in kilometres.
    """
    points = cartesian(places, degrees)
    first, second = _near_pairs(times, points, reach).T
    if degrees:
        distance, azimuth = _along_the_globe(points[first], points[second])
    else:
        lags = points[second] - points[first]
        distance = np.linalg.norm(lags, axis=1)
        azimuth = np.arctan2(lags[:, 0], lags[:, 1:].sum(1))
    kept = (distance > 0) & (distance <= reach)
    return Separations(first[kept], second[kept], distance[kept], np.degrees(azimuth[kept]))
