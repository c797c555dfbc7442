"""A greedy search over plans: fit the parameters by Fisher scoring, and try one change at a time.

A change adds, drops or alters a term, or adds or drops the trend. It is kept if it lowers the loss
by a margin for each parameter that it adds, as with Akaike's criterion.
"""

import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tfp_stgp.inference.neighbours.threads import one_blas_thread
from tfp_stgp.inference.reml import fisher

from .effects.regression import Effect
from .evidence import Evidence
from .geometry import Geometry
from .noisy_rows import NoisyRows
from .plan import Plan
from .settings import Sample, Settings
from .terms import KINDS
from .terms.base import Change, replaced

_NEGLIGIBLE = 0.02  # Dropping a term of less variance is tried first, so later trials are faster.
_TREND_NATS = 1.0  # what a trend must gain, beyond the cost of its prior


class Fitted(NamedTuple):
    """A plan with optimised parameters, and how the optimisation went."""

    plan: Plan
    loss: float  # the negative log-likelihood
    gain: float  # in nats, since the start of this fit
    converged: bool
    errors: np.ndarray  # the standard errors of the covariance's parameters


class _Proposal(NamedTuple):
    """A changed plan that is yet to be fitted."""

    label: Hashable
    plan: Plan
    margin: float  # the nats that it must gain; negative for a simpler plan, which may lose some


