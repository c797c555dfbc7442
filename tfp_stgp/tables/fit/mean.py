"""Estimating the coefficients of the default mean function.

During the fit, `MeanEstimator` does it under a plan's terms. Afterwards, `estimate_mean` does it
under a model's GPflow kernel.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

from tfp_stgp.inference.engines.choices import DENSE
from tfp_stgp.inference.neighbours.pooling import LEAST_NOISE_SHARE, pool
from tfp_stgp.inference.neighbours.rankings import rankings
from tfp_stgp.inference.neighbours.search import Search
from tfp_stgp.inference.neighbours.summands import Summand, prior_variances, split
from tfp_stgp.inference.neighbours.whitening import (
    DenseWhitening,
    NeighbourWhitening,
    PooledWhitening,
    Whitening,
)
from tfp_stgp.inference.sites.gaussian import NoisyValues
from tfp_stgp.inference.solvers.dense import dense_posterior
from tfp_stgp.models.learned import SiteModel
from tfp_stgp.models.vecchia import may_pool

from ..data.faults import canonical_order
from ..families import family_of
from . import default_effects
from .anchors import Anchors
from .effects.bases import Harmonics
from .effects.estimation import estimate, estimate_as_independent, fitted_values
from .effects.levels import Stations
from .effects.regression import Effect, Regression
from .evidence import Evidence
from .geometry import Geometry
from .noisy_rows import NoisyRows, noisy_rows
from .plan import Plan
from .settings import Sample, Settings
from .target_effects import levels_within
from .term_sum import TermSum
from .terms import TargetCovariance

# The first estimate takes the rows as independent, so higher harmonics would fit correlated noise.
_FIRST_HARMONICS = 3
_STEEP_TREND_SHARE = 0.9  # A trend that explains this share of the variance is in the first plan.
_LEAST_SPREAD = 0.03  # the least residual spread of a target, as a share of all the targets'
_LEAST_NOISE = 1e-12  # the least noise of a row, as a share of the prior's variance


def _sample_for(effects: Sequence[Effect], exact_rows: int, settings: Settings) -> Sample:
    """Return the sample on which effects are estimated. Stations and groups need a larger one."""
    has_levels = any(levels_within(effect) for effect in effects)
    rows = settings.level_rows if has_levels else settings.effect_rows
    return Sample(exact_rows, rows, settings.effect_neighbours, 0.0)


def _lowest_harmonics(effect: Effect) -> Effect:
    if not isinstance(effect.basis, Harmonics):
        return effect
    return effect.subset(np.tile(np.arange(len(effect.basis.multiples)) < _FIRST_HARMONICS, 2))


def _station_effects(effects: Sequence[Effect]) -> list[Effect]:
    return [effect for effect in effects if isinstance(levels_within(effect), Stations)]


class MeanEstimator:
    """The estimator of a table's effects under any plan. It keeps all the candidate effects.

    :param trend: the trend that the search may add or drop, if there is one.
    :param response_time: how far an effect may lag its cause, in the unit of X.
    """

    def __init__(
        self,
        effects: Sequence[Effect],
        trend: Effect | None,
        evidence: Evidence,
        geometry: Geometry,
        settings: Settings,
        response_time: float = 0.0,
    ) -> None:
        self._response_time = response_time
        self._effects, self._trend = list(effects), trend
        self._evidence, self._geometry, self._settings = evidence, geometry, settings
        # The stations' effects need every row. So in a long record they are set aside here, and
        # estimated only on request.
        self._deferred: list[Effect] | None = None
        # the evidence of all rows, if the search sees only some
        self._whole: Evidence | None = None

    def starting_plans(
        self, family: str, rows: NoisyRows, periods: Sequence[float], target_column: int | None
    ) -> list[Plan]:
        """Return the plans from which the search starts.

        Their effects are a first estimate that takes the rows as independent, and their terms share
        out its residual variance.
        """
        X, geometry, variance = rows.X, self._geometry, default_effects.spread_of(rows.values) ** 2
        simple = list(map(_lowest_harmonics, self._effects))
        first, left = estimate_as_independent(simple, X, rows.values, variance)
        residuals = rows.values - fitted_values(first.effects, X)
        if self._trend and len(X) > 2:
            times = (X[:, 0] - X[:, 0].mean()) / np.linalg.norm(X[:, 0] - X[:, 0].mean())
            if (times @ residuals) ** 2 > _STEEP_TREND_SHARE * residuals @ residuals:
                simple.append(self._trend)
                first, left = estimate_as_independent(simple, X, rows.values, variance)
        self._effects = [
            default_effects.with_fitted_stations(effect, found, X, geometry, left, self._settings)
            for effect, found in zip(self._effects, first.effects, strict=False)
        ]
        if _station_effects(simple) and len(X) > self._settings.effect_rows:
            self._deferred = _station_effects(self._effects)
        covariances = [TermSum.starting(x, periods, left) for x in geometry.alternatives()]
        if target_column is not None:
            residuals = rows.values - fitted_values(first.effects, X)
            spreads = default_effects.spreads_by_target(X, residuals, target_column)
            spreads = np.maximum(spreads, _LEAST_SPREAD * left**0.5)
            targets = TargetCovariance.independent(target_column, spreads)
            covariances = [x.for_targets(geometry, targets) for x in covariances]
        return [Plan(family, covariance).with_estimate(first) for covariance in covariances]

    def _timing_error(self, plan: Plan) -> float:
        """Return the variance that is added to each row's noise while effects are estimated.

        A holiday's effect does not begin exactly at midnight, and a house warms hours after the
        air. In a smooth record, generalised least squares relies on the changes from one row to the
        next, and would find neither effect. So the change of f within `response_time` is counted as
        noise.
        """
        if self._response_time <= self._geometry.step:
            return 0.0
        pair = np.repeat(self._evidence.X[:1], 2, 0).astype(gpflow.default_float())
        pair[:, 0] = 0, self._response_time
        covariance = plan.terms.kernel()(pair).numpy()
        return self._settings.timing_error * max(float(covariance[0, 0] - covariance[0, 1]), 0)

    def estimate(
        self,
        plan: Plan,
        rows: NoisyRows,
        from_all_effects: bool,
        precise: bool,
        with_stations: bool = False,
    ) -> Plan:
        """Return the plan with its effects estimated under its covariance.

        :param from_all_effects: whether to start from every candidate effect, and not only from
            those that the plan kept.
        :param precise: whether to use the largest sample, because the estimate is final or the
            sites depend on it.
        :param with_stations: whether to estimate the stations' effects of a long record too.
            Otherwise they keep their values.
        """
        settings, values = self._settings, rows.values
        # A trend that the user requested is among `self._effects` instead.
        chosen_trend = plan.trend if self._trend else ()
        effects = [*self._effects, *chosen_trend] if from_all_effects else list(plan.effects)
        held: list[Effect] = []
        if self._deferred is not None:
            effects = [effect for effect in effects if effect not in _station_effects(effects)]
            if with_stations:
                effects += self._deferred
            else:
                held = _station_effects(plan.effects)
                values = values - fitted_values(held, rows.X)
        exact_rows = settings.dense_rows if precise and plan.terms.log_noise else 0
        sample = _sample_for(effects, max(exact_rows, settings.to_refine.exact_rows), settings)
        if not precise and sum(len(x.variances) for x in effects) <= 1 + len(plan.trend):
            sample = settings.to_compare  # The search integrates out a level and a trend anyway.
        evidence = self._evidence
        if precise and len(evidence.X) < len(rows.X):
            evidence = self._whole = self._whole or Evidence(rows.X, self._geometry.step)
            if plan.terms.log_noise is None:
                evidence.pool(plan.terms, rows, settings)
        blurred = rows._replace(noise=rows.noise + self._timing_error(plan))
        whitening = evidence.whitening(plan.terms, blurred, sample)
        found = estimate(effects, evidence.X, values[evidence.chosen], whitening, retune=True)
        if with_stations and self._deferred is not None:
            self._deferred = _station_effects(found.effects)
        if held:
            return dataclasses.replace(
                plan.with_estimate(found), effects=(*found.effects, *held), root=None
            )
        return plan.with_estimate(found)


def has_coefficients(model: Any) -> bool:
    """Return whether a model has the default mean, and a kernel with one output."""
    one_output = not isinstance(model.kernel, gpflow.kernels.MultioutputKernel)
    return isinstance(model.mean_function, Regression) and one_output


def has_coefficient_covariance(model: Any) -> bool:
    """Return whether the mean's coefficients were estimated with their covariance."""
    return has_coefficients(model) and model.mean_function.root is not None


