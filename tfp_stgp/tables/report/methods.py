"""The methods by which a `TableModel` describes its fit."""

from typing import Any

import numpy as np
import pandas as pd

from tfp_stgp.foundations.conversion import require_level

from ..data.cells import beside
from ..families.censored import Outcomes
from ..state import TableState
from .averaged import describe_average, describe_weights
from .components import Component, as_table, components_at, components_of_average
from .effect_maps import EffectMap
from .over_the_record import spans_of_terms, with_levels
from .parameters import as_frame
from .phrases import INTERVALS, describe_parameters, kernel_forms, season_forms
from .quantities import Quantity, Units
from .summary import Lines, describe_censoring, describe_data, describe_fit, laid_out


class ReportMethods(TableState):
    """The part of `TableModel` that gives its parameters, summary, components and residuals."""

    def quantities(self) -> tuple[list[Quantity], Units]:
        """Return the reported parameters with their errors, and the units that they are in."""
        units = Units.of(self.model, self.scaling, self.units)
        return self._once("parameters", lambda: self.answers.quantities(units)), units

    def parameters(self, level: float = 0.95) -> pd.DataFrame:
        """Return the coefficients and the kernel's and likelihood's parameters, with intervals.

        Under a link, the terms and effects are on its scale. The intervals of a kernel's
        parameters come from Fisher's information, and so hold only with plenty of rows.

        :param level: of the central intervals.
        :returns: a row for each, by name, with its `estimate`, `lower`, `upper` and `unit`.
        """
        require_level(level)
        return as_frame(self.quantities()[0], level)

    def describe_model(self) -> Lines:
        """Return the summary's lines on the fit and its parameters."""
        average, model, (quantities, units) = self._average, self.model, self.quantities()
        lines = [("answers", describe_weights(average))] if average else []
        if average and not average.plan_weight:  # Nothing was optimised, so there is no history.
            parts = model.mean_function, quantities, units, self._choices.settings
            lines += describe_fit(model, 0, None, self.report)
            return lines + describe_average(average.series, *parts)

        def spans() -> dict[str, float]:
            return dict(self._once("spans", lambda: spans_of_terms(model, self.scaling)))

        forms = kernel_forms(model.kernel, units) | season_forms(model.mean_function, units)
        shown = self._once("levels", lambda: with_levels(quantities, model, self.scaling))
        lines += describe_fit(model, len(self.pseudo_points), self.history, self.report)
        return lines + describe_parameters(shown, units, forms, spans)

    def summary(self) -> str:
        """Return a description of the data, the fit and what it learned, in the table's units.

        Where the data do not determine the intercept or the size of a term, it gives what they do
        determine: the average of f over the fitted rows, or how far the term varies over them.
        """
        lines = [
            *describe_data(self.sampling_design, self.unused, self.report.added),
            *describe_censoring(self.rows),
            *self.describe_model(),
            INTERVALS,
        ]
        return laid_out(", ".join(self._columns.target_columns), lines)

    def __repr__(self) -> str:
        return self.summary()

    def components_at_inputs(self, inputs: np.ndarray) -> dict[str, Component]:
        """Return the parts of f by name, for an array of `Schema.inputs`."""
        if self._average is not None:
            is_logged = self.family.link is not None
            return components_of_average(self.answers, self.scaling, inputs, is_logged)
        return components_at(self.model, self.latent.posterior, self.scaling, inputs)

    def components(self, table: Any = None, **reading: Any) -> pd.DataFrame:
        """Return the level, trend, seasons, holidays, covariates and terms of the kernel.

        They add up to the mean of f, in the target's units or on the scale of the link.

        :param table: as for `predict`. By default, the fitted rows.
        :param reading: the options of `read_table`.
        :returns: a column for each part, indexed by the rows' time and any place and series.
        """
        inputs, whole = self.rows.inputs, np.ones(len(self.rows.values), bool)
        if table is not None:
            inputs, whole, _ = self._query_rows(table, "the row has no components", reading)[1]
        parts = self.components_at_inputs(inputs[whole] if whole.any() else self.rows.inputs[:1])
        return as_table(parts, self._columns, inputs, whole)

    def effect(
        self, name: Any, table: Any = None, *, level: float = 0.95, **options: Any
    ) -> pd.DataFrame:
        """Return the size of one effect at each place, with its `mean`, `std`, `lower` and `upper`.

        It is in the target's units or on the scale of the link, and is the whole effect: what all
        places share, and what `varying` or `trend="local"` adds to that.

        :param name: a covariate, for its slope per unit, or for a group's difference from the
            average group; "trend", in the unit of `parameters`; "holidays", for the average
            holiday; or a period, for that season at the row's time.
        :param table: of places. It needs a time, or the covariate, only if the effect depends on
            that. By default it is the model's `grid` or, if there is no map, the fitted rows.
        :param level: of the central interval.
        :param options: those of `read_table` or, without a table, those of `grid`.
        :raises ValueError: if the model has no effect of that name.
        """
        require_level(level)
        effect = EffectMap(self.model, self.scaling, self.rows.inputs, name)
        return effect.frame(table, level, **options)

    def residuals(self) -> pd.DataFrame:
        """Compare each fitted row with its prediction from all the others, with no refit.

        :returns: the rows, with the `mean` and `std` of that prediction, and `z`, which is
            standard normal if the model is right. A count's `z` is a seeded, random place within
            the chance of that count, and so is that of a label, a zero amount or a limit.
        """
        observations = self.scaling.observations(self.rows)

        def columns(rows: np.ndarray) -> dict[str, np.ndarray]:
            predictive = self.left_out(rows)
            centre, spread = self.scaling.target_scale(self.rows.inputs[rows])
            z = Outcomes(predictive, observations.take(rows)).z()
            return {
                "mean": centre + spread * predictive.mean,
                "std": spread * predictive.std,
                "z": z,
            }

        return beside(self.data, self._by_pieces(observations.X, columns))
