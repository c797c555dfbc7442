"""`fit_table` as a scikit-learn regressor."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tfp_stgp.files.reading.header import folded
from tfp_stgp.files.reading.options import listed
from tfp_stgp.foundations.extras import library_of_extra
from tfp_stgp.foundations.wording import counted

from .api import fit_table

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils import validation
except ImportError:  # The class must still exist, or `from tfp_stgp.tables import *` would fail.
    BaseEstimator, RegressorMixin = type("BaseEstimator", (), {}), type("RegressorMixin", (), {})

_READING_OPTIONS = (
    *("missing", "date_order", "time_format", "timezone", "decimal", "stations", "weeks"),
)
_ROLES = (
    "time",
    "space",
    "series",
    "covariates",
    "smooth",
    "exposure",
    "trials",
    "noise",
    "censored",
)


def _as_frame(values: Any, name: str, may_be_vector: bool = False) -> pd.DataFrame:
    """Return X or y as a DataFrame. The columns of an array are named x1, x2 and so on."""
    if hasattr(values, "to_pandas"):  # Polars and Arrow have it.
        values = values.to_pandas()
    if isinstance(values, pd.DataFrame):
        return values
    if may_be_vector and isinstance(values, pd.Series):
        return values.to_frame(name if values.name is None else values.name)
    array = validation.check_array(
        values, dtype=None, ensure_all_finite=False, ensure_2d=not may_be_vector, input_name=name
    )
    names = [name] if array.ndim == 1 else [f"{name.lower()}{i + 1}" for i in range(array.shape[1])]
    return pd.DataFrame(array, columns=names).infer_objects()


def _free_names(wanted: Sequence[Any], table: pd.DataFrame) -> list[str]:
    """Return names for y's columns that no column of the table has, whatever its case."""
    taken, names = {folded(str(x)) for x in (*table.columns, *table.index.names)}, []
    for name in map(str, wanted):
        while folded(name) in taken:
            name += "_y"
        taken.add(folded(name))
        names.append(name)
    return names


