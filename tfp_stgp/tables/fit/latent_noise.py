"""Deciding whether f holds noise of its own, in addition to the likelihood's dispersion.

A term that is independent from row to row competes with a dispersion, and the Gaussian likelihood
of the sites can hardly tell them apart. They differ in the tails: lognormal noise in a Tweedie mean
allows a few huge values. So the choice is made by leave-one-out densities, with the likelihood's
parameters fitted for each option. The noise stays only if it clearly predicts better.
"""

import dataclasses

import gpflow
import numpy as np

from .geometry import Geometry
from .likelihood_step import LikelihoodStep
from .noisy_rows import NoisyRows
from .term_sum import TermSum
from .terms import SharedNoise, Term

# A term is like noise if a typical row's largest correlation with another row is below this.
_MOST_CORRELATION = 0.15
_PROBES = 30  # the number of rows at which that correlation is measured
_NATS, _NATS_A_ROW = 3.0, 0.005  # The noise must gain the larger of these.
_TRIAL_ROUNDS = 2
_MOST_FIRST_VARIANCE = 1.0  # the largest starting variance of new noise under a link


def is_like_noise(term: Term, X: np.ndarray) -> bool:
    """Return whether the term leaves a typical row nearly independent of all the other rows X."""
    if term.noise_like_variance < term.variance / 4:
        return False
    X = X.astype(gpflow.default_float())
    probes = np.linspace(0, len(X) - 1, _PROBES).astype(int)
    correlations = np.array(term.kernel(1 / term.variance, "probed")(X[probes], X))
    correlations[np.arange(_PROBES), probes] = 0
    return bool(np.median(correlations.max(1)) < _MOST_CORRELATION)


def with_noise_decided(
    terms: TermSum, rows: NoisyRows, step: LikelihoodStep, geometry: Geometry, link: str | None
) -> TermSum:
    """Return the terms with noise added or removed, and set the likelihood's parameters to suit.

    If the present terms predict better, they are returned as the same object.
    """
    noises = [term for term in terms.terms if is_like_noise(term, rows.X)]
    others = tuple(term for term in terms.terms if term not in noises)
    if not others:
        return terms
    margin = max(_NATS / step.row_count, _NATS_A_ROW)
    if noises:
        change, changed, margin = -terms.unit * sum(x.variance for x in noises), others, -margin
    else:
        change = float(np.median(rows.noise)) / 2
        change = min(change, _MOST_FIRST_VARIANCE) if link else change
        changed = (*others, SharedNoise.of(geometry, change / terms.unit))
    move = -change / 2 if link == "log" else 0.0  # It keeps the expected values as they are.
    trial = step.trial(change, move, _TRIAL_ROUNDS)
    if not trial.score > step.trial(rounds=_TRIAL_ROUNDS).score + margin:
        return terms
    step.assign(trial.values)
    return dataclasses.replace(terms, terms=changed)
