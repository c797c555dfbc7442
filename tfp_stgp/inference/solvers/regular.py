"""The solver for a long series that is mostly regular, under even noise.

It is `Full` with a shortcut to log Z, which gives the same answer and derivatives.
"""

import functools

import tensorflow as tf

from tfp_stgp.foundations.gradients import with_curvature_of
from tfp_stgp.linalg.lanes import total
from tfp_stgp.sde import forms
from tfp_stgp.sde.terms import Decomposition

from ..data.timeline import Timeline
from ..engines import engine as engines
from ..engines import regular
from .full import Full
from .solver import ChainSites

# The shortcut takes longer to compile, which a fit repays from this many steps × state².
LEAST_WORK = 2e6
LEAST_STATE = 3  # On a smaller state, the plain filter in lanes is faster.
_LARGEST_STATE = 32  # Blocks are joined by the hundred, at the cube of it each.


def is_mostly_regular(timeline: Timeline, decomposition: Decomposition) -> bool:
    """Return whether a series is long and regular enough to repay compiling the shortcut."""
    steps, known = timeline.gaps.shape[0] or 0, not tf.is_symbolic_tensor(timeline.gaps)
    if timeline.space_columns or timeline.gaps.dtype != tf.float64 or not known:
        return False
    if steps * _LARGEST_STATE**2 < LEAST_WORK:  # No form need be built to know that.
        return False
    state = sum(forms.size(term.state_space()) for term in decomposition.terms)
    if not LEAST_STATE <= state <= _LARGEST_STATE or steps * state**2 < LEAST_WORK:
        return False
    blocks = timeline.regular_blocks
    return len(blocks.regular) > len(blocks.irregular)


class Regular(Full):
    def log_z(self, sites: ChainSites) -> tf.Tensor:
        exact = functools.partial(engines.log_normaliser, self.engine)
        fast = functools.partial(regular.log_normaliser, blocks=self.timeline.regular_blocks)
        each = self.chains(sites, whitened=False).each()
        return total(with_curvature_of(exact, fast, (chain, rows)) for _, chain, rows in each)
