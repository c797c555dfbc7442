"""The variogram of the data by direction, beside the one that the model expects.

For residuals r from the mean, the semivariance of a class of pairs is the average of
(r_i - r_j)² / 2 (Matheron, 1963). The model's is the expectation of that average: the same average
of (k_ii + k_jj) / 2 - k_ij + (noise_i + noise_j) / 2. So the two can be compared even if the kernel
is not stationary, or changes quickly with the direction.
"""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import tensorflow as tf
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from tfp_stgp.foundations.conversion import require_count
from tfp_stgp.foundations.wording import counted
from tfp_stgp.inference.neighbours.summands import Summand, prior_variances, split
from tfp_stgp.tables.fit.noisy_rows import NoisyRows, noisy_rows
from tfp_stgp.tables.fit.sites import time_ranks
from tfp_stgp.tables.fit.terms.shared_noise import SHARED_NOISE
from tfp_stgp.tables.model import TableModel
from tfp_stgp.tables.report.quantities import terms_of

from .axes import distance_label, given_or_new
from .pairs import Separations, cartesian, separations
from .targets import Target

_PAIRS_AT_ONCE = 200_000
_DEFAULT_REACH = 1 / 3  # of the diagonal of the box round the places
_COMPASS = {0: "N–S", 45: "NE–SW", 90: "E–W", 135: "NW–SE"}


def _pairs_of(target: Target, max_distance: float | None) -> tuple[Separations, float]:
    """Return pairs of the target's rows at one time, and the distance that none exceeds."""
    columns, inputs = target.columns, target.rows.inputs
    if not columns.space:
        raise ValueError("A variogram needs places. Give them as `space` in the fit.")
    places, degrees = inputs[:, columns.plane if columns.space[1:] else [1]], bool(columns.degrees)
    diagonal = float(np.linalg.norm(np.ptp(cartesian(places, degrees), axis=0)))
    reach = max_distance or _DEFAULT_REACH * diagonal
    pairs = separations(inputs[:, 0], places, degrees, reach or 1)
    if not len(pairs.first):
        raise ValueError(
            f"No two rows {'at one time ' * columns.has_time}at different places are within "
            f"{reach:.4g} of each other, so the data have no variogram. Give a larger "
            "`max_distance`, or draw the model's covariance alone with `kernel(model, 'space')`."
        )
    return pairs, reach


def _covariances(
    summands: Sequence[Summand], X: np.ndarray, i: np.ndarray, j: np.ndarray
) -> np.ndarray:
    """Return the kernel's covariance between the rows i and j of X, for each such pair."""
    covariances = np.zeros(len(i))
    for start in range(0, len(i), _PAIRS_AT_ONCE):
        some = slice(start, start + _PAIRS_AT_ONCE)
        first, second = tf.constant(X[i[some]]), tf.constant(X[j[some], None])
        for summand in summands:
            covariances[some] += np.ravel(summand.across(first, second))
    return covariances


def _values_and_noise(fitted: TableModel, rows: np.ndarray) -> NoisyRows:
    """Return some fitted rows as noisy values of f. Under a link, they are the working values."""
    observations = fitted.scaling.observations(fitted.rows)
    if not fitted.family.has_heavy_tails:
        return noisy_rows(fitted.model).take(time_ranks(observations.X)[rows])
    # Heavy tails may have no variance, so each row's noise is its own posterior mean square.
    X, values = observations.X[rows], observations.target[rows]
    mean, variance = map(np.ravel, fitted.latent.posterior.predict_f(X))
    return NoisyRows(X, values, (values - mean) ** 2 + variance)


def _semivariances(target: Target, pairs: Separations) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return each pair's semivariance in the data, the model and the noise, and its weight."""
    paired, index = np.unique(np.append(pairs.first, pairs.second), return_inverse=True)
    model, (i, j) = target.fitted.model, index.reshape(2, -1)
    X, values, noise = _values_and_noise(target.fitted, np.flatnonzero(target.is_own)[paired])
    residuals = values - np.ravel(model.mean_function(tf.cast(X, model.data[1].dtype)))
    summands = split(model.kernel, X.shape[1])[0]
    variances = prior_variances(summands, tf.constant(X)).numpy()
    # The part of the noise that several targets share is a term of the kernel.
    terms = terms_of(model.kernel)
    shared = [x for x in summands if terms[x.component].name == SHARED_NOISE]
    nuggets, sills = noise + prior_variances(shared, tf.constant(X)).numpy(), noise + variances
    semivariances = {
        "data": (residuals[i] - residuals[j]) ** 2 / 2,
        "model": (sills[i] + sills[j]) / 2 - _covariances(summands, X, i, j),
        "nugget": (nuggets[i] + nuggets[j]) / 2,
    }
    # A few very noisy rows would hide all the others. With equal noise, the weights are equal.
    weights = 1 / (noise + variances.mean())
    in_units = {name: target.scaling.spread**2 * x for name, x in semivariances.items()}
    return in_units, weights[i] * weights[j]


