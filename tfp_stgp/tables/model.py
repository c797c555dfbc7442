"""`TableModel`: fitting it, scoring it on held-out rows, and adding rows to it.

Its fields are in `state.py`, and its other methods are in `predict/methods.py` and
`report/methods.py`.
"""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from tqdm import tqdm

from tfp_stgp.files.reading.options import warn
from tfp_stgp.foundations.conversion import require_level
from tfp_stgp.inference.averaging.series_warnings import series_warnings
from tfp_stgp.inference.engines.choices import DENSE
from tfp_stgp.models.in_memory import InMemoryModel
from tfp_stgp.models.vecchia import VecchiaModel
from tfp_stgp.sde.factors import Factor
from tfp_stgp.training import History

from .data.cells import locate_rows, read_rows
from .data.clock import choose_clock
from .data.design import Design
from .data.scaling import Scaling
from .data.schema import Rows, Schema
from .fit import gradients, procedure
from .fit.averaged import TableAverage, plan_weight
from .fit.choices import Choices
from .fit.member_model import member_model
from .fit.monitoring import Monitoring
from .fit.skewed_targets import may_be_lognormal, predicts_better
from .predict import updating
from .predict.latent_posterior import parameter_values
from .predict.methods import PredictionMethods
from .report.baselines import periods_of
from .report.holdouts import split_rows
from .report.methods import ReportMethods
from .report.record import Report
from .report.scoring import Scored, Scores, pooled_scores, score_rows


def _require_kernel_ignores_sides(kernel: Any, scaling: Scaling) -> None:
    """Refuse a user's kernel that would read the column of censoring as a coordinate."""
    if kernel is None or (column := scaling.side_column) is None:
        return
    if column in Factor(kernel, tuple(range(column + 1 + bool(scaling.columns.size)))).reads():
        raise ValueError(
            f"Column {column} of X says which rows are censored, and `kernel` reads it. Give the "
            "kernel `active_dims` without that column, such as [0] for time alone."
        )


def require_fittable(columns: Schema, rows: Rows, choices: Choices) -> None:
    """Refuse rows that leave some target with nothing to fit."""
    for code, name in enumerate(columns.target_columns):
        own = rows.where(columns.target_codes(rows.inputs) == code)
        if not len(own.values):
            raise ValueError(f"The target {name!r} has no reading to fit. Leave it out.")
        if own.side.all():
            raise ValueError(
                f"Every reading of {name!r} is a limit, so nothing shows its scale. To map the "
                "chance of passing a limit, fit that as a label with the likelihood bernoulli."
            )
        choices.family.require_fittable(name, own.values)


def scaling_for(columns: Schema, rows: Rows, choices: Choices) -> tuple[Scaling, str, float]:
    """Return the scaling of some rows, the reason for its clock, and their usual gap in X."""
    family = choices.family
    standardised = choices.names_family and family.link is None
    scaling = Scaling.of(columns, rows, standardised, robust=family.has_heavy_tails)
    _require_kernel_ignores_sides(choices.kernel, scaling)
    step = Design(columns, rows.inputs).step.length
    scaling, clock = choose_clock(scaling, rows, choices.periods, step, choices.clock)
    return scaling, clock, step / scaling.spreads[0]


def _scored(fitted: "TableModel", test: Rows, level: float) -> Scored:
    periods = periods_of(fitted)
    return score_rows(fitted.predictive, fitted.scaling, fitted.rows, test, level, periods)


