"""Fisher scoring, which fits a candidate in a tenth of the steps that L-BFGS takes."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from .sample import Evaluation, Sample
from .terms import Candidate

LEAST_NOISE = 1e-6
_NOISE_START, _NOISE_WIDTH = np.log(0.05), 5
_LONGEST_STEP = 1.5  # in any one log
_MOST_BACKOFFS = 4


class Fitted(NamedTuple):
    candidate: Candidate
    losses: list[float]  # at the start and after each step, with the prior's share
    score: float  # the last, without it
    errors: np.ndarray  # the standard error of each log
    converged: bool


def _step(at: Evaluation, free: np.ndarray, damping: float) -> np.ndarray:
    """Damped until it is short enough, which turns it away from what the data hardly determine."""
    step, information = np.zeros(len(free)), at.information[np.ix_(free, free)]
    while True:
        step[free] = -np.linalg.solve(information + damping * np.eye(free.sum()), at.gradient[free])
        if np.abs(step).max() <= _LONGEST_STEP:
            return step
        damping = max(2 * damping, 0.05)


def fit(
    sample: Sample, candidate: Candidate, steps: int, tolerance: float, rival: float = np.inf
) -> Fitted | None:
    """It stops when a step gains fewer nats than the tolerance, or it cannot beat a `rival`."""
    terms = candidate.terms
    noise_bounds = np.log([[LEAST_NOISE], [1e6]])
    low, high = np.hstack([*(x.bounds(sample.geometry) for x in terms), noise_bounds])
    start = np.concatenate([*(x.start for x in terms), [_NOISE_START]])
    prior = scipy.linalg.block_diag(*(x.prior_precision() for x in terms), _NOISE_WIDTH**-2)

    def penalty(logs: np.ndarray) -> float:
        return float((logs - start) @ prior @ (logs - start) / 2)

    def evaluate(logs: np.ndarray) -> Evaluation | None:
        if (at := sample.evaluate(candidate.with_logs(logs))) is None:
            return None
        gradient = at.gradient + prior @ (logs - start)
        return Evaluation(at.loss + penalty(logs), gradient, at.information + prior)

    logs = np.clip(candidate.logs, low, high)
    if (at := evaluate(logs)) is None:
        return None
    losses, converged, backoffs, damping = [at.loss], False, 0, 0.0
    while len(losses) <= steps and not converged:
        free = ~((logs <= low) & (at.gradient > 0) | (logs >= high) & (at.gradient < 0))
        information, gradient = at.information[np.ix_(free, free)], at.gradient[free]
        promised = gradient @ np.linalg.solve(information, gradient) / 2
        if at.loss - penalty(logs) - 2 * promised > rival:
            break
        step = _step(at, free, damping)
        trial = np.clip(logs + step, low, high)
        if (there := evaluate(trial)) is not None and there.loss < at.loss:
            converged = at.loss - there.loss < tolerance
            logs, at, backoffs, damping = trial, there, 0, damping / 4
            losses.append(at.loss)
        else:
            damping = 2 * damping + abs(step @ at.gradient) / max(step @ step, 1e-12)
            backoffs += 1
            converged = backoffs > _MOST_BACKOFFS or promised < tolerance
    errors = np.sqrt(np.diag(np.linalg.inv(at.information)))
    return Fitted(candidate.with_logs(logs), losses, at.loss - penalty(logs), errors, converged)
