"""Stochastic natural-gradient steps for `MarkovSVGP` (Hoffman et al., 2013).

While it trains, the posterior is held as one site for each step of the chain. A batch's sites,
scaled up to all of the rows, are an unbiased estimate of what those should be.
"""

from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

from .._networks import keras_is_on_tensorflow
from .._tracing import map_tensors, tensors
from ..engines.engine import sweep
from ..engines.sites import Potentials
from ..inference import damping
from ..inference.gaussians import Site
from ..inference.rules import CVI
from ..inference.targets import Targets
from ..sites.remainder import RowMoments
from ..solvers.choice import Use
from .alternation import MOST_WARM_UPS, WARM, Outcome, build
from .graphs import trace
from .run import CANNOT_START, STUCK, Run

_LEARNING_RATE, _STEADY_STEPS = 0.1, 100
_MOST_FAILURES, _SETTLED = 24, 1e-3


def decaying_adam() -> Any:
    """It soon forgets the first, large gradients, which would slow it along a ridge."""
    optimizers = tf.keras.optimizers
    if not keras_is_on_tensorflow():
        optimizers = gpflow.keras.tf_keras.optimizers
    rate = optimizers.schedules.InverseTimeDecay(_LEARNING_RATE, _STEADY_STEPS, 1)
    return optimizers.Adam(rate, beta_2=0.95)


def site_rate(share: float, step: tf.Tensor) -> tf.Tensor:
    """For batches of that share of the rows. A site remembers one pass at first, and then more."""
    return share / (1 + step / _STEADY_STEPS)


def assign(variables: Any, values: Any) -> None:
    for variable, value in zip(variables, values, strict=True):
        variable.assign(value)


def move_halfway(variables: Any, good: Any) -> None:
    """Back to the last good values, or all the way where a variable is no longer finite."""
    pairs = zip(variables, good, strict=True)
    assign(variables, [tf.where(tf.math.is_finite(a), (a + b) / 2, b) for a, b in pairs])


def _expected(sites: Any, moments: RowMoments) -> tf.Tensor:
    mean, covariance = moments
    second = covariance + mean[:, None] * mean[..., None]
    return tf.reduce_sum(sites.shift * mean) - 0.5 * tf.reduce_sum(sites.precision * second)


