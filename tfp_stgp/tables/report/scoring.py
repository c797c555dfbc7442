"""The scores of predictions for rows that a model has not seen.

The CRPS and the interval score are those of Gneiting and Raftery (2007). The MASE is that of
Hyndman and Koehler (2006).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tfp_stgp.foundations.wording import counted

from ..data.cells import beside
from ..data.design import Design
from ..data.scaling import Scaling
from ..data.schema import TARGET, Rows, Schema
from ..families.censored import Outcomes
from ..families.predictive import Predictive
from .baselines import predict_baselines

_HEADINGS = {
    "rmse": "RMSE",
    "mae": "MAE",
    "mase": "MASE",
    "crps": "CRPS",
    "interval_score": "interval score",
}
_NAIVE = ("persistence", "seasonal naive")


@dataclass(frozen=True, eq=False)
class Scores:
    """The scores of a model over all the scored rows, in the target's units.

    Lower is better, except for `coverage`, which should be near `level`.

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
    :param mase: the mean absolute scaled error.
    :param unscaled_rows: how many rows the MASE leaves out.
    :param by_horizon: the scores at each number of steps ahead.
    :param by_series: the scores of each series.
    :param by_target: the scores of each of several targets.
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
    """The RMSE of the mean of the rows that the model saw, or of each separate series' own."""
    predictions: pd.DataFrame
    """The scored rows, with any `fold`. If the model is calibrated, `rank` is uniform."""
    crps: float = math.nan
    """The continuous ranked probability score: the MAE's counterpart for a whole distribution."""
    interval_score: float = math.nan
    """The interval's width, plus 2 / (1 - level) times the distance of a value outside it."""
    baselines: pd.DataFrame | None = None
    """The `rmse`, `mae`, `mase`, `crps` and `interval_score` of each plain prediction."""
    mase: float = math.nan
    """The mean of each absolute error over its series' mean absolute change in the fitted rows.

    The change is over a period if the model has one, and otherwise from one row to the next.
    """
    unscaled_rows: int = 0
    """How many rows the MASE leaves out, as their series or place was never seen to change."""
    by_horizon: pd.DataFrame | None = None
    """If the rows are forecasts, their scores by the number of steps after the origin.

    The columns are `rows`, `rmse`, `mae`, `mase`, `crps` and `coverage`, and then such as
    `persistence mase` and `seasonal naive mae`.
    """
    by_series: pd.DataFrame | None = None
    """If the table has `series`, the same scores of each, indexed by its name."""
    by_target: pd.DataFrame | None = None
    """If there are several targets, the same scores of each. The overall ones mix their units."""

    def __repr__(self) -> str:
        figures = {
            "rows": f"{self.rows:,}",
            "NLPD": f"{self.nlpd:.4g}",
            f"{100 * self.level:g}% coverage": f"{self.coverage:.1%}",
        }
        if 0 < self.unscaled_rows < self.rows:
            figures["MASE leaves out"] = (
                f"{counted(self.unscaled_rows, 'row')}, with no past change"
            )
        own = pd.DataFrame({name: getattr(self, name) for name in _HEADINGS}, index=["model"])
        table = pd.concat([own, self.baselines]).dropna(axis=1, how="all").rename(columns=_HEADINGS)
        lines = [f"{name:<17}{value}" for name, value in figures.items()]
        if self.by_target is not None:
            table = self.by_target.rename(columns=_HEADINGS).dropna(axis=1, how="all")
        return "\n".join([*lines, "", table.to_string(float_format="{:.4g}".format, col_space=7)])


class Scored(NamedTuple):
    """The predictions and the score of each row in one fold, in the table's units."""

    rows: Rows
    results: pd.DataFrame  # the columns that `Scores.predictions` adds
    terms: pd.DataFrame  # each row's term in the scores that are means over the rows
    baselines: pd.DataFrame


def _errors(predicted: Any, y: np.ndarray, side: Any) -> Any:
    """Return predicted - y. Where y is a limit, a prediction on its censored side has no error."""
    return np.where(side * (predicted - y) > 0, 0.0, predicted - y)


def _interval_scores(low: Any, high: Any, y: np.ndarray, level: float, side: Any = 0) -> np.ndarray:
    """Return each interval's width, plus 2 / (1 - level) times the distance of y outside it."""
    misses = np.abs(_errors(np.clip(y, low, high), y, side))
    return np.asarray(high - low + 2 / (1 - level) * misses)


def _own_means(columns: Schema, train: Rows, test: Rows) -> np.ndarray:
    """Return the mean reading of each test row's target, in its separate series if that has any."""
    known, wanted = (
        pd.DataFrame({"target": columns.target_codes(x), "series": columns.separate_codes(x)})
        for x in (train.inputs, test.inputs)
    )
    own, overall = (
        wanted.join(known.assign(mean=train.values).groupby(keys)["mean"].mean(), on=keys)["mean"]
        for keys in (["target", "series"], ["target"])
    )
    return np.asarray(own.fillna(overall))


