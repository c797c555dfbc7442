"""`tfp-stgp demo`: rebuild the equatorial Pacific from a few of its cells, and forecast it."""

from pathlib import Path
from typing import Any

import gpflow
import numpy as np
import scipy.spatial
from gpflow.kernels import Matern12, Matern32, Matern52
from matplotlib.figure import Figure

from .datasets.sea import CREDIT, SeaTemperatures, sea_temperatures
from .kernels import Separable
from .models import MarkovGPR
from .training import fit

_STATIONS = 60
_MISSING = 0.2
_FORECAST_MONTHS = 6
_MAPPED_MONTH = np.datetime64("2007-11")
_FORECAST_PLACE = (220.0, 0.0)
_Z95 = 1.96


def run(picture: Path) -> None:
    sea = sea_temperatures()
    X, Y = sea.as_rows()
    random, cells = np.random.default_rng(0), sea.celsius[0].size
    is_station = np.tile(random.permutation(cells) < _STATIONS, len(sea.months))
    past = X[:, 0] < len(sea.months) - _FORECAST_MONTHS
    train, test = is_station & past & (random.random(len(X)) > _MISSING), ~is_station & past
    print(CREDIT)
    print(
        f"Fitting {train.sum():,} monthly readings from {_STATIONS} of {cells:,} cells ...",
        flush=True,
    )

    broad = Separable(Matern32(2.0, 5.0), Matern52(1.0, [50.0, 8.0]))
    local = Separable(Matern12(0.1, 5.0), Matern32(1.0, [15.0, 2.0]))
    for term in (broad, local):
        gpflow.set_trainable(term.space.variance, False)  # The time factor already has one.
    climate = Matern52(2.0, [40.0, 4.0], active_dims=[1, 2])
    mean_function = gpflow.mean_functions.Constant(Y[train].mean())
    model = MarkovGPR(
        (X[train], Y[train]), climate + broad + local, mean_function, noise_variance=0.01
    )
    fit(model, max_steps=40)
    mean, variance = (x.numpy() for x in model.predict_y(X))

    latest = X.copy()
    latest[:, 0] = X[:, 0].clip(max=X[train, 0].max())
    errors, baseline = mean - Y, _nearest_reading(X[train], Y[train], latest) - Y
    covered = np.abs(errors) < _Z95 * np.sqrt(variance)
    print("\nheld out                 readings  RMSE, °C  95% coverage  baseline RMSE")
    for name, rows in (("the other cells", test), (f"the last {_FORECAST_MONTHS} months", ~past)):
        ours, theirs = (np.sqrt(np.mean(x[rows] ** 2)) for x in (errors, baseline))
        print(f"{name:<24}{rows.sum():9,}{ours:10.3f}{covered[rows].mean():14.1%}{theirs:15.3f}")
    print("The baseline is the latest reading from the nearest station.")
    print("The last months hold the sudden cooling of 2010, which the forecast underestimates.")
    grids = (x.reshape(sea.celsius.shape) for x in (mean, np.sqrt(variance)))
    _draw(sea, X[train], *grids).savefig(picture, dpi=110)
    print(f"\nSaved {picture}")


def _nearest_reading(X: np.ndarray, Y: np.ndarray, Xnew: np.ndarray) -> np.ndarray:
    months_far_apart = np.array([1e3, 1, 1])
    return Y[scipy.spatial.KDTree(X * months_far_apart).query(Xnew * months_far_apart)[1]]


def _draw(
    sea: SeaTemperatures, readings: np.ndarray, mean: np.ndarray, deviation: np.ndarray
) -> Figure:
    figure = Figure(figsize=(9, 8), layout="constrained")
    figure.supxlabel(CREDIT, fontsize=7, color="0.4")
    *maps, series = figure.subplots(3, 1, height_ratios=[1, 1, 1.3])
    month = int(np.flatnonzero(sea.months == _MAPPED_MONTH)[0])
    stations = readings[readings[:, 0] == month, 1:]
    panels = (
        (mean, "Predicted temperature", "RdYlBu_r"),
        (deviation, "Standard deviation", "viridis"),
    )
    for axes, (values, title, colours) in zip(maps, panels, strict=True):
        mesh = axes.pcolormesh(sea.longitude, sea.latitude, values[month], cmap=colours)
        figure.colorbar(mesh, label="°C", pad=0.01)
        axes.plot(*stations.T, "o", color="white", mec="black", ms=4)
        axes.plot(*_FORECAST_PLACE, "*", color="white", mec="black", ms=13)
        axes.set(xlabel="longitude, °E", ylabel="latitude, °N")
        axes.set_title(f"{title}, {_MAPPED_MONTH.item():%B %Y} (dots: stations that reported)")
    _draw_forecast(series, sea, mean, deviation)
    return figure


def _draw_forecast(
    axes: Any, sea: SeaTemperatures, mean: np.ndarray, deviation: np.ndarray
) -> None:
    column = np.abs(sea.longitude - _FORECAST_PLACE[0]).argmin()
    row = np.abs(sea.latitude - _FORECAST_PLACE[1]).argmin()
    centre, width = mean[:, row, column], _Z95 * deviation[:, row, column]
    axes.axvspan(sea.months[-_FORECAST_MONTHS - 1], sea.months[-1], color="0.92", label="forecast")
    axes.fill_between(
        sea.months, centre - width, centre + width, alpha=0.3, lw=0, label="95% interval"
    )
    axes.plot(sea.months, centre, label="prediction")
    axes.plot(sea.months, sea.celsius[:, row, column], "k.", label="held-out truth")
    axes.set(ylabel="temperature, °C", title="At the star, where there is no station")
    axes.legend(ncols=2, loc="upper left", fontsize=8)