class TableModel(PredictionMethods, ReportMethods):
    """A fitted model that takes and returns tables. `stgp.fit_table` makes one.

    Its methods that read a table also take the options of `read_table`.
    """

    @classmethod
    def fit_rows(
        cls, columns: Schema, rows: Rows, choices: Choices, monitoring: Monitoring
    ) -> "TableModel":
        """Return the model of some rows. `fit_table` and each fold of `evaluate` come here."""
        choices = dataclasses.replace(choices, is_censored=rows.is_censored)
        untrained = copy.deepcopy(choices)
        require_fittable(columns, rows, choices)
        scaling, clock, step = scaling_for(columns, rows, choices)
        fitted = cls(None, scaling, rows, report=Report(clock=clock), choices=untrained)
        if weight := plan_weight(columns, rows, choices, bool(monitoring.callbacks)):
            fitted.fit_plan(choices, step, monitoring)
        if may_be_lognormal(columns, rows, choices):
            in_logs = dataclasses.replace(choices, likelihood="lognormal")
            other = cls.fit_rows(columns, rows, in_logs, Monitoring(progress=monitoring.progress))
            return other if predicts_better(other, fitted) else fitted
        if weight == 1:
            return fitted
        average = TableAverage.fit(scaling, rows, choices, step, weight, monitoring.progress)
        return fitted._with_average(average)

    def fit_plan(self, choices: Choices, step: float, monitoring: Monitoring) -> None:
        """Optimise a plan for this new model's rows, in place. `step` is their usual gap in X."""
        observations = self.scaling.observations(self.rows)
        self.model, plan, self.history, errors = procedure.fit(
            observations, self.scaling, choices, step, monitoring
        )
        assert plan.method is not None
        self.plan, self.cost = plan, plan.method.seconds
        self.report = Report(str(plan.method), self.report.clock, errors)

    def _with_average(self, average: TableAverage) -> "TableModel":
        """Return a copy that holds the average over kernels.

        If the plan has no weight, `model` is rebuilt from the average's kernel of most weight.
        """
        model, history = self.model, self.history
        if not average.plan_weight:
            model = member_model(average, self.scaling, self.rows, self._choices)
            history = History([-average.series.log_evidence], True, "an average needs none")
        average = dataclasses.replace(average, parameters=parameter_values(model))
        return dataclasses.replace(self, model=model, history=history, averaged=average)

    @classmethod
    def around(cls, model: Any) -> "TableModel":
        """Wrap a GPflow-style model of one output. X's columns are named time, x1, x2 and so on."""
        if isinstance(model, TableModel):
            return model
        if not isinstance(model, InMemoryModel) or model.num_latent_gps != 1:
            raise TypeError(
                "This takes a TableModel, or a Markov or Vecchia model with one output."
            )
        X, Y = (x.numpy() for x in model.data)
        if isinstance(model, VecchiaModel) or model.engine == DENSE:
            read = Factor(model.kernel, tuple(range(X.shape[1]))).reads()
        else:
            read = model.as_problem().timeline.space_columns
        width = 1 + max(read, default=0)
        names = tuple(f"x{i}" for i in range(X.shape[1]))
        columns = Schema("time", "y", names[1:width], names[width:])
        scaling = Scaling(columns, np.zeros(X.shape[1]), np.ones(X.shape[1]))
        return cls(model, scaling, Rows(X, Y[:, 0]).where(~np.isnan(Y[:, 0])))

    def evaluate(
        self,
        table: Any = None,
        *,
        holdout: str | None = None,
        fraction: float = 0.1,
        folds: int | None = None,
        horizon: Any = None,
        seed: int = 0,
        refit: bool = True,
        level: float = 0.95,
        progress: bool = True,
        **reading: Any,
    ) -> Scores:
        """Score predictions of another table or, without one, of a part of the fitted rows.

        :param table: rows that the model has not seen, with their target.
        :param holdout: what to hold out: "rows" at random (the default), whole "stations", or the
            "future".
        :param fraction: the share of the rows, places or times that is held out.
        :param folds: cross-validate, so that each row or station is held out once. For the future,
            this many origins roll forward, and each forecasts that `fraction` of the times.
        :param horizon: how far each origin forecasts, as for `forecast`, in place of `fraction`. It
            implies the holdout "future". Separate series count back from their own ends.
        :param seed: the seed of the random choice.
        :param refit: whether the whole fit is made again without the held-out rows, as `fit_table`
            made it. Otherwise only the mean's coefficients are estimated again.
        :param level: the probability of the central intervals that are scored.
        :param progress: whether to draw progress bars on standard error.
        :param reading: the options of `read_table`.
        :returns: the model's scores, and those of plain baselines.
        """
        require_level(level)
        if table is not None:
            if holdout is not None or folds is not None or horizon is not None:
                raise ValueError("Give a table to score, or a holdout's options, but not both.")
            table = self._columns.open(table, target=True, **reading)
            rows = read_rows(table, self._columns, self.family)
            self._warn_of_fitted_targets(rows)
            return pooled_scores(
                [_scored(self, rows, level)], self.scaling.with_groups_of(table), level
            )
        holdout = holdout or ("rows" if horizon is None else "future")
        splits = split_rows(self.sampling_design, holdout, fraction, folds, seed, horizon)
        scored = []
        for train, test in tqdm(splits, "folds", disable=not (progress and folds)):
            other = self._without(~train, refit, progress and not folds)
            scored.append(_scored(other, self.rows.where(test), level))
        return pooled_scores(scored, self.scaling, level)

    def _warn_of_fitted_targets(self, rows: Rows) -> None:
        """Warn if only some test rows were fitted, as when a table tests one of several targets."""
        is_fitted = updating.are_among(rows, self.rows) if self._columns.targets else np.zeros(0)
        if is_fitted.any() and not is_fitted.all():
            codes = np.unique(self._columns.target_codes(rows.where(is_fitted).inputs))
            names = [self._columns.targets[code] for code in codes]
            warn(
                f"The model was fitted to {is_fitted.sum():,} of these readings, of {names}, so "
                "their scores are optimistic. Leave them out, or read `by_target` for the others."
            )

    def _without(self, hidden: np.ndarray, refit: bool, progress: bool) -> "TableModel":
        """Return the model without the rows that the mask `hidden` marks.

        :param refit: whether to fit it as this one was fitted, or to keep this one's parameters.
        """
        rows = self.rows.where(~hidden)
        if not refit:
            return self.keeping_parameters_without(hidden)
        if self.choices:
            monitoring = Monitoring(progress=progress)
            return self.fit_rows(self._columns, rows, copy.deepcopy(self.choices), monitoring)
        # An earlier release did not save how the model was chosen.
        other = self.keeping_parameters_without(hidden)
        gradients.train(other.model, self.cost, self._choices.settings, progress=progress)
        return other

    def keeping_parameters_without(self, hidden: np.ndarray) -> "TableModel":
        """Return the model without the `hidden` rows. Only its mean's coefficients are refitted."""
        return self._on_rows(
            self.scaling, self.rows.where(~hidden), lambda: self._plan_without(hidden)
        )

    def _on_rows(
        self, scaling: Scaling, rows: Rows, with_plan: Callable[[], "TableModel"]
    ) -> "TableModel":
        """Return the model of other rows, with its plan and its average both conditioned on them.

        :param with_plan: a function that returns the model with its plan on those rows. It is not
            called if the plan has no weight.
        """
        average = self._average
        if average is None:
            return dataclasses.replace(with_plan(), averaged=None)
        if average.plan_weight:
            weight = max(average.plan_weight, plan_weight(scaling.columns, rows, self._choices))
            other, average = with_plan(), dataclasses.replace(average, plan_weight=weight)
        else:
            other = dataclasses.replace(self, scaling=scaling, rows=rows)
        if average.plan_weight == 1:
            return dataclasses.replace(other, averaged=None)
        return TableModel._with_average(other, average.on_rows(scaling, rows, self._choices))

    def _plan_without(self, hidden: np.ndarray) -> "TableModel":
        rows = self.rows.where(~hidden)
        data, settings = self.scaling.observations(rows).data, self._choices.settings
        model = updating.on_rows(self.model, data, np.flatnonzero(~hidden))
        updating.settle(model, settings, with_mean=True)
        return dataclasses.replace(self, model=model, rows=rows, sweep=None)

    def update(self, table: Any, **reading: Any) -> "TableModel":
        """Return a new model that has also seen these rows. This model is left unchanged.

        The parameters stay the same. The mean's coefficients are estimated again only if the rows
        bring a new station or group, which needs a level. Rows that the model already has are left
        out with a warning. The first censored rows that a model sees make it fit all its rows
        again.

        :param table: rows at any time and place, with their target.
        :param reading: the options of `read_table`.
        """
        table = self._columns.open(table, target=True, **reading)
        scaling = self.scaling.with_groups_of(table)
        read, positions = locate_rows(table, scaling.columns, self.family)
        new = updating.without_duplicates(self.rows, read, table.name)
        if new.is_censored and not scaling.is_censored:
            return self._with_first_limits(scaling, Rows.joined([self.rows, new]), table.name)
        other = self.with_new_rows(scaling, new, table.name)
        other.unused = self.unused + len(table) - len(np.unique(positions))
        other.warn_of_thin_series()
        return other

    def with_new_rows(self, scaling: Scaling, new: Rows, source: str) -> "TableModel":
        """Return the model with more rows, which come from the table that `source` names."""
        updating.require_learned_places(self.model, self.sampling_design, new, source)
        rows = Rows.joined([self.rows, new])
        other = self._on_rows(scaling, rows, lambda: self._plan_with(scaling, rows))
        other.report = dataclasses.replace(other.report, added=self.report.added + len(new.values))
        return other

    def _with_first_limits(self, scaling: Scaling, rows: Rows, name: str) -> "TableModel":
        """Return a new fit of all the rows, since limits need another kind of model."""
        if self.choices is None:
            raise ValueError(
                f"{name} holds limits, and the model has none. Fit all the rows again."
            )
        warn(f"{name} holds the model's first limits, so all the rows are fitted again.")
        monitoring = Monitoring(progress=False)
        other = self.fit_rows(scaling.columns, rows, copy.deepcopy(self.choices), monitoring)
        other.units, other.unused = self.units, self.unused
        return other

    def warn_of_thin_series(self) -> None:
        """Warn of separate series that have too little data to be forecast well."""
        if self.averaged and self._columns.has_separate_series:
            for caution in series_warnings(self.averaged.series.panel, self._columns.series_name):
                warn(caution)

    def _plan_with(self, scaling: Scaling, rows: Rows) -> "TableModel":
        """Return the model with its plan on these rows, of which the last are new."""
        count, plan, report = len(rows.values) - len(self.rows.values), self.plan, self.report
        origins = np.append(np.arange(len(self.rows.values)), np.full(count, -1))
        observations = scaling.observations(rows)
        if plan and self.model.engine == DENSE:
            model, method = updating.rebuilt(self.model, self._choices, scaling, observations)
            plan = dataclasses.replace(plan, method=method)
            report = dataclasses.replace(report, method=str(method))
        else:
            model = updating.on_rows(self.model, observations.data, origins)
        new_levels = updating.has_new_levels(model)
        updating.settle(model, self._choices.settings, with_mean=new_levels)
        after_mean = 0 if new_levels else report.after_mean + count
        return dataclasses.replace(
            self,
            model=model,
            scaling=scaling,
            rows=rows,
            report=dataclasses.replace(report, after_mean=after_mean),
            sweep=None,
            plan=plan,
        )