def _whitening_of(model: Any, rows: NoisyRows, sample: Sample) -> Whitening:
    """Return the map that makes the rows independent under the model's kernel and their noise."""
    X, summands = tf.constant(rows.X), split(model.kernel, rows.X.shape[1])[0]
    noise = np.maximum(rows.noise, _LEAST_NOISE * prior_variances(summands, X).numpy())
    if model.engine == DENSE or len(noise) <= sample.exact_rows:
        zeros = tf.zeros(len(noise), tf.float64)
        posterior = dense_posterior(summands, X, NoisyValues(zeros, zeros + 1, tf.constant(noise)))
        precision = np.sum(1 / (noise + prior_variances(summands, X).numpy()))
        return DenseWhitening(lambda x: posterior.whiten(tf.constant(x)), len(noise), precision)
    if not (may_pool(model) and (pools := pool(summands, rows.X, 1 / noise, sample.neighbours))):
        return _through_neighbours(summands, X, noise, sample)
    of_means = 1 / np.bincount(pools.labels, 1 / noise)
    of_centres = np.maximum(of_means - pools.averaged_out(summands), LEAST_NOISE_SHARE * of_means)
    whitening = _through_neighbours(summands, pools.centres, of_centres, sample)
    return PooledWhitening(whitening, pools, 1 / noise)


