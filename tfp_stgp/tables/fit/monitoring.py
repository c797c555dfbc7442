"""Reporting each step of the fit loop to the history, a progress bar and the user's callbacks."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from tqdm import tqdm

from tfp_stgp.training.run import Run

from .plan import Plan

_PROGRESS_LINE = "fit: step {n} [{elapsed}{postfix}]"
_MOST_STEPS = 1000


class Monitoring(NamedTuple):
    """The user's callbacks and progress bar. They change nothing, unless a callback stops a fit."""

    callbacks: Sequence[Any] = ()
    progress: bool = False


class StepCounter:
    """A counter that joins the loop's successive optimisations into one history of steps.

    :param show: a function that applies a plan to the model, so that callbacks see its parameters.
        It is None if there are no callbacks.
    """

    def __init__(self, run: Run, show: Callable[[Plan], None] | None) -> None:
        self._run, self._show, self.history = run, show, run.history

    @property
    def may_go_on(self) -> bool:
        return self._run.should_continue

    def reporter(self, gain: float) -> Callable[[Plan, float], bool]:
        """Return a function that records the steps of one optimisation, and says whether to stop.

        Each optimisation has its own loss. So that the history is continuous, each loss is offset
        to start from the last recorded one, less `gain`.

        :param gain: the nats that were gained since the last optimisation.
        """
        offset: float | None = None

        def report(plan: Plan, loss: float) -> bool:
            nonlocal offset
            if offset is not None:
                if self._show:
                    self._show(plan)
                self._run.accept(loss + offset)
            elif self.history.loss:
                offset = self.history.loss[-1] - gain - loss
            else:
                offset = 0.0
                self._run.begin(loss)
            return not self.may_go_on

        return report


@contextlib.contextmanager
def monitored(
    model: Any, monitoring: Monitoring, max_steps: int | None, show: Callable[[Plan], None]
) -> Iterator[StepCounter]:
    """Yield a `StepCounter` for the loop, and tell the callbacks when it begins and ends."""
    most = _MOST_STEPS if max_steps is None else max_steps
    with (
        tqdm(bar_format=_PROGRESS_LINE, disable=not monitoring.progress) as bar,
        Run(model, None, most, monitoring.callbacks, None, bar) as run,
    ):
        yield StepCounter(run, show if monitoring.callbacks else None)
