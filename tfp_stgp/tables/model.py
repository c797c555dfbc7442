"""A fitted model that takes and returns tables."""

import copy
import dataclasses
import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from .._conversion import require_count
from ..averaging.cautions import cautions
from ..engines.choices import DENSE
from ..models.in_memory import InMemoryModel
from ..models.vecchia import VecchiaModel
from ..reading.options import listed, warn
from ..reading.table import Table
from ..sde.factors import Factor
from ..training import History
from .data.cells import Questions, beside, locate_rows, read_questions, read_rows
from .data.clock import choose_clock
from .data.design import Design
from .data.scaling import Scaling
from .data.schema import Rows, Schema
from .families import family_of
from .families.base import Family
from .families.bent_link import BentLink, highest_rates
from .families.censored import Outcomes
from .families.predictive import Predictive
from .fit import gradients, procedure
from .fit.averaged import TableAverage, plan_weight
from .fit.choices import Choices
from .fit.member import member_model
from .fit.monitoring import Monitoring
from .fit.plan import Plan
from .fit.skewed_targets import may_be_lognormal, predicts_better
from .predict import updating
from .predict.aggregation import aggregate
from .predict.answers import Answers, PlanAnswers
from .predict.averaged import AveragedAnswers
from .predict.latent_posterior import LatentPosterior, fingerprint, parameter_values
from .predict.map_methods import MapMethods
from .predict.serving import Served
from .report.averaged import describe_average
from .report.baselines import periods_of
from .report.components import Component, as_table, components_at, components_of_average
from .report.effect_maps import EffectMap
from .report.holdouts import split_rows
from .report.parameters import as_frame
from .report.quantities import Quantity, Units
from .report.record import Report
from .report.scoring import Scored, Scores, pooled, score_rows
from .report.summary import describe_censoring, describe_data, describe_fit, describe_parameters

_RESULTS = ("mean", "std", "lower", "upper")


def _require_level(level: float) -> None:
    if not isinstance(level, float | np.floating) or not 0 < level < 1:
        raise ValueError(f"`level` must be between 0 and 1, such as 0.95, but it is {level!r}.")


def _require_limit(above: Any) -> None:
    if above is not None and not (isinstance(above, numbers.Real) and math.isfinite(above)):
        raise ValueError(f"`above` must be one number in the target's units, but it is {above!r}.")


def _quantile_columns(quantiles: Any) -> dict[str, float]:
    """Return the share that each column of quantiles holds, by the column's name."""
    shares = listed(quantiles)
    if not all(isinstance(x, numbers.Real) and 0 < float(x) < 1 for x in shares):
        raise ValueError(
            "`quantiles` must be numbers between 0 and 1, such as [0.5, 0.9], but it is "
            f"{quantiles!r}."
        )
    return {f"q{share:.10g}": float(share) for share in shares}


def _require_kernel_ignores_sides(kernel: Any, scaling: Scaling) -> None:
    """Refuse a user's kernel that would take a row's side of its limit for a coordinate."""
    if kernel is None or (column := scaling.side_column) is None:
        return
    if column in Factor(kernel, tuple(range(column + 1 + bool(scaling.columns.size)))).reads():
        raise ValueError(
            f"Column {column} of X says which rows are censored, and `kernel` reads it. Give the "
            "kernel `active_dims` without that column, such as [0] for time alone."
        )


def _scored(fitted: "TableModel", test: Rows, level: float) -> Scored:
    periods = periods_of(fitted)
    return score_rows(fitted.predictive, fitted.scaling, fitted.rows, test, level, periods)