def _through_neighbours(
    summands: Sequence[Summand], X: tf.Tensor, noise: np.ndarray, sample: Sample
) -> NeighbourWhitening:
    search = Search(rankings(summands, X), X, sample.neighbours, seed=0)
    members = search.earlier(search.sample(sample.conditionals))
    whitening = NeighbourWhitening.under(summands, X.numpy(), noise, members)
    if not np.isfinite(whitening.weights).all():
        raise FloatingPointError(
            "The covariance of some near rows is singular to rounding error. Use float64, or a "
            "likelihood with more noise."
        )
    return whitening


def estimate_mean(model: Any, settings: Settings, retune: bool = False) -> None:
    """Estimate the coefficients of a model's default mean function, in place.

    The stations and groups become those of the model's present rows. With learned sites, this is
    one step of Newton's method.

    :param retune: whether to update the effects' prior variances too.
    """
    if not has_coefficients(model):
        return
    rows, mean = noisy_rows(model), model.mean_function
    rows = rows.take(canonical_order(rows.X, rows.values))
    effects = [
        x if x.levels is None else dataclasses.replace(x, levels=x.levels.seen_in(rows.X))
        for x in mean.all_effects()
    ]
    family = family_of(model.likelihood)
    if isinstance(model, SiteModel) and family.link and not family.is_transformed_gaussian:
        rows = Anchors.of(effects, rows.X, mean.centre).added_to(rows)
    whitening = _whitening_of(model, rows, _sample_for(effects, settings.dense_rows, settings))
    found = estimate(effects, rows.X, rows.values - mean.centre, whitening, retune)
    mean.set_estimates(found.effects, found.root)