class PlanSearch:
    """The search over one table's plans. It remembers the changes, so that each is tried once.

    :param steps: the most steps of Fisher scoring in one fit. With 0, nothing is changed.
    :param trend: the effect that a plan may add or drop, if there is one.
    """

    def __init__(
        self,
        evidence: Evidence,
        geometry: Geometry,
        settings: Settings,
        steps: int,
        trend: Effect | None = None,
    ) -> None:
        self._geometry, self._settings, self._steps = geometry, settings, steps
        self._trend, self._tried = trend, set[Hashable]()
        self.on_fit: Callable[[], object] = tuple  # It is called after each fit.
        self._evidence = evidence
        # If the likelihood has a dispersion, a term that is like noise would compete with it.
        self.may_add_noise = False
        # A few counts or labels cannot rule a term out, and no noise would take over its variance.
        # Without the term, intervals for f would be too narrow.
        self.may_drop_terms = True

    def _fit(
        self,
        plan: Plan,
        rows: NoisyRows,
        sample: Sample,
        steps: int,
        rival: float = np.inf,
        on_step: Callable[[Plan, float], bool] | None = None,
        longest_fall: float = np.inf,
    ) -> Fitted | None:
        """Return the plan with optimised parameters, or None if its loss cannot be evaluated.

        :param rival: the loss to beat. A fit that is not going to beat it stops early.
        """

        def at(values: np.ndarray) -> Plan:
            return plan.with_covariance(plan.terms.with_values(values))

        with one_blas_thread():
            optimum = fisher.minimise(
                self._evidence.objective(plan, rows, sample),
                plan.terms.parameters_with_floors(longest_fall),
                *(min(steps, self._steps), sample.tolerance, rival),
                on_step and (lambda values, loss: on_step(at(values), loss)),
            )
        self.on_fit()
        return optimum and Fitted(at(optimum.values), *optimum[1:])

    def improve(
        self,
        plan: Plan,
        rows: NoisyRows,
        sample: Sample,
        steps: int | None = None,
        on_step: Callable[[Plan, float], bool] | None = None,
        longest_fall: float = np.inf,
    ) -> Fitted:
        """Return the plan with better parameters.

        :param on_step: a function that is given each step's plan and loss, and returns whether to
            stop.
        :param longest_fall: how far the log of a term's variance may fall.
        """
        steps = self._steps if steps is None else steps
        if (fitted := self._fit(plan, rows, sample, steps, np.inf, on_step, longest_fall)) is None:
            raise FloatingPointError("No kernel fits these rows. Check for extreme values.")
        return fitted

    def best_of(self, plans: Sequence[Plan], rows: NoisyRows) -> Plan:
        """Return the best of some starting plans, each roughly fitted."""
        sample = self._settings.to_compare
        sample = sample._replace(tolerance=4 * sample.tolerance)
        fits = [self.improve(plan, rows, sample) for plan in plans]
        return min(fits, key=lambda fitted: fitted.loss).plan

    def _score(self, plan: Plan, rows: NoisyRows, steps: int, rival: float) -> Fitted | None:
        """Return the plan fitted with its own neighbours, if its loss is then below `rival`."""
        sample = self._settings.to_compare
        fitted = self._fit(plan, rows, sample, steps, rival)
        if not fitted or fitted.loss >= rival:
            return None
        if self._evidence.has_other_neighbours(fitted.plan.terms, sample):
            fitted = self._fit(fitted.plan, rows, sample, steps, rival)
        return fitted if fitted and fitted.loss < rival else None

    def _changes(self, plan: Plan) -> tuple[list[Change], Iterator[Change]]:
        """Return the changes that drop a negligible term, and then all other changes of terms."""
        terms, has_noise = plan.terms.terms, not self.may_add_noise
        weakest_first = sorted(terms, key=lambda term: term.variance) if len(terms) > 1 else []
        weak = [x for x in weakest_first if x.variance < _NEGLIGIBLE]
        others = itertools.chain(
            *(kind.changes(terms, self._geometry, has_noise) for kind in KINDS),
            (Change(("drop", x.role), replaced(terms, x)) for x in weakest_first),
        )
        return [Change(("drop a weak term", x.role), replaced(terms, x)) for x in weak], others

    def _proposal(self, plan: Plan, change: Change) -> _Proposal:
        covariance = plan.terms.with_terms(change.terms)
        added = covariance.parameters.free_count - plan.terms.parameters.free_count
        margin = self._settings.nats_per_parameter * added - change.bonus
        return _Proposal(change.label, plan.with_covariance(covariance), margin)

    def _trend_proposals(self, plan: Plan) -> Iterator[_Proposal]:
        """Yield the plan without its trend or, if it has none, with one."""
        if self._trend is None:
            return
        if plan.trend:
            yield _Proposal("trend", plan.with_trend(), -_TREND_NATS)
        elif "trend" not in self._tried:
            trending, terms = plan.with_trend(self._trend), plan.terms.terms
            # A term that outlasts the record may be standing in for a trend.
            for term in terms if len(terms) > 1 else ():
                if len(term.factors) == 1 and term.time_lengthscale > self._geometry.steps / 2:
                    change = Change(("trend for", term.role), replaced(terms, term), -_TREND_NATS)
                    yield self._proposal(trending, change)
            yield _Proposal("trend", trending, _TREND_NATS)

    def _next_proposal(self, plan: Plan) -> _Proposal | None:
        """Return the first change that has not been tried, or None if there is none."""
        weak, others = self._changes(plan)
        proposals = itertools.chain(
            (self._proposal(plan, x) for x in weak if x.label not in self._tried),
            self._trend_proposals(plan),
            (self._proposal(plan, x) for x in others if x.label not in self._tried),
        )
        fewest_terms = 1 if self.may_drop_terms else len(plan.terms.terms)
        allowed = (x for x in proposals if len(x.plan.terms.terms) >= fewest_terms)
        return next((x for x in allowed if x.label not in self._tried), None)

    def try_changes(self, plan: Plan, rows: NoisyRows) -> Plan:
        """Return the plan with every change that gains. If none does, it is the same object."""
        if not self._steps or self._next_proposal(plan) is None:
            return plan
        best = first = self._score(plan, rows, self._steps, np.inf)
        while best and (proposal := self._next_proposal(best.plan)):
            self._tried.add(proposal.label)
            rival = best.loss - proposal.margin
            if proposal.margin > 0 and not self._evidence.is_exact(self._settings.to_compare):
                rival -= self._settings.neighbours_nats
            best = self._score(proposal.plan, rows, self._settings.trial_steps, rival) or best
        return plan if best is None or best is first else best.plan