@dataclasses.dataclass(eq=False, repr=False)
class TableModel(MapMethods):
    """What `stgp.fit_table` returns. Methods that read a table take `read_table`'s options."""

    model: Any
    """The underlying model, whose X is `inputs(table)`. It takes its mean function as known.

    Of an average over kernels, it is the kernel of most weight, on the longest series.
    """
    scaling: Scaling
    rows: Rows
    history: History | None = None
    units: str | None = None
    unused: int = 0
    cost: float = 0.0
    report: Report = dataclasses.field(default_factory=Report)
    sweep: Mapping[str, np.ndarray] | None = None  # what a saved model keeps of its posterior
    plan: Plan | None = None  # as the fit left it. Formats 1 and 2 have no plan and no choices.
    choices: Choices | None = None  # with the user's own parts as they were before the fit
    averaged: TableAverage | None = None  # the average over kernels, if it has any weight

    def __post_init__(self) -> None:
        self._kept: dict[str, tuple[Any, Any]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": {}}

    def _once(self, name: str, work: Callable[[], Any]) -> Any:
        """Return the result of some work, which is done again only if the model has changed."""
        key = fingerprint(self.model)
        if name not in self._kept or self._kept[name][0] != key:
            self._kept[name] = key, work()
        return self._kept[name][1]

    @classmethod
    def fit_rows(
        cls, columns: Schema, rows: Rows, choices: Choices, monitoring: Monitoring
    ) -> "TableModel":
        """Return the model of some rows. `fit_table` and each fold of `evaluate` come here."""
        choices = dataclasses.replace(choices, is_censored=rows.is_censored)
        family, untrained = choices.family, copy.deepcopy(choices)
        for code, name in enumerate(columns.target_columns):
            own = rows.where(columns.target_codes(rows.inputs) == code)
            if not len(own.values):
                raise ValueError(f"The target {name!r} has no reading to fit. Leave it out.")
            if own.side.all():
                raise ValueError(
                    f"Every reading of {name!r} is a limit, so nothing shows its scale. To map the "
                    "chance of passing a limit, fit that as a label with the likelihood bernoulli."
                )
            family.require_fittable(name, own.values)
        standardised = choices.names_family and family.link is None
        scaling = Scaling.of(columns, rows, standardised, robust=family.has_heavy_tails)
        _require_kernel_ignores_sides(choices.kernel, scaling)
        step = Design(columns, rows.inputs).step.length
        scaling, clock = choose_clock(scaling, rows, choices.periods, step, choices.clock)
        step /= scaling.spreads[0]
        fitted = cls(None, scaling, rows, report=Report(clock=clock), choices=untrained)
        if weight := plan_weight(columns, rows, choices, bool(monitoring.callbacks)):
            fitted.model, plan, fitted.history, errors = procedure.fit(
                scaling.observations(rows), scaling, choices, step, monitoring
            )
            assert plan.method is not None
            fitted.plan, fitted.cost = plan, plan.method.seconds
            fitted.report = Report(str(plan.method), clock, errors)
        if may_be_lognormal(columns, rows, choices):
            in_logs = dataclasses.replace(choices, likelihood="lognormal")
            other = cls.fit_rows(columns, rows, in_logs, Monitoring(progress=monitoring.progress))
            return other if predicts_better(other, fitted) else fitted
        if weight == 1:
            return fitted
        average = TableAverage.fit(scaling, rows, choices, step, weight, monitoring.progress)
        return fitted._with_average(average)

    def _with_average(self, average: TableAverage) -> "TableModel":
        """Return the model with an average of its rows. With no plan, that also gives `model`."""
        model, history = self.model, self.history
        if not average.plan_weight:
            model = member_model(average, self.scaling, self.rows, self._choices)
            history = History([-average.series.log_evidence], True, "an average needs none")
        average = dataclasses.replace(average, parameters=parameter_values(model))
        return dataclasses.replace(self, model=model, history=history, averaged=average)

    @property
    def _average(self) -> TableAverage | None:
        """The average that answers. A user who trains `model` further gets that model's answers."""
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
    def _plan_answers(self) -> PlanAnswers:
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
        plan, average = self._plan_answers, self._average
        if average is None:
            return plan
        return AveragedAnswers(average, plan, self.scaling, self.rows, self._choices)

    @property
    def latent(self) -> LatentPosterior:
        return self._plan_answers.latent

    def saved_arguments(self) -> dict[str, Any]:
        arguments = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        unswept = isinstance(self.model, VecchiaModel) or (self.averaged and not self.plan)
        return arguments | {"sweep": None if unswept else self.latent.record()}

    def predictive(self, X: Any) -> Predictive:
        return self.answers.predictive(X)

    def left_out(self, chosen: np.ndarray) -> Predictive:
        """Return the distribution of each of some fitted rows, given all the others."""
        return self.answers.left_out(self.scaling.inputs(self.rows.inputs[chosen]), chosen)

    def _by_pieces(
        self, X: np.ndarray, columns: Callable[[np.ndarray], dict[str, np.ndarray]]
    ) -> dict[str, np.ndarray]:
        """Return the columns of all the rows X, from a function that gives those of some rows."""
        results: dict[str, np.ndarray] = {}
        for rows in self.answers.pieces(X):
            for name, values in columns(rows).items():
                results.setdefault(name, np.empty(len(X)))[rows] = values
        return results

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
        if isinstance(model, VecchiaModel) or model.engine == DENSE:
            read = Factor(model.kernel, tuple(range(X.shape[1]))).reads()
        else:
            read = model.as_problem().timeline.space_columns
        width = 1 + max(read, default=0)
        names = tuple(f"x{i}" for i in range(X.shape[1]))
        columns = Schema("time", "y", names[1:width], names[width:])
        scaling = Scaling(columns, np.zeros(X.shape[1]), np.ones(X.shape[1]))
        return cls(model, scaling, Rows(X, Y[:, 0]).where(~np.isnan(Y[:, 0])))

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
        """Their places, if there are any."""
        sets = getattr(self.model, "inducing_variable", None)
        sets = sets if isinstance(sets, list) else [sets]
        Z = [np.asarray(points.Z) for points in sets if points is not None]
        places = self.scaling.places(np.vstack(Z)) if Z else None
        return pd.DataFrame(places, columns=list(self._columns.space), dtype=float)

    def _quantities(self) -> tuple[list[Quantity], Units]:
        units = Units.of(self.model, self.scaling, self.units)
        return self._once("parameters", lambda: self.answers.quantities(units)), units

    def parameters(self, level: float = 0.95) -> pd.DataFrame:
        """The coefficients, and the parameters of the kernel and the likelihood, with intervals.

        Under a link, the terms and effects are on its scale. The intervals of a kernel's
        parameters come from Fisher's information, and so hold only with plenty of rows.

        :param level: of the central intervals.
        :returns: a row for each, by name, with its `estimate`, `lower`, `upper` and `unit`.
        """
        _require_level(level)
        return as_frame(self._quantities()[0], level)

    def summary(self) -> str:
        """What was fitted, in days, kilometres and the target's units."""
        average = self._average
        lines = [
            *describe_data(self.sampling_design, self.unused, self.report.added),
            *describe_censoring(self.rows),
            *([("answers", describe_average(average))] if average else []),
            *describe_fit(self.model, len(self.pseudo_points), self.history, self.report),
            *describe_parameters(self.model, *self._quantities()),
        ]
        width = max(len(label) for label, _ in lines) + 2
        return "\n  ".join(
            [", ".join(self._columns.target_columns), *(f"{x:<{width}}{text}" for x, text in lines)]
        )

    __repr__ = summary

    def inputs(self, table: Any, **reading: Any) -> np.ndarray:
        """The X that `model` takes for a table's rows.

        :param table: with the model's columns, but for the target.
        :param reading: the options of `read_table`.
        """
        asked = self._questions(table, "the row's X holds NaN", reading)[1]
        return np.asarray(self.scaling.inputs(asked.inputs))

    def _questions(self, table: Any, fate: str, reading: Any) -> tuple[Table, Questions]:
        opened = self._columns.open(table, **reading)
        self.sampling_design.require_near(opened)
        return opened, read_questions(opened, self._columns, fate)

    def predict_at_inputs(
        self, inputs: np.ndarray, level: float, above: float | None = None, quantiles: Any = ()
    ) -> dict[str, np.ndarray]:
        """The columns that `predict` adds, for an array of `Schema.inputs`."""
        _require_level(level)
        _require_limit(above)
        scaling = self.scaling
        self.sampling_design.warn_of_far_times(inputs)
        X, shares = np.asarray(scaling.inputs(inputs)), _quantile_columns(quantiles)

        def columns(rows: np.ndarray) -> dict[str, np.ndarray]:
            predictive = self.predictive(X[rows])
            centre, spread = scaling.target_scale(inputs[rows])
            results = predictive.results(centre, spread, level)
            if above is not None:
                results["p_above"] = predictive.above((above - centre) / spread)
            for name, share in shares.items():
                results[name] = centre + spread * predictive.quantile(share)
            return results

        return self._by_pieces(X, columns)

    def predict(
        self,
        table: Any,
        *,
        level: float = 0.95,
        above: float | None = None,
        quantiles: Any = (),
        **reading: Any,
    ) -> pd.DataFrame:
        """The table's rows, with the `mean`, `std`, `lower` and `upper` of a new observation.

        For labels, `mean` is the probability of 1, and the interval is that probability's.

        :param table: with the model's columns, but for the target. A row that lacks one of them
            gets a warning and empty results.
        :param level: of the central interval.
        :param above: a limit. It adds `p_above`, the chance that a new observation exceeds it.
        :param quantiles: shares, such as [0.5, 0.9]. They add the columns `q0.5` and `q0.9`.
        :param reading: the options of `read_table`.
        """
        _require_level(level)
        _require_limit(above)
        table, asked = self._questions(table, "the row has no prediction", reading)
        inputs, whole = asked.inputs, asked.is_whole
        names: tuple[str, ...] = _RESULTS if above is None else (*_RESULTS, "p_above")
        names += tuple(_quantile_columns(quantiles))
        results = {name: np.full(len(whole), np.nan) for name in names}
        if whole.any():
            for name, values in self.predict_at_inputs(
                inputs[whole], level, above, quantiles
            ).items():
                results[name][whole] = values
        return beside(asked.frame(table, self._columns), results)

    def sample(
        self, table: Any, num_samples: int, *, seed: Any = None, **reading: Any
    ) -> np.ndarray:
        """Joint draws of the expected value of each row, without a new observation's noise.

        :param table: as for `predict`.
        :param num_samples: how many draws.
        :param seed: an integer, which always gives the same draws.
        :param reading: the options of `read_table`.
        :returns: [num_samples, rows], for the rows that `predict` gives, in the target's units.
        """
        require_count(num_samples, "num_samples", least=1)
        inputs, whole, _ = self._questions(table, "the row has no draws", reading)[1]
        draws = np.full([num_samples, len(whole)], np.nan)
        if whole.any():
            self.sampling_design.warn_of_far_times(inputs[whole])
            values = self.answers.draws(self.scaling.inputs(inputs[whole]), num_samples, seed)
            centre, spread = self.scaling.target_scale(inputs[whole])
            draws[:, whole] = centre + spread * values
        return draws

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
            inputs, whole, _ = self._questions(table, "the row has no components", reading)[1]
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
        _require_level(level)
        effect = EffectMap(self.model, self.scaling, self.rows.inputs, name)
        return effect.frame(table, level, **options)

    def residuals(self) -> pd.DataFrame:
        """Each fitted row against its prediction from all the others, with no refit.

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
        :param weights: a column's name, one number such as a cell's area, or one for each row. A
            Series is aligned with the table by its index.
        :param how: "sum", or "mean", which divides by the sum of the group's weights.
        :param level: of the central interval.
        :param reading: the options of `read_table`.
        :returns: a row for each group, with its `by`, `mean`, `std`, `lower` and `upper`.
        :raises ValueError: if a column or a weight is missing, or no row has every input.
        """
        _require_level(level)
        table = self._columns.open(table, **reading)
        self.sampling_design.require_near(table)
        return aggregate(self.answers, self.scaling, table, by, weights, how, level)

    def forecast(
        self,
        horizon: Any,
        *,
        step: Any = None,
        places: Any = None,
        level: float = 0.95,
        above: float | None = None,
        quantiles: Any = (),
    ) -> pd.DataFrame:
        """Predict past the last time, at every fitted place, or past each series' own last time.

        :param horizon: such as "30d" or "2y". A bare number counts steps if time is dates, and is
            otherwise in time's own unit.
        :param step: the data's usual gap by default.
        :param places: a table of other places or of some series. Its covariates are held fixed.
        :param level: as for `predict`.
        :param above: as for `predict`.
        :param quantiles: as for `predict`.
        """
        inputs, columns = self.sampling_design.forecast(horizon, step, places)
        results = self.predict_at_inputs(inputs, level, above, quantiles)
        return beside(columns.frame(inputs), results)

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
        :param holdout: "rows" at random (the default), whole "stations", or the "future".
        :param fraction: of the rows, places or times.
        :param folds: cross-validate, so that each row or station is held out once. For the future,
            this many origins roll forward, and each forecasts that `fraction` of the times.
        :param horizon: of each origin's forecast, as for `forecast`, in place of a `fraction`. It
            implies the holdout "future". Separate series count back from their own ends.
        :param seed: of the random choice.
        :param refit: whether the whole fit is made again without the held-out rows, as `fit_table`
            made it. Otherwise only the mean's coefficients are.
        :param level: of the intervals that are scored.
        :param progress: whether to draw progress bars on standard error.
        :param reading: the options of `read_table`.
        :returns: the model's scores, and those of plain baselines.
        """
        _require_level(level)
        if table is not None:
            if holdout is not None or folds is not None or horizon is not None:
                raise ValueError("Give a table to score, or a holdout's options, but not both.")
            table = self._columns.open(table, target=True, **reading)
            rows = read_rows(table, self._columns, self.family)
            self._warn_of_fitted_targets(rows)
            return pooled([_scored(self, rows, level)], self.scaling.with_groups_of(table), level)
        holdout = holdout or ("rows" if horizon is None else "future")
        splits = split_rows(self.sampling_design, holdout, fraction, folds, seed, horizon)
        scored = []
        for train, test in tqdm(splits, "folds", disable=not (progress and folds)):
            other = self._without(~train, refit, progress and not folds)
            scored.append(_scored(other, self.rows.where(test), level))
        return pooled(scored, self.scaling, level)

    def _warn_of_fitted_targets(self, rows: Rows) -> None:
        """A table that tests one target often still holds the others, which were fitted."""
        is_fitted = updating.are_among(rows, self.rows) if self._columns.targets else np.zeros(0)
        if is_fitted.any() and not is_fitted.all():
            codes = np.unique(self._columns.target_codes(rows.where(is_fitted).inputs))
            names = [self._columns.targets[code] for code in codes]
            warn(
                f"The model was fitted to {is_fitted.sum():,} of these readings, of {names}, so "
                "their scores are too kind. Leave them out, or read `by_target` for the others."
            )

    def _without(self, hidden: np.ndarray, refit: bool, progress: bool) -> "TableModel":
        """Return the model of the other rows, fitted as this one was or with its parameters."""
        rows = self.rows.where(~hidden)
        if refit and self.choices:
            monitoring = Monitoring(progress=progress)
            return self.fit_rows(self._columns, rows, copy.deepcopy(self.choices), monitoring)
        return self._on_rows(
            self.scaling, rows, lambda: self._plan_without(hidden, refit, progress)
        )

    def _on_rows(
        self, scaling: Scaling, rows: Rows, with_plan: Callable[[], "TableModel"]
    ) -> "TableModel":
        """Return the model of other rows. `with_plan` returns it with its plan moved to them."""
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

    def _plan_without(self, hidden: np.ndarray, refit: bool, progress: bool) -> "TableModel":
        rows = self.rows.where(~hidden)
        data, settings = self.scaling.observations(rows).data, self._choices.settings
        model = updating.on_rows(self.model, data, np.flatnonzero(~hidden))
        updating.settle(model, settings, with_mean=True)
        if refit:  # An earlier release did not save how the model was chosen.
            gradients.train(model, self.cost, settings, progress=progress)
        return dataclasses.replace(self, model=model, rows=rows, sweep=None)

    def update(self, table: Any, **reading: Any) -> "TableModel":
        """A new model that has also seen these rows, with the same parameters. This one is kept.

        Only if the rows bring a new station or group, which needs a level, are the mean's
        coefficients estimated again. Rows that the model already has are left out with a warning.
        The first censored rows that a model sees make it fit all its rows again.

        :param table: rows at any time and place, with their target.
        :param reading: the options of `read_table`.
        """
        table = self._columns.open(table, target=True, **reading)
        scaling = self.scaling.with_groups_of(table)
        read, positions = locate_rows(table, scaling.columns, self.family)
        new = updating.unseen(self.rows, read, table.name)
        updating.require_learned_places(self.model, self.sampling_design, new, table.name)
        rows = Rows.joined([self.rows, new])
        if rows.is_censored and not scaling.is_censored:
            return self._with_first_limits(scaling, rows, table.name)
        other = self._on_rows(scaling, rows, lambda: self._plan_with(scaling, rows))
        other.unused = self.unused + len(table) - len(np.unique(positions))
        other.report = dataclasses.replace(other.report, added=self.report.added + len(new.values))
        other.warn_of_thin_series()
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
        if self.averaged and self._columns.has_separate_series:
            for caution in cautions(self.averaged.series.panel, self._columns.series_name):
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

    def for_export(self) -> Served:
        return Served(
            self.answers.for_export(), self.scaling, self.sampling_design.credible_times()
        )
