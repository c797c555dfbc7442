"""A posterior that takes more rows: it holds the sites so far, and the filter's state after them.

That state is all that later rows and forecasts need. Earlier times need the later rows smoothed
back into them, which is put off until one of those times is predicted.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.trees import map_tensors

from ..data.timeline import Origin
from ..engines.engine import Smoothed, forecast, last_state
from ..spaces.placement import Placement
from .chains import Chains
from .smoothed import SmoothedChains
from .solver import ChainSites


class Past(NamedTuple):
    """A linked list of a record's stretches, latest first. A stream shares its parent's list."""

    stretch: Callable[[], Chains]
    earlier: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        # A flat list, since pickle would recurse once for each update.
        stretches, past = [], self
        while past is not None:
            stretches.append(past.stretch)
            past = past.earlier
        return _linked, (stretches[::-1],)


def _linked(stretches: Sequence[Callable[[], Chains]]) -> Past | None:
    past = None
    for stretch in stretches:
        past = Past(stretch, past)
    return past


class Stream(SmoothedChains):
    """The posterior of the full state, to which later rows can be added."""

    def __init__(
        self,
        placement: Placement,
        past: Past,
        origin: Origin | None = None,
        since: float | None = None,
    ) -> None:
        """Hold the stretches. If the `origin` after the last is given, forecasts need no
        smoothing.
        """
        super().__init__(placement, (), since)
        self._past, self._origin = past, origin

    @classmethod
    def of(cls, placement: Placement, chains: Chains, since: float | None = None) -> "Stream":
        """Return the stream of one stretch, which is smoothed at once."""
        stream = cls(placement, Past(lambda: chains), since=since)
        stream.covering()  # The sweep belongs here, and not to the first prediction.
        return stream

    @functools.cached_property
    def origin(self) -> Origin:
        if self._origin is not None:
            return self._origin
        last = float(self._past.stretch().times[-1])
        return Origin(last, tuple(map(last_state, self._smoothed)))

    @property
    def chains(self) -> Chains:
        """All the stretches, joined into one."""
        stretches, past = [], self._past
        while past is not None:
            stretches.append(past.stretch())
            past = past.earlier
        stretches.reverse()
        if len(stretches) == 1:
            return stretches[0]
        steps = [(x.times, x.gaps, x.sites) for x in stretches]
        times, gaps, sites = map_tensors(lambda *parts: tf.concat(parts, 0), *steps)
        return stretches[0]._replace(times=times, gaps=gaps, sites=sites)

    @functools.cached_property
    def _smoothed(self) -> list[Smoothed]:
        return self.chains.smooth()

    def covering(self, times: tf.Tensor | None = None) -> Sequence[Smoothed]:
        """Return each chain's posterior for these times. It smooths only if some are in
        the past.
        """
        if self._origin is None:
            return self._smoothed
        known = None if times is None else tf.get_static_value(times)
        if known is not None and np.all(known >= self._origin.time):
            latest, (time, states) = self._past.stretch(), self._origin
            return [forecast(latest.engine, latest.prior, time, state) for state in states]
        with tf.init_scope():  # The result is kept, so it must not belong to a graph.
            return self._smoothed

    def extend(self, solver: Any, sites: ChainSites) -> "Stream":
        """Return the stream with later rows filtered in, given as their own solver and sites."""
        chains = solver.chains(sites)
        return Stream(
            self.placement, Past(lambda: chains, self._past), chains.filtered(), self.since
        )
