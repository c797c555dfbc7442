"""The ELBO of every approximation, and the sites that improve it."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.trees import map_tensors

from .factors import DenseFactor, FactorMoments, FactorSites, MarkovFactor, Whitened
from .rows import SPACE, TIME, KeyedRows


class Approximation(NamedTuple):
    inner: int
    coupling: str  # how the inner factor follows the outer: "exact", "pseudo" or "none"


APPROXIMATIONS = {
    "exact_latents": Approximation(TIME, "exact"),
    "dpo_latents": Approximation(TIME, "pseudo"),
    "exact_bases": Approximation(SPACE, "exact"),
    "dpo_bases": Approximation(SPACE, "pseudo"),
    "mean_field": Approximation(TIME, "none"),
}


class MixingSites(NamedTuple):
    outer: FactorSites
    inner: FactorSites  # at the outer factor's average; an exact conditional does not use them
    strength: tf.Tensor  # of the pseudo-observations, as a share of the rows' own precision

    @classmethod
    def held_in(cls, variables: Iterable[tf.Variable]) -> "MixingSites":
        """The present values of one variable for each tensor, in order."""
        values = list(map(tf.stop_gradient, variables))
        return cls(FactorSites(*values[:2]), FactorSites(*values[2:4]), values[4])


class ElboEstimate(NamedTuple):
    elbo: tf.Tensor
    state: MixingSites  # that gave it
    target: MixingSites  # where a full step leads
    mixing_gradient: tf.Tensor  # [J, J]: the gain from adding outer process k to outer process j


def _interpolate(old: Any, new: Any, rate: Any) -> Any:
    return map_tensors(lambda a, b: a + rate * (tf.stop_gradient(b) - a), old, new)


def _mixing_gradient(new: FactorSites, old: FactorSites, moments: FactorMoments) -> tf.Tensor:
    """What new sites gain over old ones as process k is added to process j."""
    shift, precision = map_tensors(tf.subtract, new, old)
    gains = shift[..., None] * moments.mean[..., None, :] - precision @ moments.second
    return tf.reduce_sum(gains, (0, 1))


def _negative_part(matrices: tf.Tensor) -> tf.Tensor:
    """The least that makes each positive semi-definite."""
    values, vectors = tf.linalg.eigh(matrices)
    return tf.matmul(vectors * tf.nn.relu(-values)[..., None, :], vectors, transpose_b=True)


class MixingProblem(NamedTuple):
    """The model at its present parameters."""

    approximation: Approximation
    outer: DenseFactor
    inner: DenseFactor | MarkovFactor
    rows: KeyedRows
    pseudo: KeyedRows | None
    noise: tf.Tensor
    log_weight: float  # what the rows' known weights add to the log likelihood
    num_samples: int
    first_order: bool  # whether pseudo-observations move the mean alone
    # `pseudo` with learned precisions. Its values are learned too, and are added to the fit's own.
    learned: KeyedRows | None = None

    def white_noise(self) -> tf.Tensor:
        """[S, size] in antithetic pairs, and the same at every call."""
        shape = self.num_samples // 2, sum(self.outer.sizes)
        half = np.random.default_rng(0).normal(size=shape)
        return tf.constant(np.vstack([half, -half]), self.noise.dtype)

    def first_sites(self, known: int, moments: FactorMoments) -> MixingSites:
        """Sites on both factors, from the moments of one."""
        other, inner = 1 - known, self.approximation.inner
        sites = {other: self.rows.sites(other, moments, self.noise)}
        factor = self.inner if other == inner else self.outer
        implied = factor.condition(sites[other], False)[1].plus_variances(factor.residual)
        sites[known] = self.rows.sites(known, implied, self.noise)
        return MixingSites(sites[1 - inner], sites[inner], tf.zeros_like(self.noise))

    def inner_sites(self, moments: FactorMoments, rows: KeyedRows) -> FactorSites:
        """The sites that rows put on the inner factor."""
        return rows.sites(
            self.approximation.inner, moments.plus_variances(self.outer.residual), self.noise
        )

    def _pseudo_observation_sum(
        self, pseudo: KeyedRows, left: tf.Tensor, right: tf.Tensor, fit: tf.Tensor
    ) -> tf.Tensor:
        """The sum over pseudo-observations of precision × left right' fit, at each inner key."""
        cross = pseudo.summed(self.approximation.inner, left[..., None] * right[..., None, :])
        return tf.reduce_sum(cross * fit[..., None, :], -1) / self.noise

    def first_order_shifts(self, centre: tf.Tensor, moves: tf.Tensor, fit: tf.Tensor) -> tf.Tensor:
        """The first-order pull on the inner factor, at its fit, as the outer one moves."""
        assert self.pseudo is not None
        return -self._pseudo_observation_sum(self.pseudo, centre, moves, fit)

    def coupled_sites(
        self, state: MixingSites, average: FactorMoments, values: tf.Tensor, fit: tf.Tensor
    ) -> FactorSites:
        """The inner sites at some values of the outer factor.

        Pseudo-observations of f, whose values are the fit's own plus any learned offsets, come in
        as those values of the outer factor see them and go out as the average does.
        """
        assert self.pseudo is not None
        base, moves = state.inner, values - average.mean
        if self.first_order:
            first_order_shifts = self.first_order_shifts(average.mean, moves, fit)
            return base._replace(shift=base.shift + state.strength * first_order_shifts)
        gained = FactorMoments.at(values).second - average.second
        pseudo = self.pseudo if self.learned is None else self.learned
        change = pseudo.summed(self.approximation.inner, gained) / self.noise
        # Offsets are in noise standard deviations, so that one step size suits any units of Y.
        by_offsets = pseudo.summed(self.approximation.inner, moves, True) / tf.sqrt(self.noise)
        by_fit = self._pseudo_observation_sum(pseudo, moves, average.mean, fit)
        shift = base.shift + state.strength * (by_fit + by_offsets)
        precision = base.precision + state.strength * change
        # They are not where the rows are, so they may take out more than the rows put in.
        extra = _negative_part(precision)
        return FactorSites(FactorSites(shift, -extra).slope(fit), precision + extra)

    def conditional_sites(
        self, state: MixingSites, posterior: Whitened, draws: tf.Tensor
    ) -> FactorSites:
        """The inner sites, for draws [S, size] of the whitened outer factor."""
        values = self.outer.values(draws)
        if self.approximation.coupling == "exact":
            return self.inner_sites(FactorMoments.at(values), self.rows)
        if self.approximation.coupling == "none":
            return state.inner
        fit = self.inner.condition(state.inner, False)[1]
        return self.coupled_sites(state, self.outer.moments(posterior), values, fit.mean)

    def _best_strength(
        self, sites: FactorSites, data: FactorSites, first_order_shifts: tf.Tensor, fit: tf.Tensor
    ) -> tf.Tensor:
        """Return the best strength for the closed form, in which the ELBO is nearly quadratic.

        Learned precisions are left out, or they and the strength would chase each other.
        """
        pulled = map_tensors(tf.stop_gradient, FactorSites(first_order_shifts, sites.precision))
        moves = self.inner.condition(pulled, True)[1].mean
        by_prior = tf.reduce_sum(moves * pulled.slope(moves))
        by_data = -tf.reduce_sum(moves * data._replace(shift=0.0).slope(moves))
        return tf.math.divide_no_nan(tf.reduce_sum(moves * data.slope(fit)), by_prior + by_data)

    def inner_bound(self, state: MixingSites, rows: KeyedRows, white: tf.Tensor) -> tf.Tensor:
        """Return the terms of the ELBO that depend on the inner factor's conditional.

        They are averaged over the draws of the outer factor that `white` [S, size] gives.
        """
        posterior = self.outer.posterior(state.outer)
        draws = posterior.mean + white @ posterior.root[0]
        sites = self.conditional_sites(state, posterior, draws)
        data = self.inner_sites(FactorMoments.at(self.outer.values(draws)), rows)
        log_normaliser, inner = self.inner.condition(sites, False)
        return log_normaliser + data.expected(inner) - sites.expected(inner)

    def learning_term(self, state: MixingSites, rows: KeyedRows, seed: tf.Tensor) -> tf.Tensor:
        """Return zero, with the ELBO's gradient for the learned pseudo-observations alone.

        The gradient is estimated from new draws. Pseudo-observations far outnumber the fixed
        draws, so they would learn to suit those and no others.
        """
        shape = self.num_samples // 2, sum(self.outer.sizes)
        half = tf.random.stateless_normal(shape, seed, dtype=self.noise.dtype)
        problem, state = map_tensors(tf.stop_gradient, (self, state))
        problem = problem._replace(learned=self.learned)
        posterior = problem.outer.posterior(state.outer)
        average = problem.outer.moments(posterior)
        values = average.mean + problem.outer.values(
            tf.concat([half, -half], 0) @ posterior.root[0]
        )
        fit = problem.inner.condition(state.inner, True)[1].mean
        sites = problem.coupled_sites(state, average, values, fit)
        data = problem.inner_sites(FactorMoments.at(values), rows)
        # The gradient for any sites is the rate at which the moments change as those sites move
        # towards the data's. A difference finds it without compiling a sweep's second derivative.
        step = float(np.finfo(self.noise.dtype.as_numpy_dtype).eps) ** (1 / 3)
        held = map_tensors(tf.stop_gradient, sites)
        here, there = (
            problem.inner.condition(x, True)[1] for x in (held, _interpolate(held, data, step))
        )
        term = (sites.expected(there) - sites.expected(here)) / step
        return term - tf.stop_gradient(term)

    def estimate_elbo(
        self, state: MixingSites, batches: Any = None, rate: Any = None
    ) -> ElboEstimate:
        """The ELBO, by draws of the outer factor made from `white_noise`.

        With a `rate`, the inner sites first move that far to their best, and the gradient is the
        ELBO's once all sites have settled. The first of two `batches` is for that move alone.
        """
        onto, coupling = self.approximation
        constant, white = rate is not None, self.white_noise()
        first, rows = batches or (self.rows, self.rows)

        def held(tree: Any) -> Any:
            return map_tensors(tf.stop_gradient, tree) if constant else tree

        value, posterior = self.outer.solve(state.outer)
        outer = average = held(self.outer.moments(posterior))
        if coupling != "none":
            outer = FactorMoments.at(
                average.mean + held(self.outer.values(white @ posterior.root[0]))
            )
        data = self.inner_sites(outer, rows)
        if constant and coupling != "exact":
            state = state._replace(
                inner=_interpolate(state.inner, self.inner_sites(average, first), rate)
            )
        sites = held(data) if coupling == "exact" else state.inner
        strength, (log_normaliser, inner) = state.strength, self.inner.condition(sites, constant)
        base, centred = sites, inner
        if coupling == "pseudo":
            if constant:
                first_order_shifts = self.first_order_shifts(
                    average.mean, outer.mean - average.mean, inner.mean
                )
                strength = self._best_strength(base, data, first_order_shifts, inner.mean)
            sites = held(self.coupled_sites(state, average, outer.mean, inner.mean))
            log_normaliser, inner = self.inner.condition(sites, constant)
        # Taking the outer sites at the same draws cancels nearly all of the draws' noise.
        value += log_normaliser - state.outer.expected(outer)
        if constant or coupling != "exact":
            value += data.expected(inner) - sites.expected(inner)
        residual_penalty = tf.reduce_sum(
            tf.linalg.diag_part(data.precision) * self.inner.residual, (1, 2)
        )
        value += rows.log_scale(self.noise, self.rows.size) - 0.5 * tf.reduce_mean(residual_penalty)

        back = rows.sites(1 - onto, inner.plus_variances(self.inner.residual), self.noise)
        precision = tf.reduce_mean(back.precision, 0, keepdims=True)
        slope = tf.reduce_mean(back.slope(outer.mean), 0, keepdims=True)
        target = FactorSites(FactorSites(slope, -precision).slope(average.mean), precision)
        mixing_gradient = _mixing_gradient(target, state.outer, average)
        if batches:  # A batch pulls both factors alike, so its noise cancels.
            mixing_gradient -= tf.transpose(
                _mixing_gradient(self.inner_sites(average, rows), base, centred)
            )
        return ElboEstimate(
            value + self.log_weight,
            state,
            MixingSites(target, state.inner, strength),
            mixing_gradient,
        )


def updated_sites(estimate: ElboEstimate, rate: Any, mixing: tf.Tensor) -> MixingSites:
    """A step to the target. Then a matrix mixes the outer factor, and its inverse the inner.

    The likelihood is blind to that, so plain steps would follow it only at the prior's slow pace.
    """
    outer, inner, strength = _interpolate(estimate.state, estimate.target, rate)
    return MixingSites(
        outer.transformed(tf.transpose(tf.linalg.inv(mixing))), inner.transformed(mixing), strength
    )
