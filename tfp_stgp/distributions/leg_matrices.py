"""The matrices that define a PEG or LEG process, shared by those on a line and on a tree."""

from typing import Any, NamedTuple

import tensorflow as tf
import tensorflow_probability as tfp

from tfp_stgp.foundations.conversion import as_floats, float_type, lazily
from tfp_stgp.kernels.leg_base import check_shapes, feedback
from tfp_stgp.sde import StateSpace, stationary

from .batching import Batched


class LEGMember(NamedTuple):
    """The state-space form and the noise covariance of one member of a batch."""

    form: StateSpace
    noise: tf.Tensor  # [1, P, P]

    @classmethod
    def of(cls, N: tf.Tensor, R: tf.Tensor, *observation: tf.Tensor) -> "LEGMember":
        """Build it from N, R, B and Lambda. Without the last two, the state is observed exactly."""
        identity = tf.eye(N.shape[0], dtype=N.dtype)
        B, Lambda = observation or (identity, 0 * identity)
        form = stationary(feedback(N, R), identity, B)
        return cls(form, tf.matmul(Lambda, Lambda, transpose_b=True)[None])


def matrix_properties(cls: Any, dtype: tf.DType, num_classes: int | None = None) -> dict[str, Any]:
    """Describe a class's matrices to TFP, which wants each class to define this method itself."""
    return {name: tfp.util.ParameterProperties(event_ndims=2) for name in cls._names}


class StateMatrices:
    """A mixin for a distribution whose parameters are the matrices N and R."""

    _names: tuple[str, ...] = ("N", "R")

    def _store_matrices(self, parameters: dict[str, Any]) -> tuple[int, tf.DType]:
        """Keep the matrices among a constructor's arguments. Return the outputs' count and type."""
        dtype = float_type(*(parameters[name] for name in self._names))
        self._matrices = tuple(lazily(parameters[name], name, dtype) for name in self._names)
        check_shapes("..., ", *self._matrices)
        return self._matrices[-1].shape[-1], dtype

    def _inputs(self) -> dict[str, Batched]:
        values = as_floats(**dict(zip(self._names, self._matrices, strict=True)))
        return {name: Batched(value, 2) for name, value in zip(self._names, values, strict=True)}

    @property
    def N(self) -> Any:
        """The diffusion matrix, [..., rank, rank]."""
        return self._matrices[0]

    @property
    def R(self) -> Any:
        """The rotation matrix, [..., rank, rank]."""
        return self._matrices[1]


class ObservedMatrices(StateMatrices):
    """A mixin for a distribution whose parameters are the matrices N, R, B and Lambda."""

    _names = ("N", "R", "B", "Lambda")

    @property
    def B(self) -> Any:
        """The matrix from the state to the outputs, [..., P, rank]."""
        return self._matrices[2]

    @property
    def Lambda(self) -> Any:
        """A square root of the noise's covariance, [..., P, P]."""
        return self._matrices[3]
