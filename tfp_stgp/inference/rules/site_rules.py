"""The rules that turn a likelihood term into a Gaussian site.

They follow section 3 of Wilkinson, Chang, Andersen and Solin (2020). A rule sees one Gaussian for
each site, and nothing of kernels or engines. Its objective is the log normaliser of the sites, plus
the value that `match` gives for the likelihood, less the same expectation of the sites.
"""

import abc
import dataclasses
import numbers
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import tensorflow as tf
from gpflow.likelihoods import Likelihood, MultiClass

from tfp_stgp.foundations.trees import map_tensors
from tfp_stgp.likelihoods import Censored, pointwise
from tfp_stgp.likelihoods.recognition import has_closed_form
from tfp_stgp.linalg import factor, lanes
from tfp_stgp.linalg.lanes import matmul

from .cubature import Cubature, choose
from .gaussians import Gaussian, Quadratic, identity_like
from .targets import Targets, average, place
from .tilting import tilt


class Belief(NamedTuple):
    """The Gaussians over each site's latent values, from which a rule makes the new site."""

    marginal: Gaussian
    cavity: Gaussian  # the marginal without the rule's power of the site
    anchor: Gaussian  # where a linearised rule linearises: the cavity, as of the last update
    residual: tf.Tensor  # the covariance that pseudo-points leave out, which no site can change

    def only_at(self, wanted: tf.Tensor) -> "Belief":
        """Return the belief at the wanted sites, and a standard normal at the others."""
        zero = tf.zeros([], self.residual.dtype)
        standard = Gaussian(zero, identity_like(self.residual))
        others = Belief(standard, standard, standard, zero)
        return map_tensors(lambda own, other: tf.where(wanted, own, other), self, others)


class Match(NamedTuple):
    """A rule's new sites, and the likelihood's part of its objective."""

    value: tf.Tensor  # Σ log E p(y | f)^power / power under the cavity, as the rule computes it
    site: Quadratic  # its value plays no part


def _jacobian(function: Callable[[tf.Tensor], tf.Tensor], x: tf.Tensor) -> tuple[tf.Tensor, ...]:
    """Return a function's values [O, 1, sites] at x [V, 1, sites], and its slopes [O, V, sites]."""
    with tf.GradientTape(persistent=True, watch_accessed_variables=False) as tape:
        tape.watch(x)
        values = function(x)
        parts = tf.unstack(values)
    rows = [tape.gradient(part, x, unconnected_gradients="zero") for part in parts]
    return values, tf.stack([tf.convert_to_tensor(row)[:, 0] for row in rows])


def _variational(targets: Targets, belief: Belief, cubature: Cubature | None) -> Match:
    """Return the natural-gradient sites, which are the gradients of E log p(y | f) in the
    moments.
    """
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(belief.marginal)
        value = targets.expectation(belief.marginal.widened(belief.residual), cubature)
    slope, spread = tape.gradient(value, belief.marginal, unconnected_gradients="zero")
    return Match(value, Quadratic(belief.marginal.mean, value, slope, -2 * spread))


