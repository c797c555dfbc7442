"""The mixing model's ELBO under each approximation, and the site updates that raise it.

The ELBO is the inner factor's bound, averaged over draws of the outer factor, minus the outer
factor's KL divergence (Tebbutt, 2022, equation 4.16). `__init__.py` defines these terms. Shapes use
S for draws, K for keys, J for processes, and `size` for all the outer factor's pseudo-points.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.trees import map_tensors

from .factors import DenseFactor, FactorMoments, FactorSites, MarkovFactor, Whitened
from .rows import SPACE, TIME, KeyedRows


class Approximation(NamedTuple):
    """Which factor is the inner one, `TIME` or `SPACE`, and how it depends on the outer one."""

    inner: int
    coupling: str  # "exact", "pseudo" (through pseudo-observations) or "none"


APPROXIMATIONS = {
    "exact_latents": Approximation(TIME, "exact"),
    "dpo_latents": Approximation(TIME, "pseudo"),
    "exact_bases": Approximation(SPACE, "exact"),
    "dpo_bases": Approximation(SPACE, "pseudo"),
    "mean_field": Approximation(TIME, "none"),
}


class MixingSites(NamedTuple):
    """The variational parameters: the sites on both factors, and one scalar."""

    outer: FactorSites
    # These are for the outer factor's average. An exact conditional does not use them.
    inner: FactorSites
    strength: tf.Tensor  # the pseudo-observations' precision, as a fraction of their rows'

    @classmethod
    def held_in(cls, variables: Iterable[tf.Variable]) -> "MixingSites":
        """Return the sites that five variables hold, in the order of the fields, as constants."""
        values = list(map(tf.stop_gradient, variables))
        return cls(FactorSites(*values[:2]), FactorSites(*values[2:4]), values[4])


class ElboEstimate(NamedTuple):
    """An estimate of the ELBO, with the updates that would raise it."""

    elbo: tf.Tensor
    state: MixingSites  # the sites at which it was estimated
    target: MixingSites  # the sites after a full natural-gradient step
    # [J, J]: the ELBO's gradient for adding a multiple of outer process k to outer process j.
    mixing_gradient: tf.Tensor


def _interpolate(old: Any, new: Any, rate: Any) -> Any:
    """Return `old` moved the fraction `rate` of the way to `new`, which is held constant."""
    return map_tensors(lambda a, b: a + rate * (tf.stop_gradient(b) - a), old, new)


def _mixing_gradient(new: FactorSites, old: FactorSites, moments: FactorMoments) -> tf.Tensor:
    """Return the gradient [J, J] of E[log new - log old] for adding process k to process j."""
    shift, precision = map_tensors(tf.subtract, new, old)
    gains = shift[..., None] * moments.mean[..., None, :] - precision @ moments.second
    return tf.reduce_sum(gains, (0, 1))


def _negative_part(matrices: tf.Tensor) -> tf.Tensor:
    """Return the smallest matrices that, when added, make these positive semi-definite."""
    values, vectors = tf.linalg.eigh(matrices)
    return tf.matmul(vectors * tf.nn.relu(-values)[..., None, :], vectors, transpose_b=True)


class MixingProblem(NamedTuple):
    """The mixing model at its present parameters.

    `pseudo` holds any decoupled pseudo-observations (Tebbutt, 2022, section 4.3.1).
    """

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
        """Return standard normal draws [S, size] in antithetic pairs, the same at every call."""
        shape = self.num_samples // 2, sum(self.outer.sizes)
        half = np.random.default_rng(0).normal(size=shape)
        return tf.constant(np.vstack([half, -half]), self.noise.dtype)

    def first_sites(self, known: int, moments: FactorMoments) -> MixingSites:
        """Return initial sites on both factors, from the moments of the factor `known`."""
        other, inner = 1 - known, self.approximation.inner
        sites = {other: self.rows.sites(other, moments, self.noise)}
        factor = self.inner if other == inner else self.outer
        implied = factor.condition(sites[other], False)[1].plus_variances(factor.residual)
        sites[known] = self.rows.sites(known, implied, self.noise)
        return MixingSites(sites[1 - inner], sites[inner], tf.zeros_like(self.noise))

    def inner_sites(self, moments: FactorMoments, rows: KeyedRows) -> FactorSites:
        """Return the sites that the rows put on the inner factor, given the outer one's moments."""
        return rows.sites(
            self.approximation.inner, moments.plus_variances(self.outer.residual), self.noise
        )

    def _pseudo_observation_sum(
        self, pseudo: KeyedRows, left: tf.Tensor, right: tf.Tensor, fit: tf.Tensor
    ) -> tf.Tensor:
        """Return the sum of precision × left right' fit over each inner key's pseudo-observations.

        `left` and `right` are values of the outer factor, and `fit` is a value of the inner one.
        """
        cross = pseudo.summed(self.approximation.inner, left[..., None] * right[..., None, :])
        return tf.reduce_sum(cross * fit[..., None, :], -1) / self.noise

    def first_order_shifts(self, centre: tf.Tensor, moves: tf.Tensor, fit: tf.Tensor) -> tf.Tensor:
        """Return the first-order change [S, K, J] in the inner sites' shifts.

        :param centre: the outer factor's mean.
        :param moves: the outer factor's deviations from that mean.
        :param fit: the inner factor's mean.
        """
        assert self.pseudo is not None
        return -self._pseudo_observation_sum(self.pseudo, centre, moves, fit)

    def coupled_sites(
        self, state: MixingSites, average: FactorMoments, values: tf.Tensor, fit: tf.Tensor
    ) -> FactorSites:
        """Return the inner sites for draws `values` [S, K, J] of the outer factor.

        The base sites are changed by the pseudo-observations' sites under each draw, minus their
        sites under the outer factor's `average`. The pseudo-observed values are the fitted f, which
        is the outer mean times the inner mean `fit`, plus any learned offsets.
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
        # Pseudo-observations are not at the rows' own places, so the change may remove more
        # precision than the rows gave. The shortfall is added back.
        extra = _negative_part(precision)
        return FactorSites(FactorSites(shift, -extra).slope(fit), precision + extra)

    def conditional_sites(
        self, state: MixingSites, posterior: Whitened, draws: tf.Tensor
    ) -> FactorSites:
        """Return the inner sites for draws [S, size] of the whitened outer factor."""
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
        """Return the `strength` that maximises the ELBO, which is nearly quadratic in it.

        Learned precisions are left out, because they and the strength would otherwise keep undoing
        each other's changes.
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
        """Return a term whose value is zero, and whose gradient trains the learned
        pseudo-observations.

        It is the ELBO's gradient for those parameters alone, estimated from new draws.
        Pseudo-observations far outnumber the fixed draws, so they would overfit them.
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
        """Estimate the ELBO from the fixed draws of the outer factor that `white_noise` gives.

        :param batches: two minibatches, or None for all the rows. The first moves the inner sites,
            and the second gives the estimate.
        :param rate: if it is given, the inner sites first move this fraction of the way to their
            optimum. The gradient is then the one that the ELBO has once all the sites have
            converged.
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
        # A batch's noise is the same for both factors, so it cancels in the difference.
        if batches:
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
    """Return the sites after a step of size `rate` towards their target, and a change of mixing.

    The outer factor is multiplied by `mixing` [J, J], and the inner one by its inverse transpose.
    That leaves the likelihood unchanged, so site updates alone would move that way only slowly.
    """
    outer, inner, strength = _interpolate(estimate.state, estimate.target, rate)
    return MixingSites(
        outer.transformed(tf.transpose(tf.linalg.inv(mixing))), inner.transformed(mixing), strength
    )