class Minibatches:
    def __init__(self, model: Any, optimizer: Any, size: int) -> None:
        if model.mean_field or not isinstance(model.inference, CVI):
            raise ValueError(
                "Minibatches need the rule CVI and the full posterior, because they tie the sites "
                "of each step together. Leave out `batch_size`, or `inference` and `mean_field`."
            )
        self.model, self.optimizer, self.size = model, optimizer, size
        self.parameters = model.trainable_variables
        build(optimizer, self.parameters)
        model.settle_sites(MOST_WARM_UPS, WARM)
        layout = model.as_problem().choose(Use.MINIBATCHES)
        start = tuple(map(layout.potentials, model.as_problem().sites()))
        self.tied = map_tensors(lambda x: tf.Variable(x, trainable=False), start)
        self.variables = [*self.parameters, *tensors(self.tied)]
        self.good = [tf.Variable(x, trainable=False) for x in self.variables]
        self.loss = tf.Variable(np.nan, dtype=start[0].shift.dtype, trainable=False)
        self.count, self.failures = (tf.Variable(np.int64(0), trainable=False) for _ in range(2))

    def _cells(self, rows: tf.Tensor) -> Site:
        """The index of each entry of those rows' sites in the model's store."""
        size, count = self.model.site_store.shape[:2]
        each = count // self.model.row_count
        own = tf.reshape(each * rows[:, None] + tf.range(each), [-1])
        grids = (tf.meshgrid(tf.range(size), tf.range(n), own, indexing="ij") for n in (1, size))
        return Site(*(tf.stack(grid, -1) for grid in grids))

    def read(self, rows: tf.Tensor) -> tuple[tf.Tensor, tuple[Potentials, ...], Site]:
        """Estimates of the ELBO and of the best tied sites, and those rows' own new sites."""
        model, setting, store = self.model, self.model.as_problem(), self.model.site_store
        timeline, layout, cells = (
            setting.timeline,
            model.as_problem().choose(Use.MINIBATCHES),
            self._cells(rows),
        )
        scale, batch = timeline.X.shape[0] / rows.shape[0], layout.batch(rows)
        X, Y, seen = (tf.gather(x, rows) for x in (timeline.X, timeline.Y, timeline.observed))
        link, targets = (
            setting.remainder_at(X, batch.residual),
            Targets.of(model.likelihood, X, Y, seen),
        )
        old = Site(store.shift.gather_nd(cells.shift), store.precision.gather_nd(cells.precision))
        old, elbo, moments = map_tensors(tf.stop_gradient, old), 0, []
        for tied, own in zip(
            map_tensors(tf.stop_gradient, self.tied), link.row_sites(old), strict=True
        ):
            value, marginal = sweep(layout.engine, layout.chain, tied, constant=True)
            moments.append(batch.moments(*marginal[:2]))
            # The rows' own sites drop out, but for what they say of any White terms.
            elbo += value - _expected(tied, marginal[:2])
            elbo += scale * (own.log_scale + _expected(own, moments[-1]))
        at = link.marginal(moments, old)
        reading = damping.read(model.inference, targets, old, 0 * elbo, at, link.site_residual)
        slope = old.at(at.mean).slope + reading.slope
        new = old.at(at.mean)._replace(slope=slope, precision=old.precision + reading.precision)
        best = []
        for own in link.row_sites(new.site):
            steps, parts = batch.project(own)
            count = layout.chain.times.shape[0]
            best.append(
                Potentials(*(tf.math.unsorted_segment_sum(scale * x, steps, count) for x in parts))
            )
        # Negative precision is safe only among the sites that it was found with.
        kept = new._replace(precision=damping.positive_part(new.precision)).site
        return elbo + scale * reading.objective, tuple(best), kept

    def step(self) -> Outcome:
        """A step that finds the last one improper goes halfway back instead."""
        model, count = self.model, self.count.assign_add(1) + 0
        everything = model.row_count
        seed = tf.stack([count, 0])
        rows = tf.sort(tf.random.stateless_uniform([self.size], seed, 0, everything, tf.int32))
        with tf.GradientTape() as tape:
            elbo, best, own = self.read(rows)
            loss = -(elbo + model.log_prior_density())
        gradients = tape.gradient(loss, self.parameters, unconnected_gradients="zero")
        gradients = list(map(tf.convert_to_tensor, gradients))
        parts = tensors((loss, best, own, tuple(gradients)))
        fine = tf.reduce_all([tf.reduce_all(tf.math.is_finite(x)) for x in parts])

        def advance() -> None:
            assign(self.good, self.variables)
            if self.parameters:
                self.optimizer.apply_gradients(list(zip(gradients, self.parameters, strict=True)))
            rate = site_rate(self.size / everything, tf.cast(count, loss.dtype))
            for tied, new in zip(tensors(self.tied), tensors(best), strict=True):
                tied.assign_add(model.inference.step_size * rate * (new - tied))
            store, cells = model.site_store, self._cells(rows)
            store.shift.scatter_nd_update(cells.shift, own.shift)
            store.precision.scatter_nd_update(cells.precision, own.precision)

        tf.cond(fine, advance, self.retreat)
        failures = self.failures.assign(tf.where(fine, np.int64(0), self.failures + 1))
        loss = self.loss.assign(tf.where(fine, loss, self.loss)) + 0
        return Outcome(loss, 0 * loss, tf.cast(~fine, tf.int32), failures > _MOST_FAILURES)

    def retreat(self) -> None:
        move_halfway(self.variables, self.good)

    def undo(self) -> None:
        assign(self.variables, self.good)

    def finish(self) -> None:
        """Full passes bring every row's site up to date with the last parameters that worked."""
        self.undo()
        self.model.settle_sites(MOST_WARM_UPS, _SETTLED)


def in_batches(run: Run, model: Any, optimizer: Any, steps: int, size: int) -> None:
    batches, history = Minibatches(model, optimizer or decaying_adam(), size), run.history
    compiled = trace(model, batches.step)

    def step() -> float:
        for _ in range(_MOST_FAILURES):
            try:
                if not (outcome := compiled()).shrunk:
                    return float(outcome.loss)
            except tf.errors.InvalidArgumentError:
                batches.retreat()
            history.backoffs += 1
        return np.nan

    try:
        if np.isnan(loss := step()):
            raise ValueError(f"{CANNOT_START} The loss of a batch, or its gradient, is not finite.")
        run.begin(loss)
        while history.steps < steps and not history.message:
            if np.isnan(loss := step()):
                history.message = STUCK
            else:
                run.accept(loss)
    finally:
        batches.undo()
    batches.finish()
