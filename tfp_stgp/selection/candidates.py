"""Where the choice starts, and the changes that it tries. The target has a variance of about 1."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .geometry import Geometry
from .terms import DRIFT_SPANS, SPACE, TIME, VARIANCE, Candidate, MaternTerm

_EVIDENCE = 2.0  # nats, that it takes to change anything


class Change(NamedTuple):
    candidate: Candidate
    margin: float  # It must gain this many nats. A simpler model may lose some.


def _term(
    name: str,
    variance: float,
    time: tuple[float, float],
    space: tuple[float, np.ndarray] = (0.5, np.zeros(0)),
    period: float = 0.0,
) -> MaternTerm:
    """`time` and `space` are each a smoothness and a lengthscale."""
    logs = np.log([variance, time[1], *space[1], *([0.7] if period else [])])
    return MaternTerm(name, logs, logs, time[0], space[0], period)


def over_space(geometry: Geometry, spreads: np.ndarray | None = None) -> Candidate:
    """For places at one time."""
    spreads = geometry.spreads if spreads is None else spreads
    near, lasting = min(3 * geometry.spacing, 0.2) * spreads, (0.5, geometry.span)
    terms = (
        _term("regional", 0.6, lasting, (1.5, spreads)),
        _term("local", 0.3, lasting, (0.5, near)),
    )
    return Candidate(terms, math.log(0.1))


def _over_time(geometry: Geometry, periods: Sequence[float]) -> Candidate:
    step, span = geometry.step, geometry.span
    terms = [
        _term("long", 0.5, (1.5, max(span / 5, 8 * step))),
        _term("medium", 0.2, (1.5, max(math.sqrt(span * step), 4 * step))),
        _term("short", 0.1, (0.5, 3 * step)),
        *(_term("season", 0.05, (0.5, 5 * x), period=x) for x in periods),
    ]
    return Candidate(tuple(terms), math.log(0.05))


def _over_both(
    geometry: Geometry, periods: Sequence[float], spreads: np.ndarray, pace: float
) -> Candidate:
    span, near = geometry.span, np.clip(3 * geometry.spacing, 0.05, 0.3) * spreads
    terms = [
        _term("regional", 0.4, (0.5, 3 * pace), (1.5, spreads)),
        _term("local", 0.15, (0.5, geometry.step), (0.5, near)),
        _term("lasting", 0.15, (0.5, span), (0.5, near)),
        _term("slow", 0.15, (0.5, max(span / 5, 10 * pace)), (1.5, 2 * spreads)),
        *(_term("season", 0.05, (0.5, 10 * x), (1.5, spreads), x) for x in periods),
    ]
    return Candidate(tuple(terms), math.log(0.1))


def starts(geometry: Geometry, periods: Sequence[float], rows: int) -> list[Candidate]:
    """Each has every term that might be needed."""
    if not geometry.axes:
        return [_over_time(geometry, periods)]
    spreads = [geometry.spreads]
    if geometry.spreads.max() > 10 * geometry.spreads.min():  # a thin strip, or unlike units?
        spreads.append(np.full_like(geometry.spreads, geometry.spreads.max()))
    if geometry.span == geometry.step:
        return [over_space(geometry, x) for x in spreads]
    # A region is seen only after a few dozen rows, which a single sensor takes many steps to give.
    pace = max(geometry.step, geometry.span * min(30, geometry.places) / rows)
    return [_over_both(geometry, periods, x, pace) for x in spreads]


def without(candidate: Candidate, index: int) -> Change:
    margin = -_EVIDENCE - len(candidate.terms[index].logs) / 2
    return Change(candidate.with_term(index), margin)


def _rescaled(logs: np.ndarray, gaps: np.ndarray, old: float, new: float) -> np.ndarray:
    """Lengthscales under which a kernel of the new smoothness varies as much over a few gaps."""
    excess = max(float(np.mean(logs - np.log(3 * gaps))), 0)
    return logs + excess * ((old + 0.5) / (new + 0.5) - 1)


def with_smoothness(
    candidate: Candidate, index: int, geometry: Geometry, in_space: bool, change: int
) -> Change | None:
    term = candidate.terms[index]
    old = term.space_smoothness if in_space else term.time_smoothness
    new, logs = old + change, term.logs.copy()
    where = term.space if in_space else slice(TIME, SPACE)
    gaps = geometry.spacing * geometry.spreads if in_space else np.array([geometry.step])
    if not 0 < new < 3 or term.period or not len(gaps):
        return None
    if not in_space and (
        geometry.span == geometry.step or logs[TIME] < math.log(geometry.step / 4)
    ):
        return None  # No two rows would show the difference.
    logs[where] = _rescaled(logs[where], gaps, old, new)
    smoothness = (term.time_smoothness, new) if in_space else (new, term.space_smoothness)
    term = MaternTerm(term.name, logs, term.start, *smoothness)
    return Change(candidate.with_term(index, term), _EVIDENCE)


def drifting(candidate: Candidate, geometry: Geometry) -> list[Change]:
    """A level that wanders and does not return, the same at every place.

    It takes the place of all the terms that last, or of one, or joins them. A sudden change of
    level fits those about as well, but they would forecast its undoing.
    """
    terms, longest = candidate.terms, math.log(DRIFT_SPANS * geometry.span)
    lasting = [x for x in terms if not x.period and x.logs[TIME] > math.log(geometry.step)]
    # A term that fades within a few steps, or has returned many times, is no change of level.
    shortest = np.clip(10 * geometry.step, geometry.span / 30, geometry.span / 5)
    long = [x for x in lasting if x.logs[TIME] > math.log(shortest)]
    if not long or geometry.span == geometry.step:
        return []

    def change(like: list[MaternTerm], replaced: list[MaternTerm]) -> Change:
        pace = np.logaddexp.reduce([x.logs[VARIANCE] - x.logs[TIME] for x in like])
        logs = np.array([pace + longest - (0 if replaced else 2), longest])
        drift = MaternTerm("drift", logs, logs, 0.5, 0.5, drifts=True)
        others = (x for x in terms if not any(x is gone for gone in replaced))
        margin = -sum(len(x.logs) for x in replaced) if replaced else _EVIDENCE
        return Change(candidate._replace(terms=(*others, drift)), margin)

    groups = [lasting] * (len(lasting) > 1) + [[term] for term in long]
    return [*(change(group, group) for group in groups), change(long, [])]


def with_trend(candidate: Candidate) -> Change:
    return Change(candidate._replace(trend=True), _EVIDENCE)