def variogram_table(
    target: Target, directions: int, azimuth: float, bins: int, max_distance: float | None
) -> pd.DataFrame:
    """Return a row for each class of direction and distance that holds a pair.

    The columns are `azimuth`, `pairs`, `distance`, and the semivariances `data`, `model`
    and `nugget`.
    """
    pairs, reach = _pairs_of(target, max_distance)
    width = 180 / directions
    direction = np.round((pairs.azimuth - azimuth) / width).astype(int) % directions
    classes = direction * bins + np.ceil(pairs.distance / reach * bins).astype(int) - 1
    values, weights = _semivariances(target, pairs)
    held = np.flatnonzero(counts := np.bincount(classes))
    means = {
        name: np.bincount(classes, weights * x)[held] / np.bincount(classes, weights)[held]
        for name, x in {"distance": pairs.distance, **values}.items()
    }
    azimuths = (azimuth + width * (held // bins)) % 180
    return pd.DataFrame({"azimuth": azimuths, "pairs": counts[held], **means})


def _draw_classes(ax: Axes, table: pd.DataFrame, by_direction: bool) -> None:
    """Draw a `variogram_table`, with the data as dots and the model as a line for each
    direction.
    """
    for index, (azimuth, classes) in enumerate(table.groupby("azimuth", sort=False)):
        colour = f"C{index}"
        name = f"{azimuth:.4g}°" + (f", {_COMPASS[azimuth]}" if azimuth in _COMPASS else "")
        nugget = np.average(classes["nugget"], weights=classes["pairs"])
        line = np.append(0, classes["distance"]), np.append(nugget, classes["model"])
        ax.plot(*line, color=colour, lw=1.3, label=name if by_direction else None)
        areas = 4 + 40 * classes["pairs"] / table["pairs"].max()
        ax.scatter(classes["distance"], classes["data"], areas, colour, alpha=0.8, linewidths=0)
    keys = [
        Line2D([], [], color="0.3", ls="", marker="o", ms=4, label="data"),
        Line2D([], [], color="0.3", lw=1.3, label="model"),
    ]
    handles = [*ax.get_legend_handles_labels()[0], *keys]
    ax.legend(handles=handles, ncols=3, fontsize="small", loc="upper left", columnspacing=1)
    ax.set_xlim(left=0)
    ax.set_ylim(0, 1.25 * table[["data", "model"]].max(axis=None) or 1)  # The legend needs room.


def variogram(
    model: Any,
    *,
    target: str | None = None,
    directions: int = 4,
    azimuth: float = 0.0,
    bins: int = 12,
    max_distance: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the data's variogram by direction as dots, and the model's as lines.

    Both are of the residuals from the model's mean function, among rows at one time, in the
    target's units or on the scale of the link. A dot's area shows how many pairs it holds, and the
    lines start at the nugget. A large table is thinned at random to about a million pairs.

    Of a hurdle it draws the size. Give the model's `presence` for the other part.

    :param model: a `TableModel`, or a Markov or Vecchia model with one output.
    :param target: the name of one of several targets. By default, the first.
    :param directions: how many equal sectors the pairs are divided into. 1 pools them all.
    :param azimuth: of the first sector's middle, in degrees clockwise from the north, or from the
        second axis.
    :param bins: how many equal classes of distance there are.
    :param max_distance: in the places' unit, or in kilometres for longitude and latitude. By
        default, it is a third of the diagonal of the box round the places.
    :param ax: Matplotlib axes to draw on. By default, new ones.
    :raises ValueError: if the model has no places, or no two near rows share a time.
    """
    require_count(directions, "directions", least=1)
    require_count(bins, "bins", least=1)
    if not (isinstance(azimuth, numbers.Real) and math.isfinite(azimuth)):
        raise ValueError(f"`azimuth` must be one number of degrees, but it is {azimuth!r}.")
    is_distance = isinstance(max_distance, numbers.Real) and 0 < float(max_distance) < math.inf
    if max_distance is not None and not is_distance:
        raise ValueError(f"`max_distance` must be a positive number, but it is {max_distance!r}.")
    chosen = Target.of(model, target).parts[-1]
    directions = directions if len(chosen.columns.space) > 1 else 1
    table = variogram_table(chosen, directions, azimuth, bins, max_distance)
    ax = given_or_new(ax)
    _draw_classes(ax, table, by_direction=directions > 1)
    ax.set_xlabel(distance_label(chosen.columns))
    ax.set_ylabel(f"semivariance of {chosen.label(latent=True, squared=True)}")
    ax.set_title(f"Variogram, from {counted(table['pairs'].sum(), 'pair')}", loc="left")
    return ax
