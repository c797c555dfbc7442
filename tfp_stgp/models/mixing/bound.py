"""The ELBO of every approximation, and the sites that improve it."""

from typing import Any, NamedTuple

import tensorflow as tf

from ..._tracing import map_tensors
from .factors import Belief, Dense, Markov, Sites, Whitened
from .links import SPACE, TIME, Links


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


class State(NamedTuple):
    outer: Sites
    inner: Sites  # at the outer factor's average; an exact conditional does not use them
    strength: tf.Tensor  # of the pseudo-observations, as a share of the rows' own precision


class Reading(NamedTuple):
    elbo: tf.Tensor
    state: State  # that gave it
    target: State  # where a full step leads
    drift: tf.Tensor  # [J, J]: the gain from adding outer process k to outer process j


def _mixed(old: Any, new: Any, rate: Any) -> Any:
    return map_tensors(lambda a, b: a + rate * (tf.stop_gradient(b) - a), old, new)


def _pull(new: Sites, old: Sites, belief: Belief) -> tf.Tensor:
    """What new sites gain over old ones as process k is added to process j."""
    shift, precision = map_tensors(tf.subtract, new, old)
    gains = shift[..., None] * belief.mean[..., None, :] - precision @ belief.second
    return tf.reduce_sum(gains, (0, 1))


class Scene(NamedTuple):
    """The model at its present parameters."""

    approximation: Approximation
    outer: Dense
    inner: Dense | Markov
    links: Links
    pseudo: Links | None
    noise: tf.Tensor

    def given(self, belief: Belief, links: Links) -> Sites:
        """The sites that rows put on the inner factor."""
        return links.sites(
            self.approximation.inner, belief.widened(self.outer.leftover), self.noise
        )

    def nudges(self, centre: tf.Tensor, moves: tf.Tensor, fit: tf.Tensor) -> tf.Tensor:
        """How the inner shifts change as the outer factor moves, if the fit is to stay as it is.

        That is the first-order effect of pseudo-observations of f, whose values are the fit's own.
        """
        assert self.pseudo is not None
        cross = self.pseudo.summed(
            self.approximation.inner, centre[..., None] * moves[..., None, :]
        )
        return -tf.reduce_sum(cross * fit[..., None, :], -1) / self.noise

    def conditional(self, state: State, posterior: Whitened, draws: tf.Tensor) -> Sites:
        """The inner sites, for draws [S, size] of the whitened outer factor."""
        values = self.outer.values(draws)
        if self.approximation.coupling == "exact":
            return self.given(Belief.at(values), self.links)
        if self.approximation.coupling == "none":
            return state.inner
        centre, fit = self.outer.values(posterior.mean), self.inner.condition(state.inner, False)[1]
        nudges = self.nudges(centre, values - centre, fit.mean)
        return state.inner._replace(shift=state.inner.shift + state.strength * nudges)

    def read(
        self, state: State, white: tf.Tensor, batches: Any = None, rate: Any = None
    ) -> Reading:
        """The ELBO, by draws of the outer factor made from antithetic noise [S, size].

        With a `rate`, the inner sites first move that far to their best, and the gradient is the
        ELBO's once all sites have settled. The first of two `batches` is for that move alone.
        """
        (onto, coupling), frozen = self.approximation, rate is not None
        first, links = batches or (self.links, self.links)

        def held(tree: Any) -> Any:
            return map_tensors(tf.stop_gradient, tree) if frozen else tree

        value, posterior = self.outer.solve(state.outer)
        outer = average = held(self.outer.belief(posterior))
        if coupling != "none":
            outer = Belief.at(average.mean + held(self.outer.values(white @ posterior.root[0])))
        data = self.given(outer, links)
        if frozen and coupling != "exact":
            state = state._replace(inner=_mixed(state.inner, self.given(average, first), rate))
        sites = held(data) if coupling == "exact" else state.inner
        own, inner = self.inner.condition(sites, frozen)
        # Taking the outer sites at the same draws cancels nearly all of the draws' noise.
        value += own - state.outer.expected(outer)
        strength, centred = state.strength, inner
        if frozen or coupling != "exact":
            value -= sites.expected(inner)
            if coupling == "pseudo":
                nudges = held(self.nudges(average.mean, outer.mean - average.mean, inner.mean))
                moves = held(self.inner.condition(Sites(nudges, sites.precision), frozen)[1].mean)
                by_prior = tf.reduce_sum(moves * Sites(nudges, sites.precision).slope(moves))
                by_data = -tf.reduce_sum(moves * Sites(0 * moves, data.precision).slope(moves))
                gain = tf.reduce_sum(moves * data.slope(inner.mean))
                strength = tf.math.divide_no_nan(gain, by_prior + by_data)  # The ELBO is quadratic.
                value -= 0.5 * state.strength**2 * by_prior / white.shape[0]
                inner = inner._replace(mean=inner.mean + state.strength * moves)
            value += data.expected(inner)
        unseen = tf.reduce_sum(tf.linalg.diag_part(data.precision) * self.inner.leftover, (1, 2))
        value += links.log_scale(self.noise, self.links.keys.shape[0]) - 0.5 * tf.reduce_mean(
            unseen
        )

        back = links.sites(1 - onto, inner.widened(self.inner.leftover), self.noise)
        precision = tf.reduce_mean(back.precision, 0, keepdims=True)
        slope = tf.reduce_mean(back.slope(outer.mean), 0, keepdims=True)
        target = Sites(Sites(slope, -precision).slope(average.mean), precision)
        drift = _pull(target, state.outer, average)
        if batches:  # A batch pulls both factors alike, so its noise cancels.
            drift -= tf.transpose(_pull(self.given(average, links), sites, centred))
        return Reading(value, state, State(target, state.inner, strength), drift)


def advanced(reading: Reading, rate: Any, mixing: tf.Tensor) -> State:
    """A step to the target. Then a matrix mixes the outer factor, and its inverse the inner.

    The likelihood is blind to that, so plain steps would follow it only at the prior's slow pace.
    """
    outer, inner, strength = _mixed(reading.state, reading.target, rate)
    return State(
        outer.transformed(tf.transpose(tf.linalg.inv(mixing))), inner.transformed(mixing), strength
    )
