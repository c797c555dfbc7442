"""Choosing rows to hold out, and the scores of predictions for them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._conversion import as_generator
from ..data.timeline import distinct_places
from .options import HOLDOUTS
from .predictive import Predictive
from .rows import Columns, Rows, beside
from .scaling import Scaling


@dataclass(frozen=True, eq=False)
class Scores:
    """In the target's units."""

    rows: int
    rmse: float
    mae: float
    nlpd: float
    """The mean negative log predictive density."""
    level: float
    coverage: float
    """The share of values within their central interval of that level."""
    baseline_rmse: float
    """Of the mean of the rows that the model saw."""
    predictions: pd.DataFrame
    """The scored rows. `rank` is uniform from 0 to 1 if the model is calibrated."""

    def __repr__(self) -> str:
        figures = {
            "rows": f"{self.rows:,}",
            "RMSE": f"{self.rmse:.4g}",
            "RMSE of the mean": f"{self.baseline_rmse:.4g}",
            "MAE": f"{self.mae:.4g}",
            "NLPD": f"{self.nlpd:.4g}",
            f"{100 * self.level:g}% coverage": f"{self.coverage:.1%}",
        }
        return "\n".join(f"{name:<18}{value}" for name, value in figures.items())


def held_out(
    inputs: np.ndarray, columns: Columns, holdout: str, fraction: float, seed: int
) -> np.ndarray:
    if holdout not in HOLDOUTS:
        raise ValueError(f"`holdout` must be one of {HOLDOUTS}, but it is {holdout!r}.")
    if not 0 < fraction < 1:
        raise ValueError(f"`fraction` must be between 0 and 1, but it is {fraction!r}.")
    groups = np.arange(len(inputs))
    if holdout != "rows":
        told_by = [0] if holdout == "future" else range(1, 1 + len(columns.space))
        groups = distinct_places(inputs, told_by)[1]
    count = groups.max() + 1
    if count < 2:
        one = {"rows": "row", "stations": "place", "future": "time"}[holdout]
        raise ValueError(
            f"The data have one {one}, so none can be held out. Choose another holdout."
        )
    if holdout != "future":
        groups = as_generator(seed).permutation(count)[groups]
    return np.asarray(groups >= count - np.clip(round(fraction * count), 1, count - 1))


def score(
    predict: Callable[[Any], Predictive], scaling: Scaling, train: Rows, test: Rows, level: float
) -> Scores:
    """Of a model that has seen `train`."""
    X, Y = scaling.data(test)
    predictive, y = predict(X), Y[:, 0]
    results = predictive.results(scaling, level) | {"rank": predictive.rank(y)}
    errors = results["mean"] - test.values
    low, high = predictive.quantile((1 - level) / 2), predictive.quantile((1 + level) / 2)
    return Scores(
        rows=len(y),
        rmse=float(np.sqrt(np.mean(errors**2))),
        mae=float(np.mean(np.abs(errors))),
        nlpd=float(np.log(scaling.spread) - predictive.log_density(y).mean()),
        level=level,
        coverage=float(np.mean((low <= y) & (y <= high))),
        baseline_rmse=float(np.sqrt(np.mean((test.values - train.values.mean()) ** 2))),
        predictions=beside(scaling.columns.frame(*test), results),
    )
