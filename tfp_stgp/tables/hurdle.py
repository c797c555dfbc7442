"""The model of a hurdle, which is two ordinary models of one table: presence and size."""

import copy
import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from tfp_stgp.files.reading.table import Table
from tfp_stgp.foundations.wording import counted

from .data.scaling import Scaling
from .data.schema import Rows, Schema
from .families.hurdle import LEAST_POSITIVE_ROWS, HurdleFamily
from .fit.choices import Choices
from .fit.monitoring import Monitoring
from .model import TableModel, require_fittable, scaling_for
from .predict.hurdle import PRESENCE, SIZE, HurdleAnswers, rows_of_parts
from .predict.latent_posterior import LatentPosterior
from .report.components import Component
from .report.record import Report
from .report.summary import Lines


def require_both_parts(
    family: HurdleFamily, table: Table, columns: Schema, rows: Rows, positions: np.ndarray
) -> None:
    """Refuse a table that a hurdle cannot fit. If its positive rows are too few, name them.

    :param positions: [N], where each of the rows is in the table.
    """
    codes = columns.target_codes(rows.inputs)
    for code in np.unique(codes):
        name, values = columns.target_columns[code], rows.values[codes == code]
        first = positions[codes == code][values > 0][:LEAST_POSITIVE_ROWS]
        names = [table.column(name).row_name(int(row)).rpartition(", ")[2] for row in first]
        family.require_fittable(name, values, names)


def _columns_of_part(name: str, columns: Schema) -> Schema:
    """Return a part's columns. The exposure multiplies the size, so presence has none."""
    exposure = columns.exposure if name == SIZE else None
    return dataclasses.replace(columns, target=f"{name} of {columns.target}", exposure=exposure)


def _rows_of_part(name: str, columns: Schema, rows: Rows) -> Rows:
    own = rows.where(rows_of_parts(columns, rows)[name])
    width = len(_columns_of_part(name, columns).inputs)
    return Rows(own.inputs[:, :width], own.values if name == SIZE else 1.0 * (own.values > 0))


def _scaling_of_part(name: str, scaling: Scaling, rows: Rows) -> Scaling:
    """Return the hurdle's scaling of a part's columns, with curves that end at the part's rows."""
    columns, width = _columns_of_part(name, scaling.columns), rows.inputs.shape[1]
    return dataclasses.replace(
        scaling,
        columns=columns,
        offsets=scaling.offsets[:width],
        spreads=scaling.spreads[:width],
        limits=Scaling.of(columns, rows, standardise=False).limits,
    )


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class HurdleModel(TableModel):
    """A `TableModel` whose predictions multiply those of two models: `presence` and `size`.

    Its `model` and `history` are those of `size`.
    """

    presence: TableModel
    """The Bernoulli model of whether a row's amount is positive."""
    size: TableModel
    """The gamma or lognormal model of the positive rows."""

    @classmethod
    def fit_rows(
        cls, columns: Schema, rows: Rows, choices: Choices, monitoring: Monitoring
    ) -> "HurdleModel":
        """Return the hurdle model of some rows, by fitting presence and size separately."""
        require_fittable(columns, rows, choices)
        family, untrained = choices.family, copy.deepcopy(choices)
        assert isinstance(family, HurdleFamily)
        scaling, clock, step = scaling_for(columns, rows, choices)

        def fit_part(name: str, choices: Choices) -> TableModel:
            own = _rows_of_part(name, columns, rows)
            part = TableModel(None, _scaling_of_part(name, scaling, own), own)
            part.choices, part.report = copy.deepcopy(choices), Report(clock=clock)
            part.fit_plan(choices, step, monitoring)
            return part

        # A user's kernel and mean are trained in place, so presence takes copies of them.
        of_labels = dataclasses.replace(copy.deepcopy(choices), likelihood="bernoulli")
        presence = fit_part(PRESENCE, of_labels)
        size = fit_part(SIZE, dataclasses.replace(choices, likelihood=family.size.name))
        return cls(
            size.model, scaling, rows, size.history, choices=untrained, presence=presence, size=size
        )

    @property
    def parts(self) -> dict[str, Any]:
        return {PRESENCE: self.presence, SIZE: self.size}

    @property
    def family(self) -> HurdleFamily:
        return HurdleFamily(self.size.family)

    @property
    def answers(self) -> HurdleAnswers:
        return HurdleAnswers(self.parts, self._columns, self.rows)

    @property
    def latent(self) -> LatentPosterior:
        return self.size.latent

    def saved_arguments(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def set_units(self, units: str | None) -> None:
        self.units = self.size.units = units

    def describe_model(self) -> Lines:
        amounts = counted(np.count_nonzero(self.rows.values), "amount")
        text = f"{self.family.name}: the chance of presence times the size of {amounts}"
        lines = [
            (f"{name} {label}", words)
            for name, part in self.parts.items()
            for label, words in part.describe_model()
        ]
        return [("model", text), *lines]

    def components_at_inputs(self, inputs: np.ndarray) -> dict[str, Component]:
        found: dict[str, Component] = {}
        for name, part in self.parts.items():
            own = part.components_at_inputs(inputs[:, : part.rows.inputs.shape[1]])
            found |= {f"{name} {label}": component for label, component in own.items()}
        return found

    def effect(
        self, name: Any, table: Any = None, *, level: float = 0.95, **options: Any
    ) -> pd.DataFrame:
        """Refuse, since each part has an effect of its own, on its own scale.

        :param name: as for `TableModel.effect`.
        :param table: as for `TableModel.effect`.
        :param level: as for `TableModel.effect`.
        :param options: as for `TableModel.effect`.
        :raises ValueError: always. Call `presence.effect` or `size.effect`.
        """
        raise ValueError(
            f"A hurdle has two effects of {name!r}. Ask `presence.effect` for that on the logit of "
            "the chance, or `size.effect` for that on the log of the size."
        )

    def _with_parts(self, scaling: Scaling, rows: Rows, **parts: TableModel) -> "HurdleModel":
        presence, size = parts[PRESENCE], parts[SIZE]
        return dataclasses.replace(
            self, model=size.model, scaling=scaling, rows=rows, presence=presence, size=size
        )

    def keeping_parameters_without(self, hidden: np.ndarray) -> "HurdleModel":
        rows, own = self.rows.where(~hidden), rows_of_parts(self._columns, self.rows)
        require_fittable(self._columns, rows, self._choices)
        parts = {
            name: part.keeping_parameters_without(hidden[own[name]])
            for name, part in self.parts.items()
        }
        return self._with_parts(self.scaling, rows, **parts)

    def with_new_rows(self, scaling: Scaling, new: Rows, source: str) -> "HurdleModel":
        parts, columns = {}, scaling.columns
        for name, part in self.parts.items():
            own = dataclasses.replace(part.scaling, columns=_columns_of_part(name, columns))
            parts[name] = part.with_new_rows(own, _rows_of_part(name, columns, new), source)
        other = self._with_parts(scaling, Rows.joined([self.rows, new]), **parts)
        other.report = Report(added=self.report.added + len(new.values))
        return other
