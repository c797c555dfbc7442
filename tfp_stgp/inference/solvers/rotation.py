"""Filtering M copies of one process, whose sites have the same precision at every step.

The copies are independent and alike, so their prior is the same after any rotation. Rotated by the
eigenvectors of the precision, they are independent under the posterior too. A step then costs M
small updates, in place of one that is cubic in M.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import tensorflow as tf

from tfp_stgp.foundations.gradients import with_curvature_of
from tfp_stgp.linalg.lanes import total

from ..data.timeline import Origin
from ..engines.chain import Block, Chain, Moments, Prior
from ..engines.choices import Engine
from ..engines.elements import Element
from ..engines.engine import log_normaliser
from ..engines.sites import Potentials
from .chains import Chains, side_by_side
from .copies import Copies, CopiesOfBlock, element_of_copies, smooth_copies, sweep_copies, unrotated


class SteadySites(NamedTuple):
    """Sites on M copies in natural parameters, with one precision for all T steps."""

    shift: tf.Tensor  # [T, M]
    precision: tf.Tensor  # [M, M]
    rotation: tf.Tensor  # its eigenvectors, as constants

    def rotated_precision(self) -> tf.Tensor:
        """Return the precision [M, M] on the rotated copies, which is diagonal up to rounding."""
        return tf.matmul(self.rotation, self.precision @ self.rotation, transpose_a=True)

    def of_copies(self) -> Potentials:
        """Return each rotated copy's own sites: shifts [T, M, 1] and precisions [T, M, 1, 1]."""
        diagonal = tf.linalg.diag_part(self.rotated_precision())
        diagonal += tf.stop_gradient(tf.nn.relu(-diagonal))  # Rounding may leave a zero negative.
        precision = tf.broadcast_to(diagonal, self.shift.shape)
        return Potentials((self.shift @ self.rotation)[..., None], precision[..., None, None])


def eigenvectors(precision: tf.Tensor) -> tf.Tensor:
    """Return a symmetric matrix's eigenvectors as constants. Entries not finite count as zero."""
    known = tf.stop_gradient(precision)
    return tf.linalg.eigh(tf.where(tf.math.is_finite(known), known, 0))[1]


def sweep_rotated(
    engine: Engine, chain: Chain, sites: SteadySites, end: Moments | None = None
) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """Return log Z, and the posterior means and variances [T, M] of the rotated copies.

    Only the first derivatives of log Z are right, and the moments are constants to a gradient tape.

    :param end: the adjoint after the last step, if the record goes on.
    """
    log_z, marginal = sweep_copies(engine, chain, sites.of_copies(), constant=True, end=end)
    mean = tf.stop_gradient(tf.reshape(marginal.mean, sites.shift.shape))
    variance = tf.stop_gradient(tf.reshape(marginal.covariance, sites.shift.shape))
    # Zero, but with the gradient that equal eigenvalues would keep from passing through `eigh`.
    rotated = sites.rotated_precision()
    coupling = tf.linalg.set_diag(rotated - tf.stop_gradient(rotated), tf.zeros_like(mean[0]))
    log_z -= 0.5 * tf.reduce_sum(coupling * tf.matmul(mean, mean, transpose_a=True))
    return log_z, mean, variance


def _log_normaliser(engine: Engine, chain: Chain, sites: SteadySites) -> tf.Tensor:
    """Return log Z from the rotated copies. Its second derivatives go through the full state."""

    def in_full(chain: Chain, sites: SteadySites) -> tf.Tensor:
        steps, copies = sites.shift.shape
        prior = Prior((Block(chain.prior.blocks[0].form, copies),), stacked=True)
        whole = Potentials(sites.shift, tf.tile(sites.precision[None], [steps, 1, 1]))
        return log_normaliser(engine, chain._replace(prior=prior), whole)

    def rotated(chain: Chain, sites: SteadySites) -> tf.Tensor:
        return sweep_rotated(engine, chain, sites)[0]

    return with_curvature_of(in_full, rotated, (chain, sites))


class RotatedChains(Chains):
    """`Chains` that hold `SteadySites` and the prior of one copy.

    Their states are those of the rotated copies, one to a lane.
    """

    sites: Any

    @property
    def lanes(self) -> int:
        return int(self.sites[0].shift.shape[1])

    def _of_copies(self) -> Chains:
        """Return the same chains, with each rotated copy's own sites."""
        return self._replace(sites=tuple(sites.of_copies() for sites in self.sites))

    def log_z(self) -> tf.Tensor:
        return total(_log_normaliser(*one) for one in self.each()) + self.log_scale

    def element(self) -> Element:
        return side_by_side([element_of_copies(*one) for one in self._of_copies().each()])

    def share_of_log_z(self, ends: Sequence[Moments]) -> tf.Tensor:
        pairs = zip(self.each(), ends, strict=True)
        return total(sweep_rotated(*one, end)[0] for one, end in pairs) + self.log_scale

    def in_full(self, origin: Origin) -> Origin:
        rotations = (sites.rotation for sites in self.sites)
        return origin._replace(states=tuple(map(unrotated, origin.states, rotations)))

    def smooth(self, ends: Sequence[Moments] | None = None) -> list[Any]:
        result = []
        for index, one in enumerate(self._of_copies().from_origin().each()):
            smoothed = smooth_copies(*one, ends[index] if ends else None)
            block = CopiesOfBlock(smoothed, self.sites[index].rotation)
            result.append(Copies(self.engine, (block,)))
        return result