def score_rows(
    predict: Callable[[Any], Predictive],
    scaling: Scaling,
    train: Rows,
    test: Rows,
    level: float,
    periods: Sequence[float],
) -> Scored:
    """Return the scores of each `test` row, under a model that has seen the rows `train`.

    :param predict: gives the model's predictive distribution at rows X.
    :param periods: of the model's seasons, in the unit of X, for the seasonal baselines.
    """
    observations = scaling.observations(test)
    predictive, y = predict(observations.X), observations.target
    centre, spread = scaling.target_scale(test.inputs)
    outcomes = Outcomes(predictive, observations)
    results = predictive.results(centre, spread, level) | {"rank": outcomes.rank()}
    low, high = predictive.quantile((1 - level) / 2), predictive.quantile((1 + level) / 2)
    terms = {
        "nlpd": -outcomes.log_density(spread),
        "coverage": outcomes.coverage(low, high, level),
        "crps": spread * outcomes.crps(),
        "interval_score": spread * _interval_scores(low, high, y, level, test.side),
    }
    design = Design(scaling.columns, train.inputs)
    baselines, terms["naive_error"] = predict_baselines(scaling, train, test, periods)
    terms["baseline_error"] = _errors(
        _own_means(scaling.columns, train, test), test.values, test.side
    )
    origins, times = design.last_times(test.inputs), test.inputs[:, 0]
    ahead = np.maximum(design.steps_between(origins, times), 1)
    terms["horizon"] = np.where(times > origins, ahead, np.nan)
    return Scored(test, pd.DataFrame(results), pd.DataFrame(terms), baselines)


def _point_scores(errors: np.ndarray, naive_errors: np.ndarray) -> dict[str, float]:
    """Return the RMSE, MAE and MASE of some errors [N]. The MASE skips divisors that are NaN."""
    return {
        "rmse": float(np.sqrt(np.mean(errors**2))),
        "mae": float(np.mean(np.abs(errors))),
        "mase": float(pd.Series(np.abs(errors) / naive_errors).mean()),
    }


def _empirical_scores(errors: np.ndarray, sizes: np.ndarray, level: float) -> dict[str, float]:
    """Return the CRPS and interval score of a baseline, which has no spread of its own.

    Its predictive distribution is taken to be that of its own errors [N], with either sign, scaled
    to each row's size.
    """
    scaled = errors / sizes
    both = np.sort(np.append(scaled, -scaled))
    sums = np.append(0, np.cumsum(both))

    def mean_distances(x: np.ndarray) -> np.ndarray:
        below = np.searchsorted(both, x)
        return np.asarray((x * (2 * below - len(both)) + sums[-1] - 2 * sums[below]) / len(both))

    crps = sizes * (mean_distances(scaled) - mean_distances(both).mean() / 2)
    reach = sizes * np.quantile(np.abs(scaled), level)
    interval_scores = _interval_scores(-reach, reach, errors, level)
    return {"crps": float(crps.mean()), "interval_score": float(interval_scores.mean())}


def _scores_by(
    keys: Any, errors: pd.DataFrame, terms: pd.DataFrame, baselines: Any = _NAIVE
) -> pd.DataFrame:
    """Return the scores of each group of rows, from the errors of the model and the baselines."""
    own = errors["model"].abs()
    each = {"rmse": own**2, "mae": own, "mase": own / terms["naive_error"]}
    each |= {name: terms[name] for name in ("crps", "coverage")}
    for name in filter(errors.columns.__contains__, baselines):
        each[f"{name} mae"] = errors[name].abs()
        each[f"{name} mase"] = errors[name].abs() / terms["naive_error"]
    groups = pd.DataFrame(each).groupby(keys, observed=True, dropna=False)
    scores = groups.mean().assign(rmse=lambda x: np.sqrt(x["rmse"]))
    scores.insert(0, "rows", groups.size().to_numpy())
    return scores


def pooled_scores(folds: Sequence[Scored], scaling: Scaling, level: float) -> Scores:
    """Return the scores of all the folds' rows together."""
    columns = scaling.columns
    rows = Rows.joined([x.rows for x in folds])
    results = pd.concat([x.results for x in folds], ignore_index=True)
    terms = pd.concat([x.terms for x in folds], ignore_index=True)
    plain = pd.concat([x.baselines for x in folds], ignore_index=True)
    plain = plain.apply(lambda x: x.fillna(plain["overall mean"]))
    errors = plain.assign(model=results["mean"]).apply(_errors, args=(rows.values, rows.side))
    frame, by_horizon, by_series = columns.frame(*rows), None, None
    if len(folds) > 1:
        results["fold"] = np.repeat(np.arange(len(folds)), [len(x.results) for x in folds])
    if terms["horizon"].notna().all():
        by_horizon = _scores_by(terms["horizon"].astype(int), errors, terms)
    if names := [frame[name] for name in columns.series if name in frame]:
        by_series = _scores_by(names, errors, terms)
    naive_errors = terms["naive_error"].to_numpy()
    sizes = np.ones(len(errors))
    if columns.has_separate_series and terms["naive_error"].notna().any():
        sizes = np.nan_to_num(naive_errors, nan=terms["naive_error"].median())
    baselines = {
        name: _point_scores(errors[name].to_numpy(), naive_errors)
        | _empirical_scores(errors[name].to_numpy(), sizes, level)
        for name in plain
    }
    means = terms.mean(skipna=False)
    return Scores(
        rows=len(rows.values),
        level=level,
        **_point_scores(errors["model"].to_numpy(), naive_errors),
        **{x: float(means[x]) for x in ("nlpd", "coverage", "crps", "interval_score")},
        baseline_rmse=float(np.sqrt(np.mean(terms["baseline_error"] ** 2))),
        baselines=pd.DataFrame(baselines).T,
        predictions=beside(frame, {x: results[x].to_numpy() for x in results}),
        unscaled_rows=int(np.isnan(naive_errors).sum()),
        by_horizon=by_horizon,
        by_series=by_series,
        by_target=_scores_by(frame[TARGET], errors, terms, plain.columns)
        if columns.targets
        else None,
    )
