"""A stretch of the record as the engines take it: a prior, its steps, and each chain's sites."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.trees import Tree, map_tensors
from tfp_stgp.linalg.lanes import total

from ..data.timeline import Origin, Timeline
from ..engines import engine as engines
from ..engines import members
from ..engines.chain import Chain, Moments, Prior
from ..engines.choices import Engine
from ..engines.elements import Element
from ..engines.engine import Smoothed
from ..engines.sites import Sites, plain


class Chains(NamedTuple):
    """Independent chains that share a prior and their steps, each with its own sites."""

    engine: Engine
    prior: Prior
    times: tf.Tensor
    gaps: tf.Tensor
    origin: Origin | None
    sites: tuple[Sites, ...]
    log_scale: tf.Tensor | float  # the part of log Z that is not in the sites

    @property
    def lanes(self) -> int:
        """The number of lanes in one chain's state."""
        return 1

    @classmethod
    def along(
        cls,
        engine: Engine,
        timeline: Timeline,
        prior: Prior,
        sites: Sequence[Any] = (),
        log_scale: tf.Tensor | float = 0.0,
    ) -> "Chains":
        """Build the chains at the steps of a timeline."""
        steps = timeline.times, timeline.gaps, timeline.origin
        return cls(engine, prior.compact(), *steps, tuple(sites), log_scale)

    def chain(self, index: int) -> Chain:
        initial = self.origin.states[index] if self.origin and self.origin.states else None
        return Chain(self.prior, self.times, self.gaps, initial)

    def each(self) -> list[tuple[Engine, Chain, Any]]:
        """Return the engine, the chain and the sites of each chain, as the engines take them."""
        return [(self.engine, self.chain(i), sites) for i, sites in enumerate(self.sites)]

    def log_z(self) -> tf.Tensor:
        """Return the log normaliser, summed over the chains."""
        count, site = len(self.sites), plain(self.sites[0])[0].shape[1]
        if count == 1 or not members.gain_from_lanes(self.engine, self.chain(0), site):
            return total(engines.log_normaliser(*one) for one in self.each()) + self.log_scale
        priors, sites = members.stacked([self.prior] * count), members.stacked(self.sites)
        each = members.log_normalisers(self.engine, priors, self.times, self.gaps, sites, True)
        return tf.reduce_sum(each) + self.log_scale

    def filtered(self) -> Origin:
        """Return the last time, and each chain's filtered state at it."""
        return Origin(float(self.times[-1]), tuple(engines.filtered(*one) for one in self.each()))

    def element(self) -> Element:
        """Return the element of all the steps, with a lane for each chain."""
        return side_by_side([engines.element(*one) for one in self.each()])

    def share_of_log_z(self, ends: Sequence[Moments]) -> tf.Tensor:
        """Return a number with the gradient that a longer record's log Z has through these steps.

        :param ends: each chain's adjoint after the last step.
        """
        pairs = zip(self.each(), ends, strict=True)
        return total(engines.share_of_gradient(*one, end) for one, end in pairs) + self.log_scale

    def in_full(self, origin: Origin) -> Origin:
        """Convert an origin of these chains into the full state that the solver `Full` takes."""
        return origin

    def from_origin(self) -> "Chains":
        """Return the chains with an empty step at any origin, so that they can predict just after
        it.
        """
        if self.origin is None:
            return self
        gaps, sites = map_tensors(
            lambda x: tf.concat([tf.zeros_like(x[:1]), x], 0), (self.gaps, self.sites)
        )
        times = tf.concat([np.array([self.origin.time]), self.times], 0)
        return self._replace(times=times, gaps=gaps, sites=sites)

    def smooth(self, ends: Sequence[Moments] | None = None) -> list[Smoothed]:
        """Return each chain's posterior, given the adjoints after the last step if more rows
        follow.
        """
        each = enumerate(self.from_origin().each())
        return [engines.smooth(*one, end=ends[index] if ends else None) for index, one in each]


def side_by_side(parts: Sequence[Tree]) -> Tree:
    """Concatenate trees of one structure along their lanes."""
    return map_tensors(lambda *tensors: tf.concat(tensors, -1), *parts)
