"""Training a model with learned sites. Each step moves the parameters and the sites together.

One pass of the filter and smoother gives both the gradient and the next sites, as in the
natural-gradient scheme of Hamelijnck et al. (2021). `site_schedule.py` decides when to stop.
"""

from collections.abc import Sequence
from typing import Any

import tensorflow as tf

from tfp_stgp.foundations.trees import as_variables, map_tensors, tensors
from tfp_stgp.inference.rules import damping
from tfp_stgp.inference.rules.damping import Progress, Reading
from tfp_stgp.inference.rules.gaussians import Site
from tfp_stgp.models.learned import SiteModel

from .graphs import FitGraph
from .objective import gradients_of, require_standard_loss
from .optimizers import build, descend
from .rprop import Rprop
from .stepper import NoValidStep, Stepper, assign, values_of

# The parameters wait until a full update of the sites would change the posterior by less than this
# many standard deviations, or until this many updates have been made.
WARM_UP_TOLERANCE, MAX_SITE_UPDATES = 0.3, 20
FINAL_TOLERANCE = 1e-3  # The same tolerance, for the end of a fit whose steps were noisy.

_NO_PROPER_SITES = (
    "The loss or its gradient is not finite even under the prior. Check the mean function, and "
    "lower the kernel's variance if the link is exponential."
)


class SiteStepper(Stepper):
    """A stepper whose optimiser proposes parameters, and whose evaluation also updates the sites.

    The gradient is the one that the loss has at a fixed point of the sites, where the derivative of
    the smoother drops out.
    """

    def __init__(self, model: SiteModel, optimizer: Any) -> None:
        require_standard_loss(model)
        self.model, self.store = model, model.site_store
        self.parameters, self.optimizer = model.trainable_variables, optimizer or Rprop(model)
        super().__init__([*self.parameters, *self.store.variables])
        build(self.optimizer, self.parameters)
        self.moves_parameters, self.warm_ups_left = bool(self.parameters), MAX_SITE_UPDATES
        self.change = float("inf")  # the size of a full site update, as in `Progress.change`
        # The result of the last evaluation, from which the next step starts.
        self.progress: Progress = as_variables(self._fresh_progress())
        # Nesterov's momentum: the sites are extrapolated by this fraction of the difference between
        # their last two values without momentum.
        self.momentum = tf.Variable(tf.zeros_like(self.progress.pace), trainable=False)
        self._sites_without_momentum = as_variables(self.progress.reading.sites)
        self._compiled_descent = FitGraph(model, self._descend)
        self._compiled_update = FitGraph(model, self._update)

    def _accepted_parameters(self) -> tuple[tf.Tensor, ...]:
        return tuple(self.accepted_values[: len(self.parameters)])

    def _fresh_progress(self) -> Progress:
        return self.store.start(tuple(map(tf.zeros_like, self.parameters)))

    def restart(self) -> float:
        """Start again from the model as it is now, after something else has changed it."""
        assign(tensors(self.progress), tensors(self._fresh_progress()))
        self.accepted_values = values_of(self.variables)
        return self._evaluate_with_backoff()

    def warm_up(self) -> None:
        """Before the first step, update the sites alone until the gradient means something."""
        while self.warm_ups_left and self.change > WARM_UP_TOLERANCE:
            self.warm_ups_left -= 1
            self._evaluate_with_backoff()
        self.warm_ups_left = 0

    def propose(self) -> None:
        self.warm_up()
        if self.moves_parameters:
            self._compiled_descent()

    def evaluate(self) -> float:
        loss, change, shrunk, stuck = self._compiled_update(self._accepted_parameters())
        self.backoffs += int(shrunk)
        if stuck:
            raise NoValidStep(_NO_PROPER_SITES)
        self.change = float(change)
        return float(loss)

    def leave_training_mode(self) -> None:
        """Switch the networks out of training mode for all further steps."""
        if self.networks:
            self.networks, self._compiled_update = (), FitGraph(self.model, self._update)
            self.restart()

    def finish(self) -> None:
        """Bring the sites up to date if the networks were in training mode."""
        if self.networks:  # The last sites were fitted to one random draw of dropout or the like.
            self.model.settle_sites(MAX_SITE_UPDATES, FINAL_TOLERANCE)

    def _descend(self) -> None:
        _, gradients = self.progress.reading.extra
        descend(self.optimizer, values_of(gradients), self.parameters)

    def _update(self, origins: Sequence[tf.Tensor]) -> tuple[tf.Tensor, ...]:
        """Take one damped step of the sites. Each halving of it also halves the parameters' move.

        :param origins: the parameters before the optimiser moved them.
        :returns: the loss, and the `change`, `shrunk` and `stuck` of the new `Progress`.
        """
        model, progress = self.model, map_tensors(tf.identity, self.progress)
        moves = [x - origin for x, origin in zip(self.parameters, origins, strict=True)]
        previous_sites = map_tensors(tf.identity, self._sites_without_momentum)

        def sweep(sites: Site, share: tf.Tensor) -> Reading:
            for variable, origin, move in zip(self.parameters, origins, moves, strict=True):
                variable.assign(origin + move * tf.cast(share, move.dtype))
            push = tf.where(share == 1, self.momentum, 0)  # A retry has no momentum.
            sites = map_tensors(lambda x, old: x + push * (x - old), sites, previous_sites)
            with tf.GradientTape() as tape:
                reading = model.as_problem().training_reading(sites)
                loss = -(reading.objective + model.log_prior_density())
            gradients = gradients_of(tape, loss, self.parameters)
            return reading._replace(objective=-loss, extra=(*reading.extra, gradients))

        progress = damping.advance(sweep, progress, model.inference.step_size)
        self._store_sites_without_momentum(progress)
        assign(tensors(self.progress), tensors(progress))
        self.store.keep(progress)
        return -progress.reading.objective, progress.change, progress.shrunk, progress.stuck

    def _store_sites_without_momentum(self, progress: Progress) -> None:
        """Store the values that the sites would have had without the momentum."""
        push = tf.where(progress.shrunk == 0, self.momentum, 0)
        for old, pushed in zip(self._sites_without_momentum, progress.reading.sites, strict=True):
            old.assign((pushed + push * old) / (1 + push))
