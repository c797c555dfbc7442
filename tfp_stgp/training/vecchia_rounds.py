"""Fitting a Vecchia model in rounds, during each of which its neighbours and sites are fixed.

The loss is a sum of the log densities of rows given their neighbours (Vecchia, 1988), estimated
from a fixed sample of the rows. Between rounds, the sites and the neighbours may be updated.
"""

from typing import Any

import numpy as np
import tensorflow as tf

from tfp_stgp.inference.neighbours.rankings import all_metrics
from tfp_stgp.inference.problems.sampled import SampledObjective
from tfp_stgp.models.learned import SiteModel
from tfp_stgp.models.vecchia import VecchiaModel

from .convergence import has_levelled_off
from .history import CONVERGED, History
from .objective import NumericalFailure, Objective, cause_of, require_standard_loss
from .optimizers import descend
from .rprop import Rprop
from .stepper import Stepper

DEFAULT_CONDITIONALS = 8192
_MAX_SITE_UPDATES, _ROUND_TOLERANCE, _FINAL_TOLERANCE = 30, 0.03, 1e-3
_STEPS_IN_A_ROUND = 10
# Neighbours are chosen again when the distances between rows have changed by this share.
_MAX_DISTORTION = 0.2
# A gain of fewer nats than this is far inside the parameters' standard errors. The first applies
# when every row is used. The second applies to the log density of a sample, whose own sampling
# error is several nats.
_MIN_GAIN, _MIN_SAMPLE_GAIN = 0.05, 0.5


class VecchiaRounds:
    """Holds the objective of the current round, and prepares the next round."""

    def __init__(self, model: VecchiaModel, batch_size: int | None) -> None:
        require_standard_loss(model, "log_marginal_likelihood")
        self.model, self.has_sites = model, isinstance(model, SiteModel)
        self.size = min(batch_size or DEFAULT_CONDITIONALS, model.row_count)
        weight = model.row_count / self.size
        self.nats = _MIN_GAIN if weight == 1 else _MIN_SAMPLE_GAIN * weight
        self.sampled: SampledObjective
        self.objective: Objective

    def neighbours_are_stale(self) -> bool:
        """Return whether the present lengthscales would rank a row's neighbours much
        differently.
        """
        placement = self.model.as_problem().placement
        search, present = placement.search(), placement.current_rankings()
        if any(ranking.ranked_by for ranking in present):
            return True  # This ranking does not come from a distance, so it cannot be compared.
        members = self.sampled.used[self.sampled.sample.index[:256]]
        X = tf.gather(search.X, members)
        for metrics in zip(all_metrics(search.rankings), all_metrics(present), strict=True):
            points = [np.asarray(metric.coordinates(X)) for metric in metrics]
            old, new = (np.linalg.norm(x - x[:, -1:], axis=2) for x in points)
            apart = (old > 0) & (new > 0)
            if apart.any() and np.std(np.log(new[apart] / old[apart])) > _MAX_DISTORTION:
                return True
        return False

    def begin(self, choose: bool, tolerance: float = _ROUND_TOLERANCE) -> None:
        """Start a round: update any sites, after choosing the neighbours again if
        `choose` is set.
        """
        model: Any = self.model
        if choose:
            model.choose_neighbours()
        try:
            if self.has_sites:
                model.settle_sites(_MAX_SITE_UPDATES, tolerance)
            if choose or self.has_sites:
                self.sampled = sampled = SampledObjective(model.as_problem(), self.size, model.seed)
                self.objective = Objective(
                    model,
                    trace_at_once=True,
                    loss=lambda: -(sampled(model.as_problem()) + model.log_prior_density()),
                )
        except tf.errors.InvalidArgumentError as error:
            raise NumericalFailure(cause_of(error)) from error

    def finish(self) -> None:
        """Run any sites to the final tolerance."""
        model: Any = self.model
        if self.has_sites:
            model.settle_sites(_MAX_SITE_UPDATES, _FINAL_TOLERANCE)


class VecchiaStepper(Stepper):
    """Takes an optimiser's steps on a Vecchia model.

    The neighbours are checked after 10, 20, 40, ... steps, and any sites are updated every 10.
    """

    def __init__(self, model: VecchiaModel, optimizer: Any, batch_size: int | None) -> None:
        self.rounds, self.steps = VecchiaRounds(model, batch_size), 0
        self.learns_sites = self.rounds.has_sites
        super().__init__(model.trainable_variables)
        self.optimizer, self.stops_when_level = optimizer or Rprop(model), optimizer is None
        self.rounds.begin(choose=True)

    def propose(self) -> None:
        tens, rest = divmod(self.steps, _STEPS_IN_A_ROUND)
        if tens and not rest:
            stale = tens.bit_count() == 1 and self.rounds.neighbours_are_stale()
            if stale or self.rounds.has_sites:
                self.rounds.begin(choose=stale)
                self.start()
        self.steps += 1
        descend(self.optimizer, self.gradients, self.variables)

    def evaluate(self) -> float:
        loss, self.gradients = self.rounds.objective()
        return loss

    def review(self, history: History) -> None:
        if self.stops_when_level and has_levelled_off(history.loss, self.rounds.nats):
            history.converged, history.message = True, CONVERGED

    def finish(self) -> None:
        self.rounds.finish()
