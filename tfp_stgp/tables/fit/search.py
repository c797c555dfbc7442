"""Improving a plan's parameters, and trying changes to the plan one at a time."""

import dataclasses
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...reml import fisher
from .effects.regression import Effect
from .evidence import Evidence, neighbours_key
from .geometry import Geometry
from .noisy_rows import NoisyRows
from .plan import Plan
from .settings import Sample, Settings
from .terms import KINDS
from .terms.base import Change, replaced

_NEGLIGIBLE = 0.02  # A term this weak is put to the test first, so that the rest go faster.
_TREND_NATS = 1.0  # that a trend must gain, beyond what its prior costs


class Fitted(NamedTuple):
    plan: Plan
    loss: float  # the negative log-likelihood
    gain: float  # in nats, since the start of this fit
    converged: bool
    errors: np.ndarray  # the standard errors of the covariance's parameters


class _Proposal(NamedTuple):
    label: Hashable
    plan: Plan
    margin: float  # It must gain this many nats. A simpler plan may lose some.


def _stretches(count: int, settings: Settings) -> np.ndarray:
    """Return the rows that a search sees: all, or some stretches and a scattering of many."""
    if count <= settings.most_search_rows:
        return np.arange(count)
    length = settings.most_search_rows // settings.stretches
    starts = np.linspace(0, count - length, settings.stretches).astype(int)
    scattered = np.random.default_rng(0).choice(count, settings.scattered_rows)
    return np.union1d(starts[:, None] + np.arange(length), scattered)


class PlanSearch:
    """It remembers which changes it has tried, so that each is tried once.

    :param steps: the most that one fit takes. With none, nothing is changed.
    :param trend: the effect that a plan may add or drop, if there is one.
    :param on_fit: is called after each fit.
    """

    def __init__(
        self,
        evidence: Evidence,
        geometry: Geometry,
        settings: Settings,
        steps: int,
        trend: Effect | None = None,
        on_fit: Callable[[], object] = tuple,
    ) -> None:
        self._geometry, self._settings, self._steps = geometry, settings, steps
        self._trend, self._on_fit, self._tried = trend, on_fit, set[Hashable]()
        self._rows = _stretches(len(evidence.X), settings)
        whole = len(self._rows) == len(evidence.X)
        self._evidence = evidence if whole else Evidence(evidence.X[self._rows], geometry.step)

    def _fit(
        self,
        plan: Plan,
        rows: NoisyRows,
        sample: Sample,
        steps: int,
        rival: float = np.inf,
        on_step: Callable[[Plan, float], bool] | None = None,
    ) -> Fitted | None:
        def at(values: np.ndarray) -> Plan:
            return plan.with_covariance(plan.terms.with_values(values))

        optimum = fisher.minimise(
            self._evidence.objective(plan, rows.take(self._rows), sample),
            plan.terms.parameters,
            *(min(steps, self._steps), sample.tolerance, rival),
            on_step and (lambda values, loss: on_step(at(values), loss)),
        )
        self._on_fit()
        return optimum and Fitted(at(optimum.values), *optimum[1:])

    def improve(
        self,
        plan: Plan,
        rows: NoisyRows,
        sample: Sample,
        steps: int,
        on_step: Callable[[Plan, float], bool] | None = None,
    ) -> Fitted:
        """Return the plan with better parameters.

        :param on_step: is given each plan and its loss, and returns whether to stop.
        """
        if (fitted := self._fit(plan, rows, sample, steps, on_step=on_step)) is None:
            raise FloatingPointError("No kernel fits these rows. Check for extreme values.")
        return fitted

    def best_of(self, plans: Sequence[Plan], rows: NoisyRows) -> Plan:
        """Return the best of some starting plans, each roughly fitted."""
        sample = self._settings.to_compare
        sample = sample._replace(tolerance=4 * sample.tolerance)
        fits = [self.improve(plan, rows, sample, self._steps) for plan in plans]
        return min(fits, key=lambda fitted: fitted.loss).plan

    def _score(self, plan: Plan, rows: NoisyRows, steps: int, rival: float) -> Fitted | None:
        """Return the plan fitted and scored on its own neighbours, if its loss is below a rival."""
        sample = self._settings.to_compare
        fitted = self._fit(plan, rows, sample, steps, rival)
        if fitted and fitted.loss < rival and not self._evidence.is_exact(sample):
            moved = neighbours_key(fitted.plan.terms) != neighbours_key(plan.terms)
            fitted = self._fit(fitted.plan, rows, sample, steps, rival) if moved else fitted
        return fitted if fitted and fitted.loss < rival else None

    def _changes(self, plan: Plan) -> Iterator[Change]:
        terms, has_noise = plan.terms.terms, plan.terms.log_noise is not None
        weakest_first = sorted(terms, key=lambda term: term.variance) if len(terms) > 1 else []
        for term in weakest_first:
            if term.variance < _NEGLIGIBLE:
                yield Change(("drop a weak term", term.role), replaced(terms, term))
        for kind in KINDS:
            yield from kind.changes(terms, self._geometry, has_noise)
        for term in weakest_first:
            yield Change(("drop", term.role), replaced(terms, term))

    def _proposals(self, plan: Plan) -> Iterator[_Proposal]:
        size = plan.terms.parameters.free_count
        for label, terms, bonus in self._changes(plan):
            if label not in self._tried:
                covariance = dataclasses.replace(plan.terms, terms=terms)
                added = covariance.parameters.free_count - size
                margin = self._settings.nats_per_parameter * added - bonus
                yield _Proposal(label, plan.with_covariance(covariance), margin)
        if self._trend and "trend" not in self._tried:
            if plan.trend:
                yield _Proposal("trend", plan.with_trend(), -_TREND_NATS)
            else:
                yield _Proposal("trend", plan.with_trend(self._trend), _TREND_NATS)

    def try_changes(self, plan: Plan, rows: NoisyRows) -> Plan:
        """Return the plan with every change that gains. If none does, it is the same object."""
        if not self._steps or next(self._proposals(plan), None) is None:
            return plan
        best = first = self._score(plan, rows, self._steps, np.inf)
        while best and (proposal := next(self._proposals(best.plan), None)):
            self._tried.add(proposal.label)
            rival = best.loss - proposal.margin
            best = self._score(proposal.plan, rows, self._settings.trial_steps, rival) or best
        return plan if best is None or best is first else best.plan
