"""Inference under any likelihood, through Gaussian sites that a rule improves step by step."""

import dataclasses
import functools
from typing import Any, NamedTuple, Self

import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.conversion import finite
from tfp_stgp.foundations.tracing import call_users
from tfp_stgp.foundations.trees import map_tensors
from tfp_stgp.likelihoods.pointwise import count_latents, is_joint
from tfp_stgp.linalg.factor import rounding
from tfp_stgp.linalg.lanes import lanes_first

from ..data.timeline import Timeline
from ..rules import damping
from ..rules.damping import Progress, Reading
from ..rules.gaussians import Gaussian, Site
from ..rules.site_rules import Rule
from ..rules.targets import Targets
from ..sites.gaussian import RowSites
from ..sites.remainder import Remainder
from ..sites.store import SiteShape, SiteValues
from ..solvers.choice import Use
from ..solvers.solver import Solver
from .first_pass import first_pass
from .problem import Problem

_MOST_LATER_STEPS, _LATER_TOLERANCE = 50, 1e-6
_MOST_SETTLING_STEPS, _SETTLING_TOLERANCE, _ROUGHLY_SETTLED = 500, 1e-7, 1e-3
_UNSETTLED = (
    "The sites do not settle at these parameters, so their posterior density is unknown. Call "
    "stgp.fit first, lower the rule's `step_size`, or tighten the prior on the kernel's variance"
)
_IMPROPER = (
    "The posterior is improper or not finite. If the parameters have changed since the sites were "
    "updated, call update_sites(). Otherwise check the mean function and for extreme variances"
)


class SiteUpdate(NamedTuple):
    """How some updates of the sites ended."""

    change: tf.Tensor
    """What one more full step would change, in posterior standard deviations. 0 is converged."""
    backoffs: tf.Tensor
    """How many trial steps were refused and shortened."""


def targets_of(likelihood: Any, timeline: Timeline) -> Targets:
    return Targets.of(likelihood, timeline.X, timeline.Y, timeline.observed, timeline.choices)


def outcome(progress: Progress, backoffs: tf.Tensor) -> SiteUpdate:
    """Summarise the result of `LearnedProblem.settle`, or raise an error if it got stuck."""
    change = finite(
        tf.where(~progress.stuck, progress.change, np.nan),
        "Every site update fails numerically, however short. The model holds the last sites "
        "that worked. Check the mean function, and that no variance is extreme",
    )
    return SiteUpdate(change, backoffs)


