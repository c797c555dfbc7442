"""A posterior's record as it grows: the sites so far, and the filter's state after them.

That state is all that later rows and forecasts need. Earlier times need the later rows smoothed
back into them, which is put off until someone asks.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from .._tracing import map_tensors
from ..engines.chain import Chain, Prior
from ..engines.choices import Engine
from ..engines.engine import Smoothed, filtered, forecast, last_state, smooth
from ..engines.sites import Sites
from .timeline import Origin, Timeline


class Stretch(NamedTuple):
    times: tf.Tensor
    gaps: tf.Tensor
    sites: Sequence[Sites]  # for each chain


Reader = Callable[[np.ndarray, np.ndarray, Origin], tuple[Timeline, Sequence[Sites]]]


class Stream:
    """Immutable. Streams that grew from one another share their past."""

    def __init__(
        self,
        engine: Engine,
        prior: Prior,
        reader: Reader,
        stretch: Stretch,
        earlier: "tuple[Stretch, object] | None" = None,
        origin: Origin | None = None,
    ) -> None:
        """`reader` makes the sites of later rows."""
        self._engine, self._prior, self._reader = engine, prior.compact(), reader
        self._past, self._origin = (stretch, earlier), origin

    @functools.cached_property
    def origin(self) -> Origin:
        """Where later rows start from."""
        if self._origin is not None:
            return self._origin
        return Origin(float(self._past[0].times[-1]), tuple(map(last_state, self.whole)))

    @functools.cached_property
    def whole(self) -> list[Smoothed]:
        stretches, link = [], self._past
        while link is not None:
            stretches.append(Stretch(*link[0][:2], tuple(link[0].sites)))
            link = link[1]  # type: ignore[assignment]
        whole = stretches[0]
        if len(stretches) > 1:
            whole = map_tensors(lambda *parts: tf.concat(parts, 0), *reversed(stretches))
        chain = Chain(self._prior, whole.times, whole.gaps)
        return [smooth(self._engine, chain, sites) for sites in whole.sites]

    def covering(self, times: tf.Tensor | None = None) -> list[Smoothed]:
        """Chains that are right at these times, or at all times."""
        if self._origin is None:
            return self.whole
        known = None if times is None else tf.get_static_value(times)
        if known is not None and np.all(known >= self._origin.time):
            time, states = self._origin
            return [forecast(self._engine, self._prior, time, state) for state in states]
        with tf.init_scope():  # The result is kept, so it must not belong to a graph.
            return self.whole

    def extended(self, X: np.ndarray, Y: np.ndarray) -> "Stream":
        timeline, sites = self._reader(X, Y, self.origin)
        states = tuple(
            filtered(self._engine, timeline.chain(self._prior, index), own)
            for index, own in enumerate(sites)
        )
        stretch = Stretch(timeline.times, timeline.gaps, sites)
        origin = Origin(float(timeline.times[-1]), states)
        return Stream(self._engine, self._prior, self._reader, stretch, self._past, origin)
