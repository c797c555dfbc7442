"""Telling the history, the progress bar and the callbacks of each step."""

from collections.abc import Callable, Sequence
from typing import Any

from .history import History

Callback = Callable[[int, float], bool | None]

CANNOT_START = "The fit cannot start from the model's current parameters."
STUCK = "every further step fails numerically"
UNSETTLED = "the sites do not settle"


class Run:
    def __init__(self, callbacks: Sequence[Callback], bar: Any) -> None:
        self.callbacks, self.bar, self.history = callbacks, bar, History()

    def begin(self, loss: float) -> None:
        self.history.loss.append(loss)

    def accept(self, loss: float) -> bool:
        """Record a step, and say whether a callback asks to stop."""
        self.history.loss.append(loss)
        self.bar.set_postfix_str(f"loss={loss:.6g}", refresh=False)
        self.bar.update()
        if any([callback(self.history.steps, loss) for callback in self.callbacks]):  # noqa: C419
            self.history.message = "a callback asked to stop"
        return bool(self.history.message)
