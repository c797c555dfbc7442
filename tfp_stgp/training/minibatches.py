"""Stochastic natural-gradient steps for learned sites (Hoffman et al., 2013).

During training, the posterior is held as *tied sites*: one site on the state at each time step, in
place of one for each row. The sites of a random batch, scaled up to all of the rows, are an
unbiased estimate of the best tied sites. Each step moves a part of the way towards that estimate.
"""

from typing import Any, NamedTuple

import tensorflow as tf

from tfp_stgp.foundations.trees import map_tensors, tensors
from tfp_stgp.inference.engines.engine import sweep
from tfp_stgp.inference.engines.sites import Potentials
from tfp_stgp.inference.rules import damping
from tfp_stgp.inference.rules.gaussians import Site
from tfp_stgp.inference.rules.targets import Targets
from tfp_stgp.inference.sites.remainder import RowMoments
from tfp_stgp.inference.solvers.choice import Use

from .graphs import FitGraph
from .learned_sites import FINAL_TOLERANCE, MAX_SITE_UPDATES, WARM_UP_TOLERANCE
from .objective import Gradients, NumericalFailure, all_finite, gradients_of, require_standard_loss
from .optimizers import build, decaying_adam, descend, site_step_size
from .stepper import Stepper


class _BatchEstimate(NamedTuple):
    """One minibatch's estimates of the loss, its gradient and the best tied sites."""

    loss: tf.Tensor
    gradients: Gradients
    best_sites: tuple[Potentials, ...]


def _expected_log_site(sites: Any, moments: RowMoments) -> tf.Tensor:
    """Return the sum over sites of E[shift' x - x' precision x / 2], for x with these moments."""
    mean, covariance = moments
    second = covariance + mean[:, None] * mean[..., None]
    return tf.reduce_sum(sites.shift * mean) - 0.5 * tf.reduce_sum(sites.precision * second)


