"""The PEG and LEG processes on a line (Loper, Blei, Cunningham and Paninski, 2020).

The names stand for purely and latent exponentially generated.
"""

from typing import Any

import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.conversion import known_value
from tfp_stgp.inference.engines.chain import Block, Prior

from .base import arguments_of
from .leg_matrices import LEGMember, ObservedMatrices, StateMatrices, matrix_properties
from .state_space import MarkovDistribution, NoisyProcess
from .times import IndexPoints


class _OnLine(StateMatrices, MarkovDistribution):
    """What PEG and LEG share. `given` holds the arguments of the subclass's constructor."""

    def __init__(self, given: dict[str, Any]) -> None:
        layout, checked = IndexPoints(given["index_points"]), given["validate_args"]
        super().__init__(
            layout, given["engine"], *self._store_matrices(given), checked, given, given["name"]
        )

    def _process(self, points: tf.Tensor, *member: tf.Tensor) -> NoisyProcess:
        form, noise = LEGMember.of(*member)
        return NoisyProcess(Prior((Block(form),)), tf.zeros_like(noise[:, 0]), noise)


class PEG(_OnLine):
    """The stationary state z with Cov(z(t + τ), z(t)) = exp(-τ (N N' + R - R') / 2), for τ >= 0.

    The event shape is [T, rank]. `log_prob` takes `mask=`, which is True at missing cells.

    :param index_points: [T] or [T, 1], in any order. The density needs them distinct.
    :param N: [..., rank, rank], the diffusion. Larger is less predictable.
    :param R: [..., rank, rank], the rotation. Larger oscillates faster.
    :param engine: "auto", "kalman", "scan" or "cyclic_reduction". All give the same answers.
    :param validate_args: makes a result that is not finite an error in a graph too.
    :param name: of the operations.
    """

    _parameter_properties = classmethod(matrix_properties)

    def __init__(
        self,
        index_points: Any,
        N: Any,
        R: Any,
        *,
        engine: str = "auto",
        validate_args: bool = False,
        name: str = "PEG",
    ) -> None:
        super().__init__(arguments_of(locals()))

    def _is_noisy(self) -> bool:
        return False


class LEG(ObservedMatrices, _OnLine):
    """The process B z(t) + N(0, Lambda Lambda'), where z is `PEG(N, R)`.

    The event shape is [T, P]. `log_prob` takes `mask=`, which is True at missing cells.

    :param index_points: [T] or [T, 1], in any order.
    :param N: [..., rank, rank], the diffusion. Larger is less predictable.
    :param R: [..., rank, rank], the rotation. Larger oscillates faster.
    :param B: [..., P, rank], from the state to the outputs.
    :param Lambda: [..., P, P], a root of the noise's covariance.
    :param engine: "auto", "kalman", "scan" or "cyclic_reduction". All give the same answers.
    :param validate_args: makes a result that is not finite an error in a graph too.
    :param name: of the operations.
    """

    _parameter_properties = classmethod(matrix_properties)

    def __init__(
        self,
        index_points: Any,
        N: Any,
        R: Any,
        B: Any,
        Lambda: Any,
        *,
        engine: str = "auto",
        validate_args: bool = False,
        name: str = "LEG",
    ) -> None:
        super().__init__(arguments_of(locals()))

    def _is_noisy(self) -> bool:
        known = known_value(self.Lambda)
        return (
            known is None
            or not np.isfinite(known).all()
            or bool(np.all(np.linalg.matrix_rank(known) == self._outputs))
        )
