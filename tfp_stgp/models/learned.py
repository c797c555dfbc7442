"""The base class of the models for any likelihood, which holds their sites.

A site is a Gaussian factor that stands in for one row's likelihood, as in expectation propagation.
"""

import dataclasses
import warnings
from typing import Any

import tensorflow as tf
from gpflow.kernels import Kernel
from gpflow.likelihoods import Likelihood

from tfp_stgp.foundations.conversion import require_count
from tfp_stgp.foundations.gradients import is_recording
from tfp_stgp.foundations.subclasses import library_class, overrides
from tfp_stgp.foundations.tracing import unconverted
from tfp_stgp.inference.data.rows import TrainingRows
from tfp_stgp.inference.data.timeline import Timeline
from tfp_stgp.inference.problems.learned import LearnedProblem, SiteUpdate, outcome, targets_of
from tfp_stgp.inference.rules.site_rules import CVI, Rule
from tfp_stgp.inference.sites import checks
from tfp_stgp.inference.sites.store import SiteShape, SiteStore
from tfp_stgp.inference.solvers.choice import MemoryLimit, SolverRequest
from tfp_stgp.inference.spaces.placement import Placement
from tfp_stgp.likelihoods.switched import targets_by_part
from tfp_stgp.sde.terms import Decomposition

from .in_memory import InMemoryModel


class SiteModel(InMemoryModel):
    """A model whose sites are learned. `update_sites` improves them, and `stgp.fit` does too."""

    _OPTIONS: tuple[str, ...] = ("inference",)
    memory_limit: float = 8e9
    """Where every place is kept, data whose sweep would need more bytes than this are refused.
    Set it on the class."""
    mean_field = False
    inference: Rule

    def __init__(
        self,
        data: Any,
        kernel: Kernel,
        likelihood: Likelihood,
        mean_function: Any,
        inference: Rule | None,
        engine: str,
    ) -> None:
        checks.require_likelihood(likelihood)
        self.inference = CVI() if inference is None else inference
        self._site_store = SiteStore(SiteShape(1, 0, ()))  # until the rows are laid out
        super().__init__(data, kernel, likelihood, mean_function, engine)

    def _rule(self) -> Rule:
        return checks.usable(self.inference, self.likelihood)

    def _checked(self, data: Any) -> TrainingRows:
        rows = super()._checked(data)
        for targets in targets_of(self.likelihood, self._lay_out(rows)[0]).parts():
            checks.require_rows_fit(self._rule(), targets)
        X, Y = rows.arrays()
        for part, own in targets_by_part(self.likelihood, Y):
            checks.require_possible(self._rule(), part, X, own)
        return rows

    def _hold(self, rows: TrainingRows) -> None:
        super()._hold(rows)
        self.reset_sites()

    def _memory_limit(self) -> MemoryLimit:
        alternative = "MarkovSVGP(data, kernel, likelihood,"
        return MemoryLimit(self.memory_limit, type(self).__name__, alternative)

    def _placement(self, timeline: Timeline, decomposition: Decomposition) -> Placement:
        return Placement(decomposition, timeline.places)

    def _pose(self, timeline: Timeline, decomposition: Decomposition) -> LearnedProblem:
        method = SolverRequest(self.engine, self._rule(), self.mean_field, self._kernel_variables)
        placement = self._placement(timeline, decomposition)
        return LearnedProblem(timeline, placement, self.mean_function, self.likelihood, method)

    def as_problem(self) -> LearnedProblem:
        """Return the inference problem, with the stored sites if they still have the right shape.

        They do not if they were learned for another likelihood or other pseudo-points.
        """
        problem = super().as_problem()
        if problem.site_shape != self._site_store.shape:
            return problem
        return dataclasses.replace(problem, learned=self._site_store.read())

    @property
    def site_store(self) -> SiteStore:
        return self._site_store

    def _site_shape(self) -> SiteShape:
        return super().as_problem().site_shape

    def reset_sites(self) -> None:
        """Forget the sites, so that the posterior is the prior again."""
        shape = self._site_shape()
        with tf.init_scope():
            self._site_store = SiteStore(shape)

    def prepare_sites(self) -> None:
        if self._site_shape() != self._site_store.shape:
            self.reset_sites()

    def learned_variables(self) -> dict[str, tf.Variable]:
        return self._site_store.named

    def saved_sites(self) -> dict[str, tf.Variable]:
        shape = self._site_shape()
        return (self._site_store if shape == self._site_store.shape else SiteStore(shape)).named

    @unconverted
    def maximum_log_likelihood_objective(self) -> tf.Tensor:
        """Return the rule's own approximation to log p(Y), at the present sites."""
        if is_recording() and self._site_store.is_empty:
            warnings.warn(
                f"The sites of this {type(self).__name__} have never been updated, and no "
                "optimiser trains them, so it would go on predicting the prior. Use "
                "stgp.fit(model), or call model.update_sites() before and between the steps.",
                RuntimeWarning,
                stacklevel=2,
            )
        return self.as_problem().objective()

    @unconverted
    def elbo(self) -> tf.Tensor:
        """Return the lower bound on log p(Y) that the present posterior gives, under any rule."""
        return self.as_problem().objective(None if isinstance(self.inference, CVI) else CVI())

    @unconverted
    def log_posterior_density(self) -> tf.Tensor:
        """Return the rule's approximation to log p(Y), plus the parameters' log prior density.

        It is the target for MCMC, so it is taken at the sites that suit the present parameters.
        The model's own sites are only where the search for those starts, and they do not change.
        """
        base = library_class(self)
        if "maximum_log_likelihood_objective" in overrides(self, base):
            raise TypeError(
                f"{type(self).__name__} overrides `maximum_log_likelihood_objective`, but the "
                f"sites settle for {base.__name__}'s own. To add a term in the parameters, "
                "override `log_prior_density` instead."
            )
        problem = self.as_problem()
        reading = problem.training_reading(problem.settled_sites())
        return reading.objective + self.log_prior_density()

    def _keep_settled(self, problem: LearnedProblem, steps: Any, tolerance: float) -> SiteUpdate:
        """Iterate the sites towards their fixed point, store them, and report how far they got."""
        self.prepare_sites()
        progress, backoffs = problem.settle(steps, tolerance)
        self._site_store.keep(progress)
        return outcome(progress, backoffs)

    def settle_sites(self, steps: Any, tolerance: float) -> SiteUpdate:
        """Take up to `steps` steps of the rule, until the sites change by less than the
        tolerance.
        """
        return self._keep_settled(self.as_problem(), steps, tolerance)

    @unconverted
    def update_sites(self, steps: int = 1) -> SiteUpdate:
        """Take steps of the rule at fixed parameters, stopping early at a fixed point.

        A step that would overshoot, or make the posterior or a cavity improper, is shortened.

        :param steps: the most to take.
        :returns: the `change` that one more would make, in posterior standard deviations, and how
            many `backoffs` there were.
        """
        if not tf.is_tensor(steps):
            require_count(steps, "steps", least=0)
        return self.settle_sites(steps, 0.0)

    @unconverted
    def forward_pass(self) -> SiteUpdate:
        """Replace the sites by those that the rule, at power 1, makes of the filter's predictions.

        With `ExtendedEP` this is the extended Kalman filter, and with `StatisticalEP` the unscented
        or Gauss-Hermite one. It goes through the times in turn, whatever the engine.
        """
        return self._keep_settled(self.as_problem().after_first_pass(), 0, 0.0)