class MinibatchStepper(Stepper):
    """Trains on batches of `size` rows, drawn with replacement. The default optimiser is Adam."""

    def __init__(self, model: Any, optimizer: Any, size: int) -> None:
        require_standard_loss(model)
        self.model, self.store, self.size = model, model.site_store, size
        self.row_count = model.row_count
        self.parameters, self.optimizer = model.trainable_variables, optimizer or decaying_adam()
        build(self.optimizer, self.parameters)
        model.settle_sites(MAX_SITE_UPDATES, WARM_UP_TOLERANCE)
        problem = model.as_problem()
        start = tuple(map(problem.choose(Use.MINIBATCHES).potentials, problem.sites()))
        self.tied_sites = map_tensors(lambda x: tf.Variable(x, trainable=False), start)
        super().__init__([*self.parameters, *tensors(self.tied_sites)])
        self.batches_drawn = tf.Variable(0, dtype=tf.int64, trainable=False)
        self._compiled_estimate = FitGraph(model, self._estimate)
        self._compiled_move = FitGraph(model, self._move)
        self._latest: _BatchEstimate | None = None

    def propose(self) -> None:
        self._compiled_move(self._latest)

    def evaluate(self) -> float:
        estimate, finite = self._compiled_estimate()
        if not finite:
            raise NumericalFailure("The loss of a batch, or its gradient, is not finite.")
        self._latest = estimate
        return float(estimate.loss)

    def finish(self) -> None:
        """Bring every row's site up to date with the final parameters, by passes over all
        the rows.
        """
        self.model.settle_sites(MAX_SITE_UPDATES, FINAL_TOLERANCE)

    def _estimate(self) -> tuple[_BatchEstimate, tf.Tensor]:
        """Draw a batch, and return its estimates and whether they are finite.

        If they are, the new sites of the batch's rows are stored in the model.
        """
        seed = tf.stack([self.batches_drawn.assign_add(1), 0])
        rows = tf.random.stateless_uniform([self.size], seed, 0, self.row_count, tf.int32)
        rows = tf.sort(rows)
        with tf.GradientTape() as tape:
            elbo, best_sites, row_sites = self.estimate_from_rows(rows)
            loss = -(elbo + self.model.log_prior_density())
        estimate = _BatchEstimate(loss, gradients_of(tape, loss, self.parameters), best_sites)

        def keep_row_sites() -> None:
            cells = self._site_indices(rows)
            self.store.shift.scatter_nd_update(cells.shift, row_sites.shift)
            self.store.precision.scatter_nd_update(cells.precision, row_sites.precision)

        finite = all_finite((estimate, row_sites))
        tf.cond(finite, keep_row_sites, lambda: None)
        return estimate, finite

    def _move(self, estimate: _BatchEstimate) -> None:
        """Take the optimiser's step, and move the tied sites towards the batch's estimate."""
        descend(self.optimizer, estimate.gradients, self.parameters)
        step = tf.cast(self.batches_drawn, estimate.loss.dtype)
        rate = self.model.inference.step_size * site_step_size(self.size / self.row_count, step)
        for tied_sites, best in zip(
            tensors(self.tied_sites), tensors(estimate.best_sites), strict=True
        ):
            tied_sites.assign_add(rate * (best - tied_sites))

    def _site_indices(self, rows: tf.Tensor) -> Site:
        """Return the indices, in the model's site store, of each entry of these rows' sites."""
        size, count = self.store.shape.latents, self.store.shape.sites
        per_row = count // self.row_count
        sites = tf.reshape(per_row * rows[:, None] + tf.range(per_row), [-1])

        def indices(columns: int) -> tf.Tensor:
            grid = tf.meshgrid(tf.range(size), tf.range(columns), sites, indexing="ij")
            return tf.stack(grid, -1)

        return Site(indices(1), indices(size))

    def estimate_from_rows(self, rows: tf.Tensor) -> tuple[tf.Tensor, tuple[Potentials, ...], Site]:
        """Return estimates of the ELBO and of the best tied sites, and the rows' own new sites.

        :param rows: [batch], indices into the model's rows as they are sorted by time.
        """
        problem, cells = self.model.as_problem(), self._site_indices(rows)
        timeline, solver = problem.timeline, problem.choose(Use.MINIBATCHES)
        scale, batch = self.row_count / rows.shape[0], solver.batch(rows)
        X, Y, seen = (tf.gather(x, rows) for x in (timeline.X, timeline.Y, timeline.observed))
        remainder = problem.remainder_at(X, batch.residual)
        old = Site(
            tf.stop_gradient(self.store.shift.gather_nd(cells.shift)),
            tf.stop_gradient(self.store.precision.gather_nd(cells.precision)),
        )
        elbo, moments = 0, []
        chains = zip(
            map_tensors(tf.stop_gradient, self.tied_sites), remainder.row_sites(old), strict=True
        )
        for tied_sites, of_rows in chains:
            log_z, (mean, covariance, *_) = sweep(
                solver.engine, solver.chain, tied_sites, constant=True
            )
            moments.append(batch.moments(mean, covariance))
            # The rows' own sites cancel, except for their effect on any White terms.
            elbo += log_z - _expected_log_site(tied_sites, (mean, covariance))
            elbo += scale * (of_rows.log_scale + _expected_log_site(of_rows, moments[-1]))
        marginal = remainder.marginal(moments, old)
        choices = None if timeline.choices is None else tf.gather(timeline.choices, rows)
        targets = Targets.of(self.model.likelihood, X, Y, seen, choices)
        reading = damping.read(
            problem.rule, targets, old, tf.zeros_like(elbo), marginal, remainder.site_residual
        )
        at_mean = old.at(marginal.mean)
        new = at_mean._replace(
            slope=at_mean.slope + reading.slope, precision=old.precision + reading.precision
        )
        best = []
        for of_rows in remainder.row_sites(new.site):
            steps, parts = batch.project(of_rows)
            count = solver.chain.times.shape[0]
            best.append(
                Potentials(*(tf.math.unsorted_segment_sum(scale * x, steps, count) for x in parts))
            )
        # Negative precision is dropped, because other batches will change the sites that kept the
        # posterior proper.
        kept = new._replace(precision=damping.positive_part(new.precision)).site
        return elbo + scale * reading.objective, tuple(best), kept
