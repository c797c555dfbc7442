"""Training an `InfiniteLMM`. Each step moves its sites, its parameters and a mixing matrix.

Multiplying one factor by a J × J matrix, and the other by its inverse, leaves f unchanged. Site
updates make slow progress in that direction, so the matrix gets Rprop steps of its own.
"""

from typing import Any, NamedTuple

import tensorflow as tf

from tfp_stgp.foundations.trees import tensors
from tfp_stgp.inference.mixing.elbo import ElboEstimate, MixingSites, updated_sites
from tfp_stgp.models import InfiniteLMM

from .convergence import has_levelled_off
from .graphs import FitGraph
from .history import CONVERGED, History
from .objective import Gradients, NumericalFailure, all_finite, gradients_of, require_standard_loss
from .optimizers import build, decaying_adam, descend, site_step_size
from .rprop import Rprop, RpropVariable
from .stepper import Stepper, assign

_WARM_UP_STEPS = 3  # The first steps move the sites alone.
# The fit has converged when the loss stays within the larger of these two tolerances.
_NATS, _NATS_PER_ROW = 5e-3, 1e-5
_MAX_MIXING_STEP = 0.05


class _MixingEstimate(NamedTuple):
    loss: tf.Tensor
    gradients: Gradients
    bound: ElboEstimate


class MixingStepper(Stepper):
    """Trains an `InfiniteLMM`. The default optimiser is Rprop, or Adam for minibatches."""

    def __init__(self, model: InfiniteLMM, optimizer: Any, batch_size: int | None) -> None:
        require_standard_loss(model, "elbo")
        model.begin_training()
        self.model, self.batch_size = model, batch_size
        self.parameters, self.sites = (
            model.trainable_variables,
            list(model.learned_variables().values()),
        )
        super().__init__([*self.parameters, *self.sites])
        self.optimizer = optimizer or (decaying_adam() if batch_size else Rprop(model))
        build(self.optimizer, self.parameters)
        self.identity = tf.eye(len(model.time_kernels), dtype=self.sites[0].dtype)
        self.mixing = tf.Variable(self.identity)
        self.mixing_optimizer = RpropVariable(self.mixing, _MAX_MIXING_STEP)
        self.steps_taken = tf.Variable(0, trainable=False)
        self._compiled_estimate = FitGraph(model, self._estimate)
        self._compiled_move = FitGraph(model, self._move)
        self._latest: _MixingEstimate | None = None

    def propose(self) -> None:
        self._compiled_move(self._latest)

    def evaluate(self) -> float:
        estimate, finite = self._compiled_estimate()
        if not finite:
            raise NumericalFailure("The ELBO or its gradient is not finite.")
        self._latest = estimate
        assign(self.sites, tensors(estimate.bound.state))
        return float(estimate.loss)

    def review(self, history: History) -> None:
        nats = max(_NATS, _NATS_PER_ROW * self.model.row_count)
        if not self.batch_size and has_levelled_off(history.loss, nats):
            history.converged, history.message = True, CONVERGED

    def _site_step_size(self) -> tf.Tensor:
        """Return the fraction of the way that the sites move to their target: 0 before any step."""
        step = tf.cast(self.steps_taken, self.mixing.dtype)
        rate = (
            site_step_size(self.batch_size / self.model.row_count, step) if self.batch_size else 1
        )
        return rate * tf.sign(step)

    def _estimate(self) -> tuple[_MixingEstimate, tf.Tensor]:
        """Return the loss, its gradient and the sites' targets, and whether all of them
        are finite.
        """
        with tf.GradientTape() as tape:
            problem, batches = self.model.as_problem(), None
            if self.batch_size:
                seeds = (tf.stack([self.steps_taken, index]) for index in range(2))
                batches = [problem.rows.batch(self.batch_size, seed) for seed in seeds]
            bound = problem.estimate_elbo(
                MixingSites.held_in(self.sites), batches, self._site_step_size()
            )
            loss = -(bound.elbo + self.model.log_prior_density())
            if problem.learned is not None:
                rows = batches[1] if batches else problem.rows
                loss -= problem.learning_term(bound.state, rows, tf.stack([self.steps_taken, 2]))
        estimate = _MixingEstimate(loss, gradients_of(tape, loss, self.parameters), bound)
        return estimate, all_finite(estimate)

    def _move(self, estimate: _MixingEstimate) -> None:
        """Move the sites, and, once the warm-up is over, the parameters and the mixing matrix."""

        def move_parameters() -> None:
            descend(self.optimizer, estimate.gradients, self.parameters)
            self.mixing_optimizer.descend(-estimate.bound.mixing_gradient)

        self.mixing.assign(self.identity)
        tf.cond(self.steps_taken.assign_add(1) > _WARM_UP_STEPS, move_parameters, lambda: None)
        assign(
            self.sites,
            tensors(updated_sites(estimate.bound, self._site_step_size(), self.mixing.value())),
        )
