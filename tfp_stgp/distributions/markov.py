"""A Gaussian process over time with any kernel that has a state-space form."""

import math
from collections.abc import Callable
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from .._conversion import as_tensor, float_type, known_value, lazily
from .._subclasses import overrides
from .._tracing import call_users
from ..engines.chain import Block, Prior
from ..sde import forms
from ..sde.terms import count_outputs, decompose
from .base import MarkovDistribution, NoisyProcess
from .batching import Batched

_psd = tfp.math.psd_kernels
_MATERN_ORDERS = {_psd.MaternOneHalf: 1, _psd.MaternThreeHalves: 2, _psd.MaternFiveHalves: 3}
_MATERN_PARAMETERS = ("amplitude", "length_scale", "inverse_length_scale")


class MarkovGaussianProcess(MarkovDistribution):
    """A Gaussian process at T times, whose density and samples take time linear in T.

    The event shape is [T, P]. `log_prob` takes `mask=`, which is True at missing cells.

    :param kernel: a GPflow kernel over time, with P outputs, or one of TFP's three Matérn kernels,
        whose parameters may be any tensors and may have a batch shape.
    :param index_points: [T] or [T, 1], in any order.
    :param observation_noise_variance: one number, or a batch of them.
    :param mean_function: from [T, 1] to [T, P], [T, 1] or [T].
    """

    def __init__(
        self,
        kernel: Any,
        index_points: Any,
        observation_noise_variance: Any = 0.0,
        mean_function: Callable[[tf.Tensor], tf.Tensor] | None = None,
        *,
        engine: str = "auto",
        validate_args: bool = False,
        name: str = "MarkovGaussianProcess",
    ) -> None:
        parameters = {
            key: value for key, value in locals().items() if key not in ("self", "__class__")
        }
        self._kernel, self._mean_function = kernel, mean_function
        if type(kernel) in _MATERN_ORDERS and not overrides(kernel, type(kernel)):
            outputs, dtype = 1, kernel.dtype or float_type(observation_noise_variance, index_points)
        elif isinstance(kernel, _psd.PositiveSemidefiniteKernel):
            raise ValueError(
                f"Of TFP's kernels only MaternOneHalf, MaternThreeHalves and MaternFiveHalves have "
                f"a state-space form, with no method replaced, and `kernel` is "
                f"{type(kernel).__name__}. Use a GPflow kernel."
            )
        else:
            outputs, dtype = count_outputs(kernel, 1), gpflow.default_float()
        self._noise = lazily(observation_noise_variance, "observation_noise_variance", dtype)
        if (known := known_value(self._noise)) is not None and np.any(known < 0):
            raise ValueError(f"`observation_noise_variance` cannot be negative, but it is {known}.")
        super().__init__(index_points, outputs, dtype, engine, validate_args, parameters, name)
        if type(kernel) not in _MATERN_ORDERS:
            decompose(kernel, 1, outputs, together=True).require_defined_at(self.index_points)

    @classmethod
    def _parameter_properties(
        cls, dtype: tf.DType, num_classes: int | None = None
    ) -> dict[str, Any]:
        return {"observation_noise_variance": tfp.util.ParameterProperties()}

    def __getitem__(self, slices: Any) -> "MarkovGaussianProcess":
        parts = {
            name: tf.broadcast_to(part.value, self.batch_shape_tensor())[slices]
            for name, part in self._inputs().items()
        }
        noise = parts.pop("observation_noise_variance")
        return self.copy(
            kernel=self.kernel.copy(**parts) if parts else self.kernel,
            observation_noise_variance=noise,
        )

    @property
    def kernel(self) -> Any:
        return self._kernel

    @property
    def observation_noise_variance(self) -> Any:
        return self._noise

    @property
    def mean_function(self) -> Callable[[tf.Tensor], tf.Tensor] | None:
        return self._mean_function

    def _is_noisy(self) -> bool:
        known = known_value(self._noise)
        return known is None or not np.any(known == 0) or self._has_white_everywhere()

    def _has_white_everywhere(self) -> bool:
        if type(self.kernel) in _MATERN_ORDERS:
            return False
        nuggets = decompose(self.kernel, 1, self._outputs, together=True).nuggets
        reached = [known_value(nugget.mixing) for nugget in nuggets]
        loadings = [loading for loading in reached if loading is not None]
        return bool(loadings) and np.linalg.matrix_rank(np.hstack(loadings)) == self._outputs

    def _inputs(self) -> dict[str, Batched]:
        values = {"observation_noise_variance": self._noise}
        if type(self.kernel) in _MATERN_ORDERS:
            values |= {name: getattr(self.kernel, name) for name in _MATERN_PARAMETERS}
        return {
            name: Batched(as_tensor(x, name, self.dtype), 0)
            for name, x in values.items()
            if x is not None
        }

    def _process(self, times: tf.Tensor, *member: tf.Tensor) -> NoisyProcess:
        X = tf.cast(times[:, None], self.dtype)
        noise = member[0] * tf.eye(self._outputs, batch_shape=[1], dtype=self.dtype)
        if order := _MATERN_ORDERS.get(type(self.kernel)):
            given, one = dict(zip(self._inputs(), member, strict=True)), tf.ones([], self.dtype)
            rate = given.get("inverse_length_scale", 1 / given.get("length_scale", one))
            form = forms.Matern(
                order, math.sqrt(2 * order - 1) * rate, given.get("amplitude", one) ** 2
            )
            blocks = [Block(form)]
        else:
            decomposition = decompose(self.kernel, 1, self._outputs, together=True)
            decomposition.require_defined_at(times)
            blocks = [
                Block(term.state_space(), loading=term.mixing) for term in decomposition.terms
            ]
            if decomposition.nuggets:
                noise += decomposition.nugget_covariance(X)
        return NoisyProcess(Prior(tuple(blocks)).compact(), self._mean_at(X), noise)

    def _mean_at(self, X: tf.Tensor) -> tf.Tensor:
        zero = tf.zeros([1, self._outputs], self.dtype)
        if self.mean_function is None:
            return zero
        mean = as_tensor(call_users(self.mean_function, X), "The mean", self.dtype)
        mean = tf.reshape(mean, [-1, 1]) if mean.shape.rank < 2 else mean
        if (
            mean.shape.rank != 2
            or mean.shape[1] not in (1, self._outputs)
            or mean.shape[0] not in (1, None, X.shape[0])
        ):
            raise ValueError(
                f"`mean_function` must return shape [T, {self._outputs}] or [T], not {mean.shape}."
            )
        return zero + mean
