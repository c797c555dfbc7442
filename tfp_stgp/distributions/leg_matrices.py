"""The matrices of a PEG or LEG process, on a line or on a tree."""

from typing import Any, NamedTuple

import tensorflow as tf
import tensorflow_probability as tfp

from tfp_stgp.foundations.conversion import as_floats, float_type, lazily
from tfp_stgp.kernels.leg_base import check_shapes, feedback
from tfp_stgp.sde import StateSpace, stationary

from .batching import Batched


class LEGMember(NamedTuple):
    """One member of a batch."""

    form: StateSpace
    noise: tf.Tensor  # [1, P, P]

    @classmethod
    def of(cls, N: tf.Tensor, R: tf.Tensor, *observation: tf.Tensor) -> "LEGMember":
        """Without B and Lambda, the state itself is observed exactly."""
        identity = tf.eye(N.shape[0], dtype=N.dtype)
        B, Lambda = observation or (identity, 0 * identity)
        form = stationary(feedback(N, R), identity, B)
        return cls(form, tf.matmul(Lambda, Lambda, transpose_b=True)[None])


def matrix_properties(cls: Any, dtype: tf.DType, num_classes: int | None = None) -> dict[str, Any]:
    """TFP wants each distribution to have this method of its own."""
    return {name: tfp.util.ParameterProperties(event_ndims=2) for name in cls._names}


class StateMatrices:
    """For a distribution of N and R."""

    _names: tuple[str, ...] = ("N", "R")

    def _store_matrices(self, parameters: dict[str, Any]) -> tuple[int, tf.DType]:
        """Keep the matrices among a constructor's arguments. Gives the outputs and the type."""
        dtype = float_type(*(parameters[name] for name in self._names))
        self._matrices = tuple(lazily(parameters[name], name, dtype) for name in self._names)
        check_shapes("..., ", *self._matrices)
        return self._matrices[-1].shape[-1], dtype

    def _inputs(self) -> dict[str, Batched]:
        values = as_floats(**dict(zip(self._names, self._matrices, strict=True)))
        return {name: Batched(value, 2) for name, value in zip(self._names, values, strict=True)}

    @property
    def N(self) -> Any:
        """[..., rank, rank], the diffusion."""
        return self._matrices[0]

    @property
    def R(self) -> Any:
        """[..., rank, rank], the rotation."""
        return self._matrices[1]


class ObservedMatrices(StateMatrices):
    """For a distribution of N, R, B and Lambda."""

    _names = ("N", "R", "B", "Lambda")

    @property
    def B(self) -> Any:
        """[..., P, rank], from the state to the outputs."""
        return self._matrices[2]

    @property
    def Lambda(self) -> Any:
        """[..., P, P], a root of the noise's covariance."""
        return self._matrices[3]
