"""The kernel as the dense engine takes it: whole, at every row, with no state-space form."""

from typing import Any

from gpflow.kernels import Kernel

from tfp_stgp.likelihoods.pointwise import is_joint
from tfp_stgp.sde.recognition import cached_call
from tfp_stgp.sde.terms import Decomposition

from ..neighbours.summands import split


def dense_decomposition(kernel: Kernel, width: int, likelihood: Any) -> Decomposition:
    """Return the kernel as summands and White nuggets, for an X with `width` columns."""
    if is_joint(likelihood):
        raise ValueError(
            "The dense engine takes a likelihood with one latent value for each cell of Y, and "
            f"{type(likelihood).__name__} joins several. Leave `engine` out."
        )
    summands, nuggets = cached_call(split, kernel, width)
    return nuggets._replace(summands=summands)
