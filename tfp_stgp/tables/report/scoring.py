"""The scores of predictions for rows that a model has not seen."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data.cells import beside
from ..data.scaling import Scaling
from ..data.schema import Rows
from ..families.predictive import Predictive
from .baselines import predict_baselines

_HEADINGS = {"rmse": "RMSE", "mae": "MAE", "crps": "CRPS", "interval_score": "interval score"}


@dataclass(frozen=True, eq=False)
class Scores:
    """In the target's units, and over all the scored rows. Lower is better, but for `coverage`.

    :param rows: how many were scored.
    :param rmse: the root mean squared error.
    :param mae: the mean absolute error.
    :param nlpd: the mean negative log predictive density.
    :param level: of the intervals.
    :param coverage: the share of the values inside their intervals.
    :param baseline_rmse: that of the training rows' mean.
    :param predictions: the scored rows, with the columns of `predict`.
    :param crps: the mean continuous ranked probability score.
    :param interval_score: the intervals' mean width, plus a penalty for each miss.
    :param baselines: the same scores, with a row for each plain baseline.
    """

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
    """The scored rows, with any `fold`. If the model is calibrated, `rank` is uniform."""
    crps: float = math.nan
    """The continuous ranked probability score: the MAE's counterpart for a whole distribution."""
    interval_score: float = math.nan
    """The interval's width, plus 2 / (1 - level) times the distance of a value outside it."""
    baselines: pd.DataFrame | None = None
    """The `rmse`, `mae`, `crps` and `interval_score` of each plain prediction that applies."""

    def __repr__(self) -> str:
        figures = {
            "rows": f"{self.rows:,}",
            "NLPD": f"{self.nlpd:.4g}",
            f"{100 * self.level:g}% coverage": f"{self.coverage:.1%}",
        }
        own = pd.DataFrame({name: getattr(self, name) for name in _HEADINGS}, index=["model"])
        table = pd.concat([own, self.baselines]).rename(columns=_HEADINGS)
        lines = [f"{name:<17}{value}" for name, value in figures.items()]
        return "\n".join([*lines, "", table.to_string(float_format="{:.4g}".format, col_space=7)])


class Scored(NamedTuple):
    """One fold's rows, in the table's units."""

    rows: Rows
    results: pd.DataFrame  # the columns that `Scores.predictions` adds
    terms: pd.DataFrame  # of the scores that are means over the rows
    baselines: pd.DataFrame


def _interval_scores(low: Any, high: Any, y: np.ndarray, level: float) -> np.ndarray:
    return np.asarray(high - low + 2 / (1 - level) * np.abs(y - np.clip(y, low, high)))


def score_rows(
    predict: Callable[[Any], Predictive],
    scaling: Scaling,
    train: Rows,
    test: Rows,
    level: float,
    period: float | None,
) -> Scored:
    """Of a model that has seen `train`. `period` is for the seasonal mean."""
    observations = scaling.observations(test)
    predictive, y, spread = predict(observations.X), observations.target, scaling.spread
    results = predictive.results(scaling.centre, spread, level) | {"rank": predictive.rank(y)}
    low, high = predictive.quantile((1 - level) / 2), predictive.quantile((1 + level) / 2)
    terms = {
        "nlpd": np.log(spread) - predictive.log_density(y),
        "coverage": (low <= y) & (y <= high),
        "crps": spread * predictive.crps(y),
        "interval_score": spread * _interval_scores(low, high, y, level),
        "baseline_error": test.values - train.values.mean(),
    }
    baselines = predict_baselines(scaling, train, test, period)
    return Scored(test, pd.DataFrame(results), pd.DataFrame(terms), baselines)


def _point_scores(errors: np.ndarray) -> dict[str, float]:
    return {"rmse": float(np.sqrt(np.mean(errors**2))), "mae": float(np.mean(np.abs(errors)))}


def _baseline_scores(errors: np.ndarray, level: float) -> dict[str, float]:
    """A baseline has no spread, so it is lent that of its own errors, of either sign."""
    both, reach = np.sort(np.append(errors, -errors)), np.quantile(np.abs(errors), level)
    # The CRPS of a distribution on its own values is half the mean distance between two of them.
    crps = float(np.mean(both * (2 * np.arange(len(both)) + 1 - len(both))) / len(both))
    interval_score = float(_interval_scores(-reach, reach, errors, level).mean())
    return _point_scores(errors) | {"crps": crps, "interval_score": interval_score}


def pooled(folds: Sequence[Scored], scaling: Scaling, level: float) -> Scores:
    rows = Rows(*map(np.concatenate, zip(*(x.rows for x in folds), strict=True)))
    results, terms = pd.concat(x.results for x in folds), pd.concat(x.terms for x in folds)
    if len(folds) > 1:
        results["fold"] = np.repeat(np.arange(len(folds)), [len(x.results) for x in folds])
    plain = pd.concat(x.baselines for x in folds)
    plain = plain.apply(lambda x: x.where(x.notna(), plain["overall mean"].to_numpy()))
    baselines = {x: _baseline_scores(plain[x].to_numpy() - rows.values, level) for x in plain}
    means, added = terms.mean(skipna=False), {x: results[x].to_numpy() for x in results}
    return Scores(
        rows=len(rows.values),
        level=level,
        **_point_scores(added["mean"] - rows.values),
        **{x: float(means[x]) for x in ("nlpd", "coverage", "crps", "interval_score")},
        baseline_rmse=_point_scores(terms["baseline_error"].to_numpy())["rmse"],
        baselines=pd.DataFrame(baselines).T,
        predictions=beside(scaling.columns.frame(*rows), added),
    )
