"""GSTools on a map: ordinary kriging under a fitted variogram, with or without a direction.

A user would choose the model and the direction by eye. Here the direction is the one of six along
which the fitted ranges differ most, and the model is the one of three that fits its variogram best.
"""

import contextlib
import json
import sys

import gstools
import numpy as np
import scipy.spatial
from map_folds import score
from timing import Timing

MODELS = (gstools.Exponential, gstools.Spherical, gstools.Gaussian)
MOST_ROWS = 3000  # in a variogram, or in one system of equations
TILES, TILE_ROWS = 5, 600  # A larger map is kriged in tiles, each from the rows nearest to it.


def fitted_model(X: np.ndarray, y: np.ndarray, angle: float | None) -> gstools.CovModel:
    bins = np.linspace(0, np.linalg.norm(np.ptp(X, axis=0)) / 3, 16)  # as gstat's
    options = {"sampling_size": MOST_ROWS, "sampling_seed": 0, "return_counts": True}
    if angle is not None:
        options |= {"direction": gstools.rotated_main_axes(2, angle), "angles_tol": np.pi / 8}
    lags, variogram, counts = gstools.vario_estimate(X.T, y, bins, **options)
    counts = np.atleast_2d(counts).min(0)
    lags, variogram, counts = lags[counts > 0], variogram[..., counts > 0], counts[counts > 0]
    fits = []
    for kind in MODELS:
        model = kind(dim=2, angles=angle or 0.0)
        weights = np.sqrt(counts) / lags  # as gstat's, of which these are the roots
        with contextlib.suppress(RuntimeError):  # A model that does not converge is passed over.
            *_, fit = model.fit_variogram(lags, variogram, weights=weights, return_r2=True)
            fits.append((fit, model))
    if not fits and angle is not None:
        return fitted_model(X, y, None)
    return max(fits, key=lambda fit: fit[0])[1]


def krige(X: np.ndarray, y: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    angles = np.radians(np.arange(0, 90, 15)) if given["directional"] else [None]
    models = [fitted_model(X, y, angle) for angle in angles]
    model = max(models, key=lambda model: abs(np.log(model.anis[0])))

    def from_rows(rows: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # With `exact`, the variance is that of a new reading.
        kriging = gstools.krige.Ordinary(model, X[rows].T, y[rows], exact=True, pseudo_inv=False)
        return kriging(places.T, chunk_size=10_000)

    if len(X) <= MOST_ROWS:
        return from_rows(np.arange(len(X)), new)
    moments, side = np.empty([2, len(new)]), np.ptp(X, axis=0).max() / TILES
    tiles = np.unique((new - X.min(0)) // side, axis=0, return_inverse=True)[1].ravel()
    for tile in range(tiles.max() + 1):
        distances = scipy.spatial.KDTree(new[tiles == tile]).query(X)[0]
        moments[:, tiles == tile] = from_rows(np.argsort(distances)[:TILE_ROWS], new[tiles == tile])
    return moments[0], moments[1]


given = np.load(sys.argv[1])
scores = score(krige, given["X"], given["y"], given["folds"])
print(json.dumps({name: Timing(0, 0, value) for name, value in scores.items()}))