class Rule(abc.ABC):
    """A way to choose each Gaussian site from the likelihood and the present posterior."""

    power: float
    step_size: float

    linearised: ClassVar[bool] = False
    """Whether the rule reads the conditional moments, rather than the log density."""
    stationary: ClassVar[bool] = True
    """Whether the objective is flat in the marginals once the sites have converged."""

    def __post_init__(self) -> None:
        if not isinstance(self.step_size, numbers.Real) or not 0 < float(self.step_size) <= 1:
            raise ValueError(
                f"`step_size` must be above 0 and at most 1, but it is {self.step_size!r}."
            )
        if not isinstance(self.power, numbers.Real) or not 0 <= float(self.power) <= 1:
            raise ValueError(f"`power` must be from 0 to 1, but it is {self.power!r}.")
        cubature = getattr(self, "cubature", None)
        if not isinstance(cubature, Cubature | None):
            raise TypeError(
                "`cubature` must be stgp.inference.GaussHermite(n) or Unscented(order), "
                f"but it is {cubature!r}."
            )

    def require_usable(self, likelihood: Likelihood) -> None:
        """Raise an error if the rule cannot take this likelihood."""
        if isinstance(likelihood, Censored) and self.linearised:
            raise ValueError(
                f"{type(self).__name__} sees only a mean and a variance, so it would take each "
                "limit for a value. With censored rows, use CVI, PowerEP or Laplace."
            )
        if isinstance(likelihood, MultiClass) and not isinstance(self, CVI | PowerEP):
            raise ValueError(
                f"MultiClass has no slope for {type(self).__name__} to follow. "
                "Use CVI, or the Softmax likelihood."
            )
        if (
            isinstance(likelihood, MultiClass)
            and not self.power
            and not has_closed_form(likelihood, "variational_expectations")
        ):
            raise ValueError(
                f"{type(likelihood).__name__} changes the density of MultiClass, whose expectation "
                "no longer holds. Define `_variational_expectations` too, or use PowerEP."
            )

    def for_first_pass(self) -> "Rule":
        """Return the same rule at power 1, if it has a power."""
        return dataclasses.replace(self, power=1.0) if "power" in vars(self) else self  # type: ignore[type-var]

    def judged_by(self, targets: Targets) -> "Rule":
        """Return the rule whose objective is used to score this rule's sites."""
        return self

    def match(self, targets: Targets, belief: Belief) -> Match:
        """Return the new sites, and the likelihood's part of the objective."""
        if targets.choices is not None:
            return self._match_parts(targets, belief)
        if pointwise.is_gaussian(targets.likelihood):
            return self._exactly(targets.gaussian(), belief)
        return self._match(targets, belief)

    def _match_parts(self, targets: Targets, belief: Belief) -> Match:
        """Return the match in which each site comes from its own part of a switched likelihood."""
        point, matches = belief.marginal.mean, []
        for part in targets.parts():
            # Another part's latent values may be on a scale at which this one overflows.
            own = part.seen > 0
            value, site = self.match(part, belief.only_at(own))
            site = site.at(point)
            matches.append((value, tf.where(own, site.slope, 0), tf.where(own, site.precision, 0)))
        value, slope, precision = map(lanes.total, zip(*matches, strict=True))
        return Match(value, Quadratic(point, value, slope, precision))

    def _exactly(self, log_density: Quadratic, belief: Belief) -> Match:
        """Return the match of a log density that is quadratic, which needs no approximation."""
        site = log_density.blurred(belief.residual, self.power)
        return Match(site.expected(belief.cavity, self.power), site)

    @abc.abstractmethod
    def _match(self, targets: Targets, belief: Belief) -> Match:
        """Return the match of a likelihood that is not Gaussian."""


@dataclasses.dataclass(frozen=True)
class CVI(Rule):
    """Natural-gradient variational inference (Khan and Lin, 2017). Its objective is the ELBO.

    :param step_size: the share of the way to the rule's new sites that a step goes, up to 1.
    :param cubature: `GaussHermite(n)` or `Unscented(order)`. By default, the number of latents
        decides.
    """

    step_size: float = 1.0
    cubature: Cubature | None = None
    power = 0.0

    def _match(self, targets: Targets, belief: Belief) -> Match:
        return _variational(targets, belief, self.cubature)


