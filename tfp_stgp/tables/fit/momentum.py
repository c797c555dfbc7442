"""Lengthening the steps of variances that move the same way round after round.

Holding the sites fixed while the parameters move is like a step of expectation maximisation. Where
each row carries little information, as with binary labels, each such step takes the variances only
a small part of the way. Taking longer steps is over-relaxation (Salakhutdinov and Roweis, 2003).
"""

import dataclasses

import numpy as np

from .term_sum import TermSum

_MOST_EXTRA_SHARE = 0.8  # It is below 1, so that the error shrinks even if the step was exact.
_LONGEST_EXTRA = 0.5  # in the log of a variance


class Momentum:
    """A record of how each term's log variance moved in the last round."""

    def __init__(self) -> None:
        self._last_moves: dict[str, float] = {}

    def extrapolate(self, before: TermSum, after: TermSum) -> TermSum:
        """Return `after`, with each variance moved further if it went the same way last time."""
        terms = []
        for old, term in zip(before.terms, after.terms, strict=True):
            logs = term.log_variance
            move = float(np.sum(logs.values - old.log_variance.values))
            last_move, self._last_moves[term.role] = self._last_moves.get(term.role), move
            # A move that is much shorter than the last shows that the variance has nearly arrived.
            share = np.clip(2 * move / last_move, 0, _MOST_EXTRA_SHARE) if last_move else 0.0
            extra = np.clip(share * move, -_LONGEST_EXTRA, _LONGEST_EXTRA)
            terms.append(dataclasses.replace(term, log_variance=logs.at(logs.values + extra)))
        return dataclasses.replace(after, terms=tuple(terms))
