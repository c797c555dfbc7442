"""Fitting a Vecchia model in rounds, each with its neighbours and any sites held still."""

from typing import Any

import numpy as np
import tensorflow as tf

from ..models.learned import SiteModel
from ..models.vecchia import VecchiaModel
from ..neighbours.choosing import all_metrics
from ..problems.sampled import SampledObjective
from . import lbfgs
from .convergence import is_level
from .history import CONVERGED, History
from .objective import NumericalFailure, Objective, cause_of, require_standard_loss
from .optimizers import descend
from .rprop import Rprop
from .run import Run
from .stepper import Stepper

DEFAULT_CONDITIONALS = 8192
_MOST_SITE_STEPS, _ROUGH, _SETTLED = 30, 0.03, 1e-3
_FIRST_STEPS, _STEPS_WITH_SITES = 10, 8  # in a round
_MOST_ROUNDS = 4  # that choose neighbours
# Neighbours are chosen again when the distances between rows have changed by this share.
_DISTORTION = 0.2
# A gain of less than this is far inside the parameters' standard errors. It is in the log density
# of the rows that are used: of all of them, or of a sample, whose own noise is worth nats.
_NATS, _SAMPLE_NATS = 0.05, 0.5


class Rounds:
    """The loss of the present round."""

    def __init__(self, model: VecchiaModel, batch_size: int | None) -> None:
        require_standard_loss(model, "log_marginal_likelihood")
        self.model, self.has_sites = model, isinstance(model, SiteModel)
        self.size = min(batch_size or DEFAULT_CONDITIONALS, model.row_count)
        weight = model.row_count / self.size
        self.nats = _NATS if weight == 1 else _SAMPLE_NATS * weight
        self.sampled: SampledObjective
        self.objective: Objective

    def neighbours_are_stale(self) -> bool:
        """Whether the present lengthscales would rank a row's neighbours much differently."""
        placement = self.model.as_problem().placement
        search, present = placement.search(), placement.current_voters()
        if any(voter.ranked_by for voter in present):
            return True  # There is no telling.
        members = self.sampled.used[self.sampled.sample.index[:256]]
        X = tf.gather(search.X, members)
        for metrics in zip(all_metrics(search.voters), all_metrics(present), strict=True):
            points = [np.asarray(metric.coordinates(X)) for metric in metrics]
            old, new = (np.linalg.norm(x - x[:, -1:], axis=2) for x in points)
            apart = (old > 0) & (new > 0)
            if apart.any() and np.std(np.log(new[apart] / old[apart])) > _DISTORTION:
                return True
        return False

    def begin(self, choose: bool, tolerance: float = _ROUGH) -> None:
        model: Any = self.model
        if choose:
            model.choose_neighbours()
        try:
            if self.has_sites:
                model.settle_sites(_MOST_SITE_STEPS, tolerance)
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
        model: Any = self.model
        if self.has_sites:
            model.settle_sites(_MOST_SITE_STEPS, _SETTLED)


def minimise(run: Run, model: VecchiaModel, batch_size: int | None) -> None:
    """By L-BFGS."""
    rounds, history, choices = Rounds(model, batch_size), run.history, 0
    rounds.begin(choose=True)
    if not model.trainable_variables:
        rounds.finish()
        run.begin(float(model.training_loss()))
        history.converged, history.message = True, CONVERGED
        return
    while True:
        first = not history.loss
        steps = _STEPS_WITH_SITES if rounds.has_sites else _FIRST_STEPS if first else None
        gain = lbfgs.minimise(run, rounds.objective, steps, rounds.nats)
        if history.message and not history.converged or history.steps >= run.steps:
            break
        stale = choices < _MOST_ROUNDS and rounds.neighbours_are_stale()
        settled = (
            gain < rounds.nats * len(model.trainable_variables)
            if rounds.has_sites
            else history.converged
        )
        if settled and not stale:
            history.converged, history.message = True, CONVERGED
            break
        history.converged, history.message, choices = False, "", choices + stale
        rounds.begin(choose=stale)
    rounds.finish()


class VecchiaStepper(Stepper):
    """An optimiser's steps, with a new round after 10, 20, 40 and so on, or every 10 with sites."""

    def __init__(self, model: VecchiaModel, optimizer: Any, batch_size: int | None) -> None:
        self.rounds, self.steps = Rounds(model, batch_size), 0
        self.learns_sites = self.rounds.has_sites
        super().__init__(model.trainable_variables)
        self.optimizer, self.stops_when_level = optimizer or Rprop(model), optimizer is None
        self.rounds.begin(choose=True)

    def propose(self) -> None:
        tens, rest = divmod(self.steps, _FIRST_STEPS)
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
        if self.stops_when_level and is_level(history.loss, self.rounds.nats):
            history.converged, history.message = True, CONVERGED

    def finish(self) -> None:
        self.rounds.finish()


def report(history: History, model: VecchiaModel, batch_size: int | None) -> None:
    rows = model.row_count
    history.batch_size = min(batch_size or DEFAULT_CONDITIONALS, rows)
    history.message += (
        f", from the conditionals of {history.batch_size:,} of {rows:,} rows with "
        f"{min(model.neighbours, rows - 1)} neighbours"
    )
