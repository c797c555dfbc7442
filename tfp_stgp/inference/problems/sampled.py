"""A Vecchia model's objective, estimated from a sample of its conditionals.

The objective is a sum of one conditional for each row, and the score of each is unbiased. So a
fixed sample, with neighbours from all the rows, estimates the parameters in constant time.
"""

import dataclasses
from typing import Any

import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.trees import map_tensors

from ..data import checks
from ..rules.gaussians import Site
from ..rules.site_rules import Belief
from ..spaces.neighbourhoods import ConditionalSample
from .learned import LearnedProblem, targets_of
from .problem import Problem


class SampledObjective:
    """An estimate of a Vecchia objective from the conditionals of `size` random rows.

    It keeps the neighbours, and any sites and marginals, of the problem that it is made from.
    """

    def __init__(self, problem: Problem, size: int, seed: int) -> None:
        placement: Any = problem.placement
        search, random = placement.search(), np.random.default_rng([seed, 1])
        count = len(search.X)
        targets = np.sort(random.choice(count, min(size, count), replace=False))
        index = search.earlier(targets) if size < count else search.kept("earlier", 0, count)
        self.used = np.unique(index)  # of the rows that are searched, which may be pools' centres
        self.used = self.used[self.used >= 0]
        index = np.where(np.asarray(index) < 0, -1, np.searchsorted(self.used, index))
        self.sample = ConditionalSample(tf.constant(index, tf.int32), count / len(targets))
        self.pools, self.used_rows, self.targets = None, self.used, targets
        if placement.pools is not None:
            self.pools, self.used_rows = placement.pools.only(self.used)
            self.targets = placement.pools.only(targets)[1]
        self.timeline = problem.timeline.of_rows(self.used_rows)
        if isinstance(problem, LearnedProblem):
            self._hold_sites(problem)

    def _hold_sites(self, problem: LearnedProblem) -> None:
        """Keep the sites of the rows that are used, and the marginals of the sampled rows."""
        columns = problem.timeline.Y.shape[1]

        def of_rows(tree: Any, rows: np.ndarray) -> Any:
            cells = (columns * rows[:, None] + np.arange(columns)).ravel()
            return map_tensors(lambda x: tf.stop_gradient(tf.gather(x, cells, axis=2)), tree)

        reading = problem.site_reading(problem.remainder(), problem.values.sites)
        self.used_sites: Site = of_rows(reading.sites, self.used_rows)
        self.target_sites: Site = of_rows(reading.sites, self.targets)
        marginal, cavity = of_rows((reading.marginal, reading.cavity), self.targets)
        self.belief = Belief(marginal, cavity, cavity, tf.zeros_like(marginal.covariance))
        self.target_rows = problem.timeline.of_rows(self.targets)
        self.expected_sites = self.target_sites.at(marginal.mean).expected(
            cavity, problem.rule.power
        )

    def __call__(self, problem: Problem) -> tf.Tensor:
        """Return the estimate for a problem of the same model, at any parameters."""
        placement: Any = problem.placement
        placement = dataclasses.replace(placement, sample=self.sample, pools=self.pools)
        problem = dataclasses.replace(problem, timeline=self.timeline, placement=placement)
        if not isinstance(problem, LearnedProblem):
            return problem.objective()
        # At a fixed point, only log Z and the expected likelihood depend on the parameters.
        log_z = problem.solver.log_z(problem.remainder().row_sites(self.used_sites))
        X = self.target_rows.X
        remainder = problem.remainder_at(X, tf.zeros_like(X[:, :1, None]))
        log_scale = sum(chain.log_scale for chain in remainder.row_sites(self.target_sites))
        match = problem.rule.match(targets_of(problem.likelihood, self.target_rows), self.belief)
        objective = log_z + self.sample.weight * (log_scale + match.value - self.expected_sites)
        return checks.finite(objective, "The objective")
