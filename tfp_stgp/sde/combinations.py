"""The state-space forms of sums and products of kernels, built from the forms of their parts."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import tensorflow as tf

from tfp_stgp.linalg import lanes

from .forms import StateSpace, Transition


def _combine_emissions(parts: list[Any], on_arrays: Any, on_tensors: Any) -> Any:
    """Combine emission matrices, in NumPy if all of them are constant and otherwise as tensors."""
    dtypes = [part.dtype for part in parts if tf.is_tensor(part)]
    if not dtypes:
        return on_arrays(parts)
    parts = [lanes.constant(part, dtypes[0]) for part in parts]
    widest = max(parts, key=lambda part: part.shape[-1])
    combined = on_tensors([lanes.spread(part, widest) for part in parts])
    return combined[..., 0] if combined.shape[-1] == 1 else combined


class DirectSum(NamedTuple):
    """Independent processes in one state. Their outputs are added or, if `apart`, concatenated."""

    parts: tuple[StateSpace, ...]
    apart: bool = False

    @property
    def emission(self) -> np.ndarray | tf.Tensor:
        parts = [part.emission for part in self.parts]
        if self.apart:
            return _combine_emissions(
                parts, lambda x: scipy.linalg.block_diag(*x), lanes.block_diagonal
            )
        return _combine_emissions(parts, np.hstack, lambda x: tf.concat(x, 1))

    def covariance(self, times: tf.Tensor) -> tf.Tensor:
        return lanes.block_diagonal([part.covariance(times) for part in self.parts])

    def transition(self, gaps: tf.Tensor) -> Transition:
        steps = [part.transition(gaps) for part in self.parts]
        return Transition(*map(lanes.block_diagonal, zip(*steps, strict=True)))


class KroneckerProduct(NamedTuple):
    """The form of a product of two stationary kernels, or of any kernel and a constant."""

    left: StateSpace
    right: StateSpace

    @property
    def emission(self) -> np.ndarray | tf.Tensor:
        parts = [self.left.emission, self.right.emission]
        return _combine_emissions(parts, lambda x: np.kron(*x), lambda x: lanes.kron(*x))

    def covariance(self, times: tf.Tensor) -> tf.Tensor:
        return lanes.kron(self.left.covariance(times), self.right.covariance(times))

    def transition(self, gaps: tf.Tensor) -> Transition:
        left, right = self.left.transition(gaps), self.right.transition(gaps)
        anytime = tf.zeros([1], tf.float64)
        # With stationary covariances P and P' and process noises Q and Q', the noise is P⊗P' - (P -
        # Q)⊗(P' - Q'). It is expanded here so that nothing cancels over short gaps.
        noise = lanes.kron(left.noise, self.right.covariance(anytime)) + lanes.kron(
            self.left.covariance(anytime) - left.noise, right.noise
        )
        return Transition(lanes.kron(left.matrix, right.matrix), noise)


def leaves(form: StateSpace) -> Iterator[StateSpace]:
    """Yield the forms that are left when all sums and products are taken apart."""
    if isinstance(form, DirectSum | KroneckerProduct):
        for part in form.parts if isinstance(form, DirectSum) else form:
            yield from leaves(part)
    else:
        yield form
