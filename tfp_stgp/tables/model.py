"""A fitted model that takes and returns tables."""

import copy
import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..models.in_memory import InMemoryModel
from ..models.vecchia import VecchiaModel
from ..sde.factors import Factor
from ..training import History
from . import budget
from .aggregation import aggregate
from .beliefs import Beliefs, fingerprint
from .design import Design
from .maps import to_xarray
from .noisy_rows import has_levels
from .predictive import Predictive, family, predictive_of
from .report import Report
from .rows import Columns, Rows, beside, complete, read_inputs, read_rows
from .scaling import Scaling
from .scoring import Scores, held_out, score
from .serving import Served
from .summary import describe_data, describe_fit, describe_parameters


def _require_level(level: float) -> None:
    if not isinstance(level, float | np.floating) or not 0 < level < 1:
        raise ValueError(f"`level` must be between 0 and 1, such as 0.95, but it is {level!r}.")


@dataclasses.dataclass(eq=False, repr=False)
class TableModel:
    """What `stgp.fit_table` returns. Methods that read a table take `read_table`'s options."""

    model: Any
    """The underlying model, whose X is `inputs(table)`. It takes its mean function as known."""
    scaling: Scaling
    rows: Rows
    history: History | None = None
    units: str | None = None
    unused: int = 0
    cost: float = 0.0
    report: Report = dataclasses.field(default_factory=Report)
    sweep: Mapping[str, np.ndarray] | None = None  # what a saved model keeps of its posterior

    def __post_init__(self) -> None:
        self._snapshot: tuple[Any, Beliefs] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_snapshot": None}

    @property
    def beliefs(self) -> Beliefs:
        """They are worked out once, and again only if the model has changed."""
        key = fingerprint(self.model)
        if self._snapshot is None or self._snapshot[0] != key:
            self._snapshot = key, Beliefs(self.model, self.sweep)
        return self._snapshot[1]

    def saved_arguments(self) -> dict[str, Any]:
        arguments = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        sweep = None if isinstance(self.model, VecchiaModel) else self.beliefs.record()
        return arguments | {"sweep": sweep}

    def predictive(self, X: Any) -> Predictive:
        return predictive_of(self.model.likelihood, X, *self.beliefs.posterior.predict_f(X))

    def left_out(self, chosen: np.ndarray) -> Predictive:
        """Of some fitted rows, each from all the others."""
        X = self.scaling.inputs(self.rows.inputs[chosen])
        return predictive_of(self.model.likelihood, X, *self.beliefs.left_out(chosen))

    @classmethod
    def around(cls, model: Any) -> "TableModel":
        """A model of one column of Y, with X's columns named time, x1, x2 and so on."""
        if isinstance(model, TableModel):
            return model
        if not isinstance(model, InMemoryModel) or model.num_latent_gps != 1:
            raise TypeError(
                "This takes a TableModel, or a Markov or Vecchia model with one output."
            )
        X, Y = (x.numpy() for x in model.data)
        if isinstance(model, VecchiaModel):
            read = Factor(model.kernel, tuple(range(X.shape[1]))).reads()
        else:
            read = model.as_problem().timeline.space_columns
        width = 1 + max(read, default=0)
        names = tuple(f"x{i}" for i in range(X.shape[1]))
        columns = Columns("time", "y", names[1:width], names[width:])
        scaling = Scaling(columns, np.zeros(X.shape[1]), np.ones(X.shape[1]))
        return cls(model, scaling, Rows(X, Y[:, 0]).where(~np.isnan(Y[:, 0])))

    @property
    def _columns(self) -> Columns:
        return self.scaling.columns

    @property
    def sampling_design(self) -> Design:
        return Design(self._columns, self.rows.inputs)

    @property
    def data(self) -> pd.DataFrame:
        """The rows that were fitted."""
        return self._columns.frame(*self.rows)

    @property
    def pseudo_points(self) -> pd.DataFrame:
        """Their places, if there are any."""
        sets = getattr(self.model, "inducing_variable", None)
        sets = sets if isinstance(sets, list) else [sets]
        Z = [np.asarray(points.Z) for points in sets if points is not None]
        places = self.scaling.places(np.vstack(Z)) if Z else None
        return pd.DataFrame(places, columns=list(self._columns.space), dtype=float)

    def summary(self) -> str:
        """What was fitted, in days, kilometres and the target's units."""
        lines = [
            *describe_data(self.sampling_design, self.unused),
            *describe_fit(self.model, len(self.pseudo_points), self.history, self.report),
            *describe_parameters(self.model, self.scaling, self.units, self.report),
        ]
        width = max(len(label) for label, _ in lines) + 2
        return "\n  ".join([self._columns.target, *(f"{x:<{width}}{text}" for x, text in lines)])

    __repr__ = summary

    def inputs(self, table: Any, **reading: Any) -> np.ndarray:
        """The X that `model` takes for a table's rows."""
        raw = read_inputs(self._columns.open(table, **reading), self._columns)
        return np.asarray(self.scaling.inputs(raw))

    def predict_at_inputs(self, inputs: np.ndarray, level: float) -> dict[str, np.ndarray]:
        """The columns that `predict` adds, for an array of `Columns.inputs`."""
        _require_level(level)
        return self.predictive(self.scaling.inputs(inputs)).results(self.scaling, level)

    def predict(self, table: Any, *, level: float = 0.95, **reading: Any) -> pd.DataFrame:
        """The table's rows, with the `mean`, `std`, `lower` and `upper` of a new observation.

        For labels, `mean` is the probability of 1, and the interval is that probability's.
        """
        _require_level(level)
        table = self._columns.open(table, **reading)
        inputs = read_inputs(table, self._columns)
        whole = complete(table, self._columns, inputs, "the row has no prediction")
        results = {name: np.full(len(whole), np.nan) for name in ("mean", "std", "lower", "upper")}
        if whole.any():
            for name, values in self.predict_at_inputs(inputs[whole], level).items():
                results[name][whole] = values
        return beside(table.frame(), results)

    def aggregate(
        self,
        table: Any,
        *,
        by: Any = None,
        weights: Any = None,
        how: str = "sum",
        level: float = 0.95,
        **reading: Any,
    ) -> pd.DataFrame:
        """Totals or means of the expected values of a table's rows, from the joint posterior.

        The noise of new observations is not in them. Up to 1,000 rows in a group, every pair's
        covariance is used. Above that, their sum is estimated from a fixed sample of the rows.

        :param table: the cells, with the model's columns but for the target.
        :param by: a column or a list of them. By default, all the rows are one group.
        :param weights: a column's name, one number such as a cell's area, or one for each row.
        :param how: "sum", or "mean", which divides by the sum of the group's weights.
        :param level: of the central interval.
        :returns: a row for each group, with its `by`, `mean`, `std`, `lower` and `upper`.
        :raises ValueError: if a column or a weight is missing, or no row has every input.
        """
        _require_level(level)
        table = self._columns.open(table, **reading)
        return aggregate(self.beliefs, self.scaling, table, by, weights, how, level)

    def forecast(
        self, horizon: Any, *, step: Any = None, places: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Predict past the last time, at every fitted place.

        :param horizon: such as "30d" or "2y". A bare number counts steps if time is dates, and is
            otherwise in time's own unit.
        :param step: the data's usual gap by default.
        :param places: a table of other places, with any covariates, which are held fixed.
        """
        inputs = self.sampling_design.forecast(horizon, step, places)
        return beside(self._columns.frame(inputs), self.predict_at_inputs(inputs, level))

    def grid(
        self,
        time: Any = None,
        *,
        horizon: Any = None,
        resolution: int = 50,
        bounds: Any = None,
        values: Mapping[str, float] | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Predict on a map at one time, by default the last. The first axis changes fastest.

        :param horizon: without a time, the map is of the end of this forecast.
        :param resolution: the number of points on each side.
        :param bounds: (west, east, south, north). By default, just round the fitted places.
        :param values: of any other inputs. By default, their means.
        """
        inputs = self.sampling_design.grid(time, horizon, resolution, bounds, dict(values or {}))
        return beside(self._columns.frame(inputs), self.predict_at_inputs(inputs, level))

    def to_xarray(self, times: Any = None, resolution: int = 50) -> Any:
        """Maps as an `xarray.Dataset`, at one time or several. By default, at the last."""
        return to_xarray(self, times, resolution)

    def evaluate(
        self,
        table: Any = None,
        *,
        holdout: str | None = None,
        fraction: float = 0.1,
        seed: int = 0,
        refit: bool = True,
        level: float = 0.95,
        progress: bool = True,
        **reading: Any,
    ) -> Scores:
        """Score predictions of another table or, without one, of a part of the fitted rows.

        :param holdout: "rows" at random (the default), whole "stations", or the "future".
        :param fraction: of the rows, places or times.
        :param refit: whether a copy's parameters are fitted again without the held-out rows.
        """
        _require_level(level)
        if table is not None:
            if holdout is not None:
                raise ValueError("Give a table to score, or a `holdout`, but not both.")
            table = self._columns.open(table, target=True, **reading)
            rows = read_rows(table, self._columns, family(self.model.likelihood))
            return score(self.predictive, self.scaling, self.rows, rows, level)
        is_test = held_out(self.rows.inputs, self._columns, holdout or "rows", fraction, seed)
        train, test = self.rows.where(~is_test), self.rows.where(is_test)
        return score(self._on(train, refit, progress).predictive, self.scaling, train, test, level)

    def _on(self, rows: Rows, refit: bool, progress: bool) -> "TableModel":
        """The same model of other rows. Stations' levels are always theirs alone."""
        model = copy.deepcopy(self.model)
        model.data = self.scaling.data(rows)
        honest = getattr(model.mean_function, "root", None) is not None
        if has_levels(model):
            budget.settle_with_mean(model)
        if refit:
            budget.train(model, self.cost, None, progress, ())
        (budget.settle_with_mean if refit and honest else budget.settle)(model)
        return dataclasses.replace(self, model=model, rows=rows, sweep=None)

    def for_export(self) -> Served:
        return Served(self.beliefs.posterior.for_export(), self.scaling)
