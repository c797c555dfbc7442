"""Lengthening the steps of parameters that creep the same way round after round.

Holding the sites still while the parameters move is like a step of expectation maximisation. Where
each row says little, as with labels, every such step goes only a small part of the way. Taking
longer ones is over-relaxation (Salakhutdinov and Roweis, 2003).
"""

import numpy as np

from .term_sum import TermSum

_EXTRA_SHARE = 0.8  # Below 1, even a step that was exact leaves less error than there was before.
_LONGEST_EXTRA = 0.5  # in the log of a parameter


class Momentum:
    """It remembers how the parameters moved in the last round."""

    def __init__(self) -> None:
        self._last_move = np.zeros(0)

    def carry_on(self, before: TermSum, after: TermSum) -> TermSum:
        """Return `after`, moved further in each parameter that went the same way last time."""
        move = after.parameters.values - before.parameters.values
        last_move, self._last_move = self._last_move, move
        if last_move.shape != move.shape:
            return after
        # A move that is much shorter than the last shows that the parameter has nearly arrived.
        ratio = np.divide(move, last_move, out=np.zeros_like(move), where=last_move != 0)
        extra = (move * np.clip(2 * ratio, 0, _EXTRA_SHARE)).clip(-_LONGEST_EXTRA, _LONGEST_EXTRA)
        return after.with_values(after.parameters.values + extra)