class TableRegressor(RegressorMixin, BaseEstimator):
    """A scikit-learn regressor that calls `fit_table`. It needs the extra `sklearn`.

        >>> X = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=40)})
        >>> y = np.random.default_rng(0).normal(np.sin(X.index / 5), 0.1)
        >>> stgp.tables.TableRegressor(time="day").fit(X, y).score(X, y) > 0.9
        True

    Columns of X go by name, or by position from 1, and those that have no role are not used. If X
    has no column names and no role is given, its first column is the time and the others are
    covariates. After `fit`, the attribute `model_` is the `TableModel`.

    :param time: the column of dates, timestamps or numbers, or a list of columns that are joined.
    :param target: the name of y in summaries, or a list of names. By default it is y's own.
    :param space: the columns of coordinates.
    :param series: the column, or a list, that names each row's series or station.
    :param covariates: the columns that get a slope, or a level for each group.
    :param smooth: the columns whose effect is a curve.
    :param likelihood: the family of y, by name or as a GPflow likelihood.
    :param period: the length of a season, such as "1y", or a list of several.
    :param trend: whether there is a straight line over time.
    :param holidays: a code such as "US", or a table of `date` and `name`.
    :param varying: the effects that change, such as `{"workday": "1d"}`.
    :param exposure: the column that multiplies the expected count or amount.
    :param trials: the column of a binomial's trials.
    :param noise: the column of known standard deviations.
    :param units: the units of y, for summaries and pictures.
    :param geographic: whether `space` starts with longitude and latitude.
    :param crs: the coordinate system of the places.
    :param clock: whether a daily season follows the "local" clock or the "sun".
    :param method: "exact", "pseudo-points" or "neighbours". By default, the size decides.
    :param pseudo_points: the number of pseudo-points, which implies that method.
    :param neighbours: the number of neighbours, which implies that method.
    :param kernel: replaces the default kernel. A copy of it is trained.
    :param mean_function: replaces the default mean. A copy of it is trained.
    :param inference: the rule for learned sites.
    :param engine: the engine of a Markov model.
    :param max_steps: the most steps of each fit that is made.
    :param callbacks: as for `stgp.fit`.
    :param progress: whether to draw progress bars. Unlike `fit_table`, it draws none by default.
    :param censored: the column that holds `<` or `>` where y is only a limit.
    :param missing: the codes that stand for a missing cell.
    :param date_order: "dmy", "mdy" or "ymd", for dates that are text.
    :param time_format: a pattern for times that are text, or "unix" or "excel" for numbers.
    :param timezone: the zone of times that have none.
    :param decimal: "." or ",", for numbers that are text.
    :param stations: a table that gives each station's coordinates.
    :param weeks: "iso" or "cdc", for times that are numbered weeks.
    """

    def __init__(
        self,
        *,
        time: Any = None,
        target: Any = None,
        space: Any = (),
        series: Any = (),
        covariates: Any = (),
        smooth: Any = (),
        likelihood: Any = "auto",
        period: Any = None,
        trend: bool | str = "auto",
        holidays: Any = None,
        varying: Mapping[Any, Any] | None = None,
        exposure: Any = None,
        trials: Any = None,
        noise: Any = None,
        units: str | None = None,
        geographic: bool | None = None,
        crs: Any = None,
        clock: str = "auto",
        method: str = "auto",
        pseudo_points: int | None = None,
        neighbours: int | None = None,
        kernel: Any = None,
        mean_function: Any = None,
        inference: Any = None,
        engine: str = "auto",
        max_steps: int | None = None,
        callbacks: Sequence[Any] = (),
        progress: bool = False,
        censored: Any = None,
        missing: Any = (),
        date_order: str | None = None,
        time_format: str | None = None,
        timezone: str | None = None,
        decimal: str | None = None,
        stations: Any = None,
        weeks: str | None = None,
    ) -> None:
        library_of_extra("sklearn", "sklearn", "TableRegressor")
        self.time = time
        self.target = target
        self.space = space
        self.series = series
        self.covariates = covariates
        self.smooth = smooth
        self.likelihood = likelihood
        self.period = period
        self.trend = trend
        self.holidays = holidays
        self.varying = varying
        self.exposure = exposure
        self.trials = trials
        self.noise = noise
        self.units = units
        self.geographic = geographic
        self.crs = crs
        self.clock = clock
        self.method = method
        self.pseudo_points = pseudo_points
        self.neighbours = neighbours
        self.kernel = kernel
        self.mean_function = mean_function
        self.inference = inference
        self.engine = engine
        self.max_steps = max_steps
        self.callbacks = callbacks
        self.progress = progress
        self.censored = censored
        self.missing = missing
        self.date_order = date_order
        self.time_format = time_format
        self.timezone = timezone
        self.decimal = decimal
        self.stations = stations
        self.weeks = weeks

    def fit(self, X: Any, y: Any) -> "TableRegressor":
        """Fit a model to the rows, and return this regressor.

        :param X: a DataFrame or an array [N, D]. A row that lacks an input is left out.
        :param y: [N], or [N, P] for several targets. It is paired with X by position.
        """
        if hasattr(self, "model_"):  # A fit that fails must not leave the old model to answer.
            delattr(self, "model_")
        table = _as_frame(X, "X")
        validation.validate_data(
            self, table if hasattr(X, "columns") else X, y, skip_check_array=True
        )
        targets = _as_frame(y, "y", may_be_vector=True)
        validation.check_consistent_length(table, targets)
        names = listed(self.target) or list(targets.columns)
        if len(names) != targets.shape[1]:
            raise ValueError(
                f"`target` gives {counted(len(names), 'name')}, but y has "
                f"{counted(targets.shape[1], 'column')}. Give one for each, or leave `target` out."
            )
        self._input_names, self._target_names = table.columns, _free_names(names, table)
        self._y_is_vector = np.asarray(y).ndim == 1

        options = self.get_params(deep=False)
        del options["callbacks"]  # The user may want to read them afterwards, so they are shared.
        options = copy.deepcopy(options) | self._default_roles() | {"target": self._target_names}
        cells = {x: targets.iloc[:, i].array for i, x in enumerate(self._target_names)}
        self.model_ = fit_table(table.assign(**cells), callbacks=self.callbacks, **options)
        return self

    def _default_roles(self) -> dict[str, Any]:
        """Return default roles for the columns of an array, if the user has given no role."""
        if hasattr(self, "feature_names_in_") or any(listed(getattr(self, x)) for x in _ROLES):
            return {}
        return {"time": self._input_names[0], "covariates": list(self._input_names[1:])}

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return the predictive mean of y, in the shape that y had.

        :param X: has the columns that `fit` was given. A row that lacks an input gets NaN, with a
            warning.
        :param return_std: whether to return a pair, whose second part is the standard deviation of
            a new observation, noise included.
        """
        validation.check_is_fitted(self, "model_")
        table = _as_frame(X, "X")
        validation.validate_data(
            self, table if hasattr(X, "columns") else X, reset=False, skip_check_array=True
        )
        # With y's columns there, a column of X that is called "target" is not taken to name one.
        blanks = dict.fromkeys(self._target_names, np.nan)
        table = table.set_axis(self._input_names, axis=1).assign(**blanks)
        answers = self.model_.predict(table, **{x: getattr(self, x) for x in _READING_OPTIONS})
        shape = (len(table),) if self._y_is_vector else (len(table), len(self._target_names))
        mean, std = (answers[x].to_numpy(copy=True).reshape(shape) for x in ("mean", "std"))
        return (mean, std) if return_std else mean

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = True
        tags.target_tags.multi_output = True
        return tags
