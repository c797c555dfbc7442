"""The solver for a long series that is mostly regular, under even noise.

It is `Full` with a shortcut to log Z, which gives the same answer and derivatives.
"""

import functools

import tensorflow as tf

from .._gradients import with_curvature_of
from ..data.timeline import Timeline
from ..engines import engine as engines
from ..engines import regular
from ..linalg.lanes import total
from .full import Full
from .solver import ChainSites

LEAST_STEPS = 20_000  # Below this, compiling takes longer than a fit would gain.


def is_mostly_regular(timeline: Timeline) -> bool:
    known = not tf.is_symbolic_tensor(timeline.gaps) and timeline.gaps.dtype == tf.float64
    if timeline.space_columns or not known or timeline.gaps.shape[0] < LEAST_STEPS:
        return False
    blocks = timeline.regular_blocks
    return len(blocks.regular) > len(blocks.irregular)


class Regular(Full):
    def log_z(self, sites: ChainSites) -> tf.Tensor:
        exact = functools.partial(engines.log_normaliser, self.engine)
        fast = functools.partial(regular.log_normaliser, blocks=self.timeline.regular_blocks)
        each = self.chains(sites, whitened=False).each()
        return total(with_curvature_of(exact, fast, (chain, rows)) for _, chain, rows in each)