@dataclasses.dataclass(frozen=True, eq=False)
class LearnedProblem(Problem):
    """A problem whose sites are learned by the rule in `method`."""

    learned: SiteValues | None = None  # None is no sites yet

    @property
    def rule(self) -> Rule:
        assert self.method.rule is not None
        return self.method.rule

    @property
    def site_shape(self) -> SiteShape:
        rows, columns = self.timeline.Y.shape
        factorised = self.method.mean_field and self.timeline.space_columns
        copies = tuple(self.placement.copies) if factorised else ()
        if is_joint(self.likelihood):
            return SiteShape(count_latents(self.likelihood, columns), rows, copies)
        return SiteShape(1, rows * columns, copies)

    @property
    def values(self) -> SiteValues:
        return self.learned or SiteValues.empty(self.site_shape)

    @functools.cached_property
    def solver(self) -> Solver:
        return self.choose(self.use).rotated(self.values.rotations)

    @property
    def targets(self) -> Targets:
        return targets_of(self.likelihood, self.timeline)

    def remainder_at(self, X: tf.Tensor, residual: tf.Tensor) -> Remainder:
        """Return the parts of f at the rows X that the chains do not model."""
        decomposition = self.placement.decomposition
        latents = count_latents(self.likelihood, self.timeline.Y.shape[1])
        mean = call_users(self.mean_function, X) + tf.zeros([X.shape[0], latents], residual.dtype)
        nugget = decomposition.nugget_covariance(X) if decomposition.nuggets else None
        return Remainder(mean, residual, nugget, is_joint(self.likelihood))

    def remainder(self) -> Remainder:
        return self.remainder_at(self.timeline.X, self.solver.residual())

    def _sweep(self, remainder: Remainder, sites: Site) -> tuple[tf.Tensor, Gaussian]:
        """Return log Z, and the marginal of f at each site."""
        log_z, moments = self.solver.marginals(remainder.row_sites(sites))
        return log_z, remainder.marginal(moments, sites)

    def sites(self) -> list[RowSites]:
        """Return the sites on each chain, and raise an error if they make the posterior improper.

        Negative sites were proper at the parameters of their last update, but may not be at these.
        """
        remainder, sites = self.remainder(), self.values.sites
        if not self.solver.takes_negative_sites:
            return remainder.row_sites(sites)

        def not_finite_if_improper() -> tf.Tensor:
            log_z, marginal = self._sweep(remainder, sites)
            return tf.stop_gradient(log_z + tf.reduce_sum(marginal.root().log_determinant))

        lowest = tf.reduce_min(tf.linalg.eigvalsh(lanes_first(sites.precision)))
        negative = lowest < -1000 * rounding(lowest.dtype) * tf.reduce_max(sites.precision)
        witness = finite(tf.cond(negative, not_finite_if_improper, lambda: lowest), _IMPROPER)
        # XLA drops that check, so there the sites themselves turn NaN.
        nan_or_zero = tf.stop_gradient(0 * witness)
        return remainder.row_sites(sites._replace(shift=sites.shift + nan_or_zero))

    def objective(self, rule: Rule | None = None) -> tf.Tensor:
        """Return the objective of a rule, by default the problem's own, at the present sites."""
        remainder, (sites, cavity, *_) = self.remainder(), self.values
        log_z, marginal = self._sweep(remainder, sites)
        reading = damping.read(
            rule or self.rule, self.targets, sites, log_z, marginal, remainder.site_residual, cavity
        )
        return finite(reading.objective, _IMPROPER)

    def _best_solver(self, sites: list[RowSites]) -> Solver:
        """Return the solver with the mean-field rotations that suit these sites, if it has any."""
        return self.solver.rotated(self.solver.best_rotations(sites))

    def _read(
        self, solver: Solver, remainder: Remainder, sites: Site, log_z: tf.Tensor, at: Gaussian
    ) -> Reading:
        """Apply the rule to the marginals `at`, and keep its step to sites that the
        solver takes.
        """
        reading = damping.read(self.rule, self.targets, sites, log_z, at, remainder.site_residual)
        if not solver.takes_negative_sites:
            wanted = damping.positive_part(sites.precision + reading.precision)
            reading = reading._replace(precision=wanted - sites.precision)
        return reading._replace(extra=(solver.rotations,))

    def training_reading(self, sites: Site) -> Reading:
        """Return the objective and the rule's step at these sites, for a step of the parameters.

        The objective has the gradient that it will have once the sites converge. For most rules,
        one sweep
        then gives both the gradient and the marginals.
        """
        remainder = self.remainder()
        row_sites = remainder.row_sites(sites)
        solver = self._best_solver(row_sites)
        if self.rule.judged_by(self.targets) is not self.rule:
            # These sites are no fixed point of that objective, so the marginals' slopes count.
            log_z, moments = solver.marginals(row_sites)
            return self._read(solver, remainder, sites, log_z, remainder.marginal(moments, sites))
        log_z, moments = solver.constant_marginals(row_sites)
        marginal = map_tensors(tf.stop_gradient, remainder.marginal(moments, sites))
        if self.rule.stationary:
            return self._read(solver, remainder, sites, log_z, marginal)
        # The objective also depends on the means, which follow the parameters. The log normaliser
        # is quadratic in the shifts, so this central difference is exactly pull' mean.
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(marginal.mean)
            reading = self._read(solver, remainder, sites, log_z, marginal)
        pull = tf.stop_gradient(tape.gradient(reading.objective, marginal.mean))
        shift = sites.shift + (reading.slope - tf.stop_gradient(reading.slope))

        def log_z_at(shift: tf.Tensor) -> tf.Tensor:
            return solver.constant_marginals(remainder.row_sites(Site(shift, sites.precision)))[0]

        moved = 0.5 * (log_z_at(shift + pull) - log_z_at(shift - pull))
        return reading._replace(objective=reading.objective + (moved - tf.stop_gradient(moved)))

    def site_reading(self, remainder: Remainder, sites: Site) -> Reading:
        """Return the rule's step at these sites, as constants to a tape.

        The objective of the result says only whether the sites are proper.
        """
        row_sites = remainder.row_sites(sites)
        solver = self._best_solver(row_sites)
        log_z, moments = solver.marginals_alone(row_sites)
        reading = self._read(solver, remainder, sites, log_z, remainder.marginal(moments, sites))
        return map_tensors(tf.stop_gradient, reading)

    def settle(self, steps: Any, tolerance: float = 0.0) -> tuple[Progress, tf.Tensor]:
        """Take up to `steps` steps of the rule, until the sites change by less than the tolerance.

        Return where they arrived, and how many trial steps were refused.
        """
        remainder, start = self.remainder(), self.values.start()
        tolerance = max(tolerance, 1000 * rounding(start.pace.dtype))

        def advance(progress: Progress, backoffs: tf.Tensor) -> tuple[Progress, tf.Tensor]:
            progress = damping.advance(
                lambda sites, _: self.site_reading(remainder, sites), progress, self.rule.step_size
            )
            return progress, backoffs + progress.shrunk

        progress, backoffs = tf.while_loop(
            lambda at, _: ~at.stuck & (at.fresh | (at.change > tolerance)),
            advance,
            (start, tf.constant(0)),
            maximum_iterations=steps + 1,
            parallel_iterations=1,
        )
        return progress, backoffs

    def settled_sites(self) -> Site:
        """Return the rule's fixed point at the present parameters, as constants."""
        progress, backoffs = self.settle(_MOST_SETTLING_STEPS, _SETTLING_TOLERANCE)
        change = outcome(progress, backoffs).change
        nan_or_zero = finite(tf.where(change < _ROUGHLY_SETTLED, 0 * change, np.nan), _UNSETTLED)
        return map_tensors(lambda x: tf.stop_gradient(x + nan_or_zero), progress.reading.sites)

    def after_first_pass(self) -> Self:
        """Return the problem with the sites that the rule, at power 1, makes while
        filtering once.
        """
        solver: Any = self.choose(Use.FIRST_PASS)
        rule, latents = self.rule.for_first_pass(), self.site_shape.latents
        sites = first_pass(rule, self.targets, self.remainder(), solver, latents)
        message = (
            "The filter diverged, so the sites are unchanged. Use update_sites(), which is damped"
        )
        sites = map_tensors(lambda x: finite(x, message), sites)
        return dataclasses.replace(self, learned=self.values._replace(sites=sites))

    def on(self, timeline: Timeline) -> Self:
        """Return the problem of later rows, with their sites learned. Earlier sites do
        not change.
        """
        fresh = dataclasses.replace(self, timeline=timeline, learned=None)
        progress, backoffs = fresh.settle(_MOST_LATER_STEPS, _LATER_TOLERANCE)
        outcome(progress, backoffs)
        return dataclasses.replace(fresh, learned=SiteValues.reached_by(progress))
