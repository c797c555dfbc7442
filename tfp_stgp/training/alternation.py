"""One step of an optimiser and one of the sites, from a single sweep."""

from typing import Any, NamedTuple

import tensorflow as tf

from .._tracing import map_tensors, tensors
from ..inference import damping
from ..inference.damping import Progress, Reading
from ..inference.gaussians import Site
from ..models.learned import SiteModel

# The gradient means little until the sites are within this many standard deviations of settling.
WARM, MOST_WARM_UPS = 0.3, 20


class Outcome(NamedTuple):
    loss: tf.Tensor
    change: tf.Tensor  # see `Progress`
    shrunk: tf.Tensor
    stuck: tf.Tensor


def build(optimizer: Any, variables: Any) -> None:
    """An optimiser cannot make its variables inside a branch."""
    if variables and hasattr(optimizer, "build") and not getattr(optimizer, "built", False):
        optimizer.build(list(variables))


class Alternation:
    """Holds what the last sweep found, which the next step starts from.

    The gradient is the one that the loss has at a fixed point of the sites. There the smoother's
    own derivative drops out.
    """

    def __init__(self, model: SiteModel, optimizer: Any) -> None:
        self.model, self.optimizer, self.variables = model, optimizer, model.trainable_variables
        build(optimizer, self.variables)
        self._progress = map_tensors(lambda x: tf.Variable(x, trainable=False), self._start())
        # Nesterov's: the sites go on by this share of the way between their last two plain steps.
        self.momentum = tf.Variable(tf.zeros_like(self._progress.pace), trainable=False)
        self._stepped = map_tensors(
            lambda x: tf.Variable(x, trainable=False), self._progress.reading.sites
        )
        self._position = [tf.Variable(x, trainable=False) for x in self.variables]

    @property
    def pace(self) -> tf.Variable:
        """See `Progress`."""
        return self._progress.pace

    def _start(self) -> Progress:
        return self.model.site_store.start(tuple(map(tf.zeros_like, self.variables)))

    def _keep(self, progress: Progress) -> None:
        for variable, value in zip(tensors(self._progress), tensors(progress), strict=True):
            variable.assign(value)

    def _keep_plain_step(self, progress: Progress) -> None:
        """Where the sites would be, had the momentum not pushed them on."""
        push = tf.where(progress.shrunk == 0, self.momentum, 0)
        for old, pushed in zip(self._stepped, progress.reading.sites, strict=True):
            old.assign((pushed + push * old) / (1 + push))

    def restart(self) -> None:
        """Start again from the model as it is now, after something else has changed it."""
        self._keep(self._start())

    def undo(self) -> None:
        """Put back the parameters of a step that raised an error."""
        for variable, value in zip(self.variables, self._position, strict=True):
            variable.assign(value)

    def step(self, reach: Any = 1.0) -> Outcome:
        """The first step only reads. `reach` is the share of the optimiser's step; 0 skips it."""
        model, progress = self.model, map_tensors(tf.identity, self._progress)
        before = [
            kept.assign(x) + 0 for kept, x in zip(self._position, self.variables, strict=True)
        ]

        def descend() -> None:
            pairs = zip(progress.reading.extra[1], self.variables, strict=True)
            self.optimizer.apply_gradients(list(pairs))

        if self.variables:
            tf.cond((reach > 0) & ~progress.fresh, descend, lambda: None)
        moves = [x - old for x, old in zip(self.variables, before, strict=True)]

        def move(share: tf.Tensor) -> None:
            for variable, old, step in zip(self.variables, before, moves, strict=True):
                own = tf.cast(share * tf.cast(reach, share.dtype), step.dtype)
                variable.assign(old + tf.math.multiply_no_nan(step, own))

        stepped = map_tensors(tf.identity, self._stepped)

        def sweep(sites: Site, share: tf.Tensor) -> Reading:
            move(share)
            push = tf.where(share == 1, self.momentum, 0)  # A retry goes without.
            sites = map_tensors(lambda x, old: x + push * (x - old), sites, stepped)
            with tf.GradientTape() as tape:
                reading = model.as_problem().training_reading(sites)
                loss = -(reading.objective + model.log_prior_density())
            gradients = tape.gradient(loss, self.variables, unconnected_gradients="zero")
            gradients = tuple(map(tf.convert_to_tensor, gradients))
            return reading._replace(objective=-loss, extra=(*reading.extra, gradients))

        progress = damping.advance(sweep, progress, model.inference.step_size)
        tf.cond(progress.stuck, lambda: move(0 * progress.pace), lambda: None)
        self._keep_plain_step(progress)
        self._keep(progress)
        model.site_store.keep(progress)
        return Outcome(-progress.reading.objective, *progress[3:])