@dataclasses.dataclass(frozen=True)
class PowerEP(Rule):
    """Power expectation propagation, which matches moments. Its objective is the EP energy.

    Power 1 is EP, and power 0 is CVI.

    :param power: the share of a row's site that its cavity leaves out, from 0 to 1.
    :param step_size: the share of the way to the rule's new sites that a step goes, up to 1.
    :param cubature: `GaussHermite(n)` or `Unscented(order)`. By default, the number of latents
        decides.
    """

    power: float = 0.5
    step_size: float = 1.0
    cubature: Cubature | None = None

    def _match(self, targets: Targets, belief: Belief) -> Match:
        if not self.power:
            return _variational(targets, belief, self.cubature)
        cavity, identity = belief.cavity, identity_like(belief.residual)
        base, guide = (part.widened(belief.residual) for part in (cavity, belief.marginal))
        nodes = choose(self.cubature, identity.shape[0], positive=True)
        log_normaliser, (mean, covariance) = tilt(
            targets.log_density, self.power, base, guide, nodes
        )
        # The derivatives of the log normaliser in the cavity's mean.
        inverse = base.root().inverse * targets.seen
        first = matmul(inverse, mean, transpose_a=True)
        second = matmul(inverse, matmul(covariance - identity, inverse), transpose_a=True)
        system = self.power * (identity + matmul(second, cavity.covariance))
        (slope, precision), _ = factor.solve(system, first, -second)
        value = tf.reduce_sum(log_normaliser * targets.seen) / self.power
        return Match(value, Quadratic(cavity.mean, value, slope, precision))


@dataclasses.dataclass(frozen=True)
class ExtendedEP(Rule):
    """The rule that linearises the conditional mean by its Taylor series at the cavity's mean.

    Power 0 is the iterated extended Kalman smoother. Its objective is the evidence of the
    linearised model.

    :param power: the share of a row's site that its cavity leaves out, from 0 to 1.
    :param step_size: the share of the way to the rule's new sites that a step goes, up to 1.
    """

    power: float = 0.0
    step_size: float = 1.0
    linearised = True

    def _match(self, targets: Targets, belief: Belief) -> Match:
        point = belief.anchor.mean
        mean, jacobian = _jacobian(lambda F: targets.moments(F)[0], point)
        variance = targets.moments(point)[1]
        return self._exactly(targets.linear(point, mean, jacobian, variance), belief)


@dataclasses.dataclass(frozen=True)
class StatisticalEP(Rule):
    """The rule that linearises the conditional mean by regression under the cavity.

    Power 0 is the iterated unscented or Gauss-Hermite smoother. Its objective is the evidence of
    the linearised model. That cannot see a latent that only sets the noise, so with one of those it
    is the EP energy of the likelihood itself.

    :param power: the share of a row's site that its cavity leaves out, from 0 to 1.
    :param step_size: the share of the way to the rule's new sites that a step goes, up to 1.
    :param cubature: `GaussHermite(n)` or `Unscented(order)`. By default, the number of latents
        decides.
    """

    power: float = 0.0
    step_size: float = 1.0
    cubature: Cubature | None = None
    linearised = True

    def judged_by(self, targets: Targets) -> Rule:
        blind = pointwise.has_noise_only_latent(targets.likelihood, targets.X.shape[1])
        return PowerEP(1.0) if blind else self

    def _match(self, targets: Targets, belief: Belief) -> Match:
        point, root = belief.anchor.mean, belief.anchor.widened(belief.residual).root()
        nodes = choose(self.cubature, point.shape[0])
        means, variances = targets.moments(place(nodes, point, root.factor))
        mean, points = average(nodes, means), lanes.constant(nodes.points, point.dtype)
        slopes = tf.concat([average(nodes, (means - mean) * row) for row in tf.unstack(points)], 1)
        unexplained = tf.nn.relu(average(nodes, tf.square(means - mean - matmul(slopes, points))))
        variance = average(nodes, variances) + unexplained
        linear = targets.linear(point, mean, matmul(slopes, root.inverse), variance)
        return self._exactly(linear, belief)


@dataclasses.dataclass(frozen=True)
class Laplace(Rule):
    """Newton's method for the mode. Its objective is Laplace's approximation to the evidence.

    :param step_size: the share of the way to the rule's new sites that a step goes, up to 1.
    """

    step_size: float = 1.0
    power = 0.0
    stationary = False

    def _match(self, targets: Targets, belief: Belief) -> Match:
        def slope_at(F: tf.Tensor) -> tf.Tensor:
            return lanes.transpose(_jacobian(lambda x: targets.log_density(x)[None], F)[1])

        point = belief.marginal.mean
        slope, hessian = _jacobian(slope_at, point)
        return self._exactly(
            Quadratic(point, targets.log_density(point)[0], slope, -hessian), belief
        )
