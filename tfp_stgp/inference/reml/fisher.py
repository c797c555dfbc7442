"""Fisher scoring: Newton's method with the information in place of the Hessian.

It fits a kernel in about a tenth of the steps that L-BFGS takes.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

_LONGEST_STEP = 1.5  # in any one parameter
_MOST_BACKOFFS = 4


@dataclasses.dataclass(frozen=True, eq=False)
class Parameters:
    """A vector of P parameters, such as logs of lengthscales, with a Gaussian prior and bounds."""

    values: np.ndarray
    prior_mean: np.ndarray
    prior_precision: np.ndarray  # [P, P]
    low: np.ndarray
    high: np.ndarray  # A parameter whose two bounds are equal is fixed.

    @classmethod
    def logs_of(cls, start: Any, prior_covariance: Any, low: float, high: float) -> "Parameters":
        """Return the logs of positive numbers, with a prior that is centred where they start."""
        low_logs, high_logs = (np.full(np.size(start), np.log(x)) for x in (low, high))
        logs = np.log(np.atleast_1d(start)).clip(low_logs, high_logs)
        return cls(logs, logs, np.linalg.inv(np.atleast_2d(prior_covariance)), low_logs, high_logs)

    @classmethod
    def join(cls, parts: Sequence["Parameters"]) -> "Parameters":
        """Return the parameters of independent parts, one after another."""
        vectors = {
            name: np.concatenate([getattr(part, name) for part in parts])
            for name in ("values", "prior_mean", "low", "high")
        }
        precision = scipy.linalg.block_diag(*(part.prior_precision for part in parts))
        return cls(prior_precision=precision, **vectors)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def free_count(self) -> int:
        """The number of parameters that are not fixed."""
        return int(np.sum(self.low < self.high))

    def at(self, values: np.ndarray) -> "Parameters":
        """Return the same parameters at other values, which are kept within the bounds."""
        return dataclasses.replace(self, values=np.clip(values, self.low, self.high))


class Evaluation(NamedTuple):
    """A negative log-likelihood, with its gradient [P] and its information [P, P]."""

    loss: float
    gradient: np.ndarray
    information: np.ndarray

    def plus(self, other: "Evaluation") -> "Evaluation":
        """Return the evaluation of the sum of two losses."""
        loss, gradient = self.loss + other.loss, self.gradient + other.gradient
        return Evaluation(loss, gradient, self.information + other.information)


class Optimum(NamedTuple):
    """The point at which Fisher scoring stopped."""

    values: np.ndarray
    loss: float  # the negative log-likelihood there, without the prior
    gain: float  # in nats since the start, with the prior
    converged: bool
    errors: np.ndarray  # the standard error of each parameter


def _damped_step(at: Evaluation, free: np.ndarray, damping: float) -> np.ndarray:
    """Return a Levenberg-Marquardt step [P] in the free parameters, damped until it is short.

    Damping turns the step away from the directions that the data hardly determine.
    """
    step, information = np.zeros(len(free)), at.information[np.ix_(free, free)]
    while True:
        step[free] = -np.linalg.solve(information + damping * np.eye(free.sum()), at.gradient[free])
        if np.abs(step).max() <= _LONGEST_STEP:
            return step
        damping = max(2 * damping, 0.05)


def minimise(
    evaluate: Callable[[np.ndarray], Evaluation | None],
    start: Parameters,
    steps: int,
    tolerance: float,
    rival: float = np.inf,
    on_step: Callable[[np.ndarray, float], bool] | None = None,
) -> Optimum | None:
    """Return the mode of the parameters' posterior, or None if the start cannot be evaluated.

    :param evaluate: returns None where the covariance is singular to rounding error.
    :param tolerance: the gain in nats below which a step is the last.
    :param rival: a loss. The search gives up when it shows no promise of getting below that.
    :param on_step: is given the values and the loss with the prior, at the start and after each
        step. It returns whether to stop.
    """

    def penalty(values: np.ndarray) -> float:
        offsets = values - start.prior_mean
        return float(offsets @ start.prior_precision @ offsets / 2)

    def with_prior(values: np.ndarray) -> Evaluation | None:
        if (at := evaluate(values)) is None or not np.isfinite(at.loss + at.information.sum()):
            return None
        gradient = at.gradient + start.prior_precision @ (values - start.prior_mean)
        information = at.information + start.prior_precision
        return Evaluation(at.loss + penalty(values), gradient, information)

    values = start.values
    if (at := with_prior(values)) is None:
        return None
    first_loss, taken, backoffs, damping, converged = at.loss, 0, 0, 0.0, False
    stopped = on_step is not None and on_step(values, at.loss)
    while taken < steps and not (converged or stopped):
        held = (values <= start.low) & (at.gradient > 0)
        held |= (values >= start.high) & (at.gradient < 0)
        information, gradient = at.information[np.ix_(~held, ~held)], at.gradient[~held]
        promised = gradient @ np.linalg.solve(information, gradient) / 2
        if at.loss - penalty(values) - 2 * promised > rival:
            break
        step = _damped_step(at, ~held, damping)
        trial = np.clip(values + step, start.low, start.high)
        if (there := with_prior(trial)) is not None and there.loss < at.loss:
            converged = at.loss - there.loss < tolerance
            values, at, taken, backoffs, damping = trial, there, taken + 1, 0, damping / 4
            stopped = on_step is not None and on_step(values, at.loss)
        else:
            damping = 2 * damping + abs(step @ at.gradient) / max(step @ step, 1e-12)
            backoffs += 1
            converged = backoffs > _MOST_BACKOFFS or promised < tolerance
    errors = np.sqrt(np.diag(np.linalg.inv(at.information)).clip(0))
    return Optimum(values, at.loss - penalty(values), first_loss - at.loss, converged, errors)
