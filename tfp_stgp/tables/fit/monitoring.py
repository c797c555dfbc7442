"""Telling the history, a progress bar and the user's callbacks of each step of the loop."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from tqdm import tqdm

from tfp_stgp.training.run import Run

from .plan import Plan

_PROGRESS_LINE = "fit: step {n} [{elapsed}{postfix}]"
_MOST_STEPS = 1000


class Monitoring(NamedTuple):
    """Who is told of a fit's steps. That changes nothing, unless a callback asks to stop."""

    callbacks: Sequence[Any] = ()
    progress: bool = False


class StepCounter:
    """The steps of one fit after another, as one run.

    :param show: gives the model a plan, for callbacks to look at. It is None if there are none.
    """

    def __init__(self, run: Run, show: Callable[[Plan], None] | None) -> None:
        self._run, self._show, self.history = run, show, run.history

    @property
    def may_go_on(self) -> bool:
        return self._run.should_continue

    def reporter(self, gain: float) -> Callable[[Plan, float], bool]:
        """Return what records one fit's start and steps, and says whether to stop.

        Each fit has a loss of its own, so the run's losses go on from its last by what is gained.

        :param gain: the nats that were gained since the last fit.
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
    """Yield the record of a loop over the model, between the callbacks' beginning and end."""
    most = _MOST_STEPS if max_steps is None else max_steps
    with (
        tqdm(bar_format=_PROGRESS_LINE, disable=not monitoring.progress) as bar,
        Run(model, None, most, monitoring.callbacks, None, bar) as run,
    ):
        yield StepCounter(run, show if monitoring.callbacks else None)
