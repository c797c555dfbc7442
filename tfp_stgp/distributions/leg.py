"""The PEG and LEG processes (Loper, Blei, Cunningham and Paninski, 2020)."""

from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from .._conversion import as_floats, float_type, known_value, lazily
from ..engines.chain import Block, Prior
from ..kernels.generated import check_shapes, feedback
from ..sde import stationary
from .base import MarkovDistribution, NoisyProcess
from .batching import Batched


class _Generated(MarkovDistribution):
    def __init__(
        self,
        index_points: Any,
        matrices: dict[str, Any],
        engine: str,
        validate_args: bool,
        name: str,
    ) -> None:
        parameters = {
            "index_points": index_points,
            **matrices,
            "engine": engine,
            "validate_args": validate_args,
            "name": name,
        }
        dtype = float_type(*matrices.values())
        self._names = tuple(matrices)
        self._matrices = tuple(lazily(value, label, dtype) for label, value in matrices.items())
        check_shapes("..., ", *self._matrices)
        outputs = self._matrices[-1].shape[-1]
        super().__init__(index_points, outputs, dtype, engine, validate_args, parameters, name)

    @property
    def N(self) -> Any:
        return self._matrices[0]

    @property
    def R(self) -> Any:
        return self._matrices[1]

    def _inputs(self) -> dict[str, Batched]:
        values = as_floats(**dict(zip(self._names, self._matrices, strict=True)))
        return {name: Batched(value, 2) for name, value in zip(self._names, values, strict=True)}

    def _process(self, times: tf.Tensor, *member: tf.Tensor) -> NoisyProcess:
        N, R, *observation = member
        identity = tf.eye(N.shape[0], dtype=self.dtype)
        B, Lambda = observation or (identity, 0 * identity)
        prior = Prior((Block(stationary(feedback(N, R), identity, B)),))
        return NoisyProcess(
            prior, tf.zeros_like(Lambda[:1]), tf.matmul(Lambda, Lambda, transpose_b=True)[None]
        )


def _matrix_properties(*names: str) -> dict[str, Any]:
    return {name: tfp.util.ParameterProperties(event_ndims=2) for name in names}


class PEG(_Generated):
    """The stationary state z with Cov(z(t + τ), z(t)) = exp(-τ (N N' + R - R') / 2), for τ >= 0.

    The event shape is [T, rank]. `log_prob` takes `mask=`, which is True at missing cells.

    :param index_points: [T] or [T, 1], in any order. The density needs them distinct.
    :param N: [..., rank, rank].
    :param R: [..., rank, rank].
    """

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
        super().__init__(index_points, {"N": N, "R": R}, engine, validate_args, name)

    @classmethod
    def _parameter_properties(
        cls, dtype: tf.DType, num_classes: int | None = None
    ) -> dict[str, Any]:
        return _matrix_properties("N", "R")

    def _is_noisy(self) -> bool:
        return False


class LEG(_Generated):
    """B z(t) + N(0, Lambda Lambda'), where z is `PEG(N, R)`.

    The event shape is [T, P]. `log_prob` takes `mask=`, which is True at missing cells.

    :param index_points: [T] or [T, 1], in any order.
    :param N: [..., rank, rank].
    :param R: [..., rank, rank].
    :param B: [..., P, rank].
    :param Lambda: [..., P, P].
    """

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
        super().__init__(
            index_points, {"N": N, "R": R, "B": B, "Lambda": Lambda}, engine, validate_args, name
        )

    @classmethod
    def _parameter_properties(
        cls, dtype: tf.DType, num_classes: int | None = None
    ) -> dict[str, Any]:
        return _matrix_properties("N", "R", "B", "Lambda")

    @property
    def B(self) -> Any:
        return self._matrices[2]

    @property
    def Lambda(self) -> Any:
        return self._matrices[3]

    def _is_noisy(self) -> bool:
        known = known_value(self.Lambda)
        return (
            known is None
            or not np.isfinite(known).all()
            or bool(np.all(np.linalg.matrix_rank(known) == self._outputs))
        )
