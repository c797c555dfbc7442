"""The fields of a `TableModel`, and the choice of the posterior that it predicts from."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from tfp_stgp.files.reading.options import warn
from tfp_stgp.files.reading.table import Table
from tfp_stgp.models.vecchia import VecchiaModel
from tfp_stgp.training import History

from .data.cells import QueryRows, read_query_rows
from .data.design import Design
from .data.scaling import Scaling
from .data.schema import Rows, Schema
from .families import family_of
from .families.base import Family
from .families.bent_link import BentLink, highest_rates
from .families.predictive import Predictive
from .fit.averaged import TableAverage
from .fit.choices import Choices
from .fit.plan import Plan
from .predict.answers import Answers, PlanAnswers
from .predict.averaged import AveragedAnswers
from .predict.latent_posterior import LatentPosterior, fingerprint, parameter_values
from .report.record import Report


@dataclasses.dataclass(eq=False, repr=False)
class TableState:
    """The fields of a `TableModel`, and what all its methods share."""

    model: Any
    """The underlying model, whose X is `inputs(table)`. It takes its mean function as known.

    For an average over kernels, it has the kernel of most weight and the longest series' rows.
    """
    scaling: Scaling
    rows: Rows
    history: History | None = None
    units: str | None = None
    unused: int = 0  # the number of the table's rows that were left out
    cost: float = 0.0  # the estimated seconds of one pass of the Kalman filter
    report: Report = dataclasses.field(default_factory=Report)
    sweep: Mapping[str, np.ndarray] | None = None  # what a saved model keeps of its posterior
    plan: Plan | None = None  # the fit's final plan. Formats 1 and 2 have no plan and no choices.
    choices: Choices | None = None  # with the user's own parts as they were before the fit
    averaged: TableAverage | None = None  # the average over kernels, if it has any weight

    def __post_init__(self) -> None:
        self._kept: dict[str, tuple[Any, Any]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": {}}

    def _once(self, name: str, work: Callable[[], Any]) -> Any:
        """Return `work()`, cached under `name` until the model's parameters or parts change."""
        key = [fingerprint(part.model) for part in self.parts.values()]
        if name not in self._kept or self._kept[name][0] != key:
            self._kept[name] = key, work()
        return self._kept[name][1]

    @property
    def parts(self) -> dict[str, Any]:
        """The ordinary models that make up this one, by name: itself, or a hurdle's two parts."""
        return {"": self}

    def set_units(self, units: str | None) -> None:
        self.units = units

    @property
    def _average(self) -> TableAverage | None:
        """The average over kernels that predictions use, if any.

        If the user has trained `model` further, and it holds all the rows, that model is used
        instead.
        """
        average = self.averaged
        if average is None or np.array_equal(average.parameters, parameter_values(self.model)):  # type: ignore[arg-type]
            return average
        if not self._columns.has_separate_series:
            return None
        warn(
            "`model` was changed, but it holds one series, so the answers are still those of the "
            "average. To train one model of them all, give method='exact' or a `kernel`."
        )
        return average

    @property
    def _choices(self) -> Choices:
        return self.choices or Choices()

    @property
    def family(self) -> Family:
        return family_of(self.model.likelihood)

    @property
    def plan_answers(self) -> PlanAnswers:
        parts = self.sweep, self.plan, self.report, len(self.rows.values)
        return self._once("plan", lambda: PlanAnswers(self.model, *parts, self._bent_link()))

    def _bent_link(self) -> BentLink | None:
        """Return the rule that bends a log link. An average over kernels has its own limits."""
        if not self._choices.bends_link or self.family.link != "log" or self.averaged:
            return None
        rates = highest_rates(self._columns, self.rows)
        return BentLink(rates, self.scaling.target_column, self.family.variance_terms)

    @property
    def answers(self) -> Answers:
        plan, average = self.plan_answers, self._average
        if average is None:
            return plan
        return AveragedAnswers(average, plan, self.scaling, self.rows, self._choices)

    @property
    def latent(self) -> LatentPosterior:
        return self.plan_answers.latent

    def saved_arguments(self) -> dict[str, Any]:
        """Return the constructor's arguments to save, with any posterior that can be reused."""
        arguments = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        unswept = isinstance(self.model, VecchiaModel) or (self.averaged and not self.plan)
        return arguments | {"sweep": None if unswept else self.latent.record()}

    def predictive(self, X: Any) -> Predictive:
        return self.answers.predictive(X)

    def left_out(self, chosen: np.ndarray) -> Predictive:
        """Return the leave-one-out distribution of the fitted rows with the indices `chosen`."""
        return self.answers.left_out(self.scaling.inputs(self.rows.inputs[chosen]), chosen)

    def _by_pieces(
        self, X: np.ndarray, columns: Callable[[np.ndarray], dict[str, np.ndarray]]
    ) -> dict[str, np.ndarray]:
        """Return result columns for all rows X, by calling `columns` on each piece's indices."""
        results: dict[str, np.ndarray] = {}
        for rows in self.answers.pieces(X):
            for name, values in columns(rows).items():
                results.setdefault(name, np.empty(len(X)))[rows] = values
        return results

    @property
    def _columns(self) -> Schema:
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
        """The places of the pseudo-points. The table is empty if the model has none."""
        sets = getattr(self.model, "inducing_variable", None)
        sets = sets if isinstance(sets, list) else [sets]
        Z = [np.asarray(points.Z) for points in sets if points is not None]
        places = self.scaling.places(np.vstack(Z)) if Z else None
        return pd.DataFrame(places, columns=list(self._columns.space), dtype=float)

    def inputs(self, table: Any, **reading: Any) -> np.ndarray:
        """Return the X [N, D] that `model` takes for a table's rows.

        :param table: rows with the model's columns, except the target.
        :param reading: the options of `read_table`.
        """
        asked = self._query_rows(table, "the row's X holds NaN", reading)[1]
        return np.asarray(self.scaling.inputs(asked.inputs))

    def _query_rows(self, table: Any, fate: str, reading: Any) -> tuple[Table, QueryRows]:
        """Open a table, and read the rows to predict. `fate` says what an incomplete row gets."""
        opened = self._columns.open(table, **reading)
        self.sampling_design.require_near(opened)
        return opened, read_query_rows(opened, self._columns, fate)
