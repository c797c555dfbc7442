"""Fitting the default model under learned sites, with no gradient of a sweep to compile.

Held still, the sites are noisy values of f. So the kernel is fitted to them as it was chosen, by
Fisher scoring, and the likelihood to the marginals that they give. Once the sites have settled,
both have the gradient of the ELBO, so this ends where `stgp.fit` would, but for the neighbours.
"""

from collections.abc import Callable
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

from ..selection import scoring
from ..selection.geometry import Geometry
from ..selection.sample import Evaluation, Sample
from ..selection.terms import Candidate
from . import automatic, budget, defaults
from .noisy_rows import estimate_mean

MOST_ROUNDS = 30
_CONDITIONALS, _NEIGHBOURS = 5000, 30
_RETUNING_ROUNDS = (0, 2, 6, 14)  # which also set the neighbours and the effects' variances
_SITE_STEPS, _SITE_TOLERANCE, _KERNEL_STEPS, _LIKELIHOOD_STEPS = 2, 0.01, 2, 10
_LIKELIHOOD_ROWS = 20_000
_NATS = 0.5  # A round that gains less is far inside the standard errors.


class _KnownNoiseAlone(Sample):
    """The model has no other, so a candidate's own noise plays no part."""

    def evaluate(self, candidate: Candidate) -> Evaluation | None:
        at = super().evaluate(candidate._replace(log_noise=np.log(scoring.LEAST_NOISE)))
        if at is not None:
            at.gradient[-1] = at.information[-1] = at.information[:, -1] = 0
        return at


def _likelihood_step(model: Any) -> Callable[[], float]:
    """It fits the likelihood to the present marginals, and gives the nats gained for each row."""
    likelihood, timeline, store = model.likelihood, model.as_problem().timeline, model.site_store
    if not likelihood.trainable_variables:
        return lambda: 0.0
    rows = np.random.default_rng(0).permutation(len(timeline.X))[:_LIKELIHOOD_ROWS]
    X, Y = tf.gather(timeline.X, rows), tf.gather(timeline.Y, rows)
    optimizer = gpflow.optimizers.Scipy()
    options = {"maxiter": _LIKELIHOOD_STEPS, "ftol": 1e-3 / len(rows)}

    def loss() -> tf.Tensor:
        marginals = store.cavity_mean, store.cavity_covariance  # CVI's cavities are its marginals.
        mean, variance = (tf.gather(tf.reshape(x, [-1, 1]), rows) for x in marginals)
        prior = sum(x.log_prior_density() for x in likelihood.trainable_parameters)
        expected = tf.reduce_sum(likelihood.variational_expectations(X, mean, variance, Y))
        return -(expected + prior) / len(rows)

    def step() -> float:
        before = float(loss())
        result = optimizer.minimize(
            loss, likelihood.trainable_variables, options=options, tf_fun_args={"autograph": False}
        )
        return float(before - result.fun)

    return step


def alternate(
    model: Any, chosen: scoring.Fitted, geometry: Geometry, rounds: int, on_round: Callable[[], Any]
) -> scoring.Fitted:
    """For a model under CVI whose kernel is the `chosen` one. It takes one round at least.

    The losses start at that of the sampled conditionals, and fall by what each round gains.
    """
    # Scoring's priors are for a target whose variance is about 1.
    variances = [np.exp(logs[0]) for logs in chosen.candidate.by_term(chosen.candidate.logs)]
    variance, losses = float(np.sum(variances)), list[float]()
    candidate, fit_likelihood = chosen.candidate.scaled(1 / variance), _likelihood_step(model)
    budget.settle(model)
    for done in range(rounds):
        estimate_mean(model, retune=done in _RETUNING_ROUNDS, rough=True)
        model.settle_sites(_SITE_STEPS, _SITE_TOLERANCE)
        residuals = automatic.residuals_of(model, geometry, variance**0.5)
        if done in _RETUNING_ROUNDS:
            members = residuals.neighbours(candidate, _CONDITIONALS, _NEIGHBOURS)
        sample = _KnownNoiseAlone(residuals, members)
        if (fitted := scoring.fit(sample, candidate, _KERNEL_STEPS, _NATS)) is None:
            raise FloatingPointError("No kernel fits these rows. Check for extreme values.")
        candidate = fitted.candidate
        model.kernel = defaults.kernel(candidate.scaled(variance), geometry)
        gain = fitted.losses[0] - fitted.losses[-1] + len(members) * fit_likelihood()
        losses = losses or fitted.losses[:1]
        losses.append(losses[-1] - gain)
        on_round()
        if converged := done > 0 and gain < _NATS:
            break
    estimate_mean(model, retune=True)
    budget.settle(model)
    assert fitted is not None
    return fitted._replace(candidate=candidate.scaled(variance), losses=losses, converged=converged)
