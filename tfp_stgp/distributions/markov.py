"""`MarkovGaussianProcess`: the distribution of any kernel that has a state-space form."""

import math
from collections.abc import Callable
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from tfp_stgp.foundations.conversion import as_tensor, float_type, is_live, known_value, lazily
from tfp_stgp.foundations.subclasses import overrides
from tfp_stgp.foundations.tracing import call_users
from tfp_stgp.inference.engines.chain import Block, Prior
from tfp_stgp.inference.engines.choices import Size, get_engine
from tfp_stgp.inference.spaces.placement import Placement
from tfp_stgp.inference.spaces.space import explain
from tfp_stgp.sde import forms
from tfp_stgp.sde.terms import Decomposition, count_outputs, decompose

from .base import arguments_of
from .batching import Batched
from .state_space import MarkovDistribution, NoisyProcess
from .stations import StationRows
from .times import IndexPoints

_psd = tfp.math.psd_kernels
_MATERN_ORDERS = {_psd.MaternOneHalf: 1, _psd.MaternThreeHalves: 2, _psd.MaternFiveHalves: 3}
_MATERN_PARAMETERS = ("amplitude", "length_scale", "inverse_length_scale")
_MOST_BYTES = 8e9


def _decompose(kernel: Any, width: int, outputs: int) -> Decomposition:
    """Split a GPflow kernel into separable terms, and refuse those that only the models take."""
    decomposition = decompose(kernel, width, outputs, together=True)
    if decomposition.loaded:
        raise ValueError(
            "A programme's kernel, or a ChangePoints, is for the models. Use stgp.models.MarkovGPR."
        )
    return decomposition


def _require_memory(decomposition: Decomposition, layout: StationRows, engine: str) -> None:
    """Raise an error if the filter's covariances for so many stations would not fit in memory."""
    places, terms = layout.places.shape[0], decomposition.terms
    state = sum(forms.size(x.state_space()) * (places if x.space else 1) for x in terms)
    size = Size(state, places * decomposition.outputs, layout.times().shape[0], noisy=True)
    if (needed := 8 * get_engine(engine).matrices_held(size) * state**2) > _MOST_BYTES:
        raise ValueError(
            f"`index_points` have {places:,} distinct places, for which the exact density needs "
            f"about {needed / 1e9:,.0f} GB. Use stgp.models.VecchiaGPR or MarkovSGPR."
        )


class MarkovGaussianProcess(MarkovDistribution):
    """A Gaussian process over time, or at stations over time, whose cost is linear in the times.

    The event shape is [N, P]. `log_prob` takes `mask=`, which is True at missing cells.

        >>> times, kernel = np.linspace(0, 20, 100), gpflow.kernels.Matern32()
        >>> process = stgp.distributions.MarkovGaussianProcess(kernel, times, 0.1)
        >>> y = process.sample(seed=0)
        >>> y.shape, process.log_prob(y).shape
        (TensorShape([100, 1]), TensorShape([]))

    :param kernel: a GPflow kernel over time or a sum of separable ones, with P outputs. Or one of
        TFP's three Matérn kernels, whose parameters may be any tensors and may have a batch shape.
    :param index_points: times [N] or [N, 1], or rows [N, D] with time in column 0, in any order.
        Rows must be constants, and each time costs the cube of their distinct places.
    :param observation_noise_variance: one number, or a batch of them.
    :param mean_function: from [N, D] to [N, P], [N, 1] or [N].
    :param engine: "auto", "kalman", "scan" or "cyclic_reduction". All give the same answers.
    :param validate_args: makes a result that is not finite an error in a graph too.
    :param name: of the operations.
    :raises ValueError: if the kernel has no state-space form, or there are too many places.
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
        parameters = arguments_of(locals())
        self._kernel, self._mean_function = kernel, mean_function
        shape = tuple(index_points.shape if is_live(index_points) else np.shape(index_points))
        self._width = shape[1] or 1 if len(shape) == 2 else 1
        if isinstance(kernel, _psd.PositiveSemidefiniteKernel) and self._width > 1:
            raise ValueError(
                "TFP's kernels are over time alone here, but `index_points` have shape "
                f"{list(shape)}. For places, use stgp.kernels.Separable(time, space)."
            )
        if type(kernel) in _MATERN_ORDERS and not overrides(kernel, type(kernel)):
            outputs, dtype = 1, kernel.dtype or float_type(observation_noise_variance, index_points)
        elif isinstance(kernel, _psd.PositiveSemidefiniteKernel):
            raise ValueError(
                f"Of TFP's kernels only MaternOneHalf, MaternThreeHalves and MaternFiveHalves have "
                f"a state-space form, with no method replaced, and `kernel` is "
                f"{type(kernel).__name__}. Use a GPflow kernel."
            )
        else:
            outputs, dtype = count_outputs(kernel, self._width), gpflow.default_float()
        self._noise = lazily(observation_noise_variance, "observation_noise_variance", dtype)
        if (known := known_value(self._noise)) is not None and np.any(known < 0):
            raise ValueError(f"`observation_noise_variance` cannot be negative, but it is {known}.")
        layout: IndexPoints | StationRows
        if self._width == 1:
            layout = IndexPoints(index_points)
        else:
            terms = _decompose(kernel, self._width, outputs)
            layout = StationRows(index_points, terms.space_columns)
            _require_memory(terms, layout, engine)
        super().__init__(layout, engine, outputs, dtype, validate_args, parameters, name)
        if type(kernel) not in _MATERN_ORDERS:
            self._decomposition().require_defined_at(layout.times())

    def _decomposition(self) -> Decomposition:
        return _decompose(self.kernel, self._width, self._outputs)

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
        """The kernel, as it was given."""
        return self._kernel

    @property
    def observation_noise_variance(self) -> Any:
        """The variance of the noise, which is one number or a batch of them."""
        return self._noise

    @property
    def mean_function(self) -> Callable[[tf.Tensor], tf.Tensor] | None:
        """The mean function as it was given, or None for a mean of zero."""
        return self._mean_function

    def _is_noisy(self) -> bool:
        known = known_value(self._noise)
        return known is None or not np.any(known == 0) or self._has_white_everywhere()

    def _has_white_everywhere(self) -> bool:
        """Return whether the kernel's White terms put noise on every combination of outputs."""
        if type(self.kernel) in _MATERN_ORDERS:
            return False
        nuggets = self._decomposition().nuggets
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

    def _process(self, points: tf.Tensor, *member: tf.Tensor) -> NoisyProcess:
        rows = points[:, None] if self._width == 1 else points
        X = tf.cast(rows, self.dtype)
        noise = member[0] * tf.eye(self._outputs, batch_shape=[1], dtype=self.dtype)
        if order := _MATERN_ORDERS.get(type(self.kernel)):
            given, one = dict(zip(self._inputs(), member, strict=True)), tf.ones([], self.dtype)
            rate = given.get("inverse_length_scale", 1 / given.get("length_scale", one))
            form = forms.MaternForm(
                order, math.sqrt(2 * order - 1) * rate, given.get("amplitude", one) ** 2
            )
            blocks = [Block(form)]
        else:
            decomposition = self._decomposition()
            decomposition.require_defined_at(rows[:, 0])
            blocks = self._blocks(decomposition)
            if decomposition.nuggets:
                noise += decomposition.nugget_covariance(X)
        return NoisyProcess(Prior(tuple(blocks)).compact(), self._mean_at(X), noise)

    def _blocks(self, decomposition: Decomposition) -> list[Block]:
        """Return a block of the state for each term, with its loading onto a step's cells."""
        if self._width == 1:
            return [Block(term.state_space(), loading=term.mixing) for term in decomposition.terms]
        places = tf.cast(self._layout.places, self.dtype)
        placement, blocks = Placement(decomposition, places), []
        for space, weights in zip(placement.spaces, placement.weights(places), strict=True):
            loading = tf.reshape(space.on_features(places, weights), [-1, space.features])
            blocks.append(space.block._replace(loading=loading))
        return blocks

    def _explain(self, process: NoisyProcess, points: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        if self._width == 1:
            return super()._explain(process, points)
        placement = Placement(self._decomposition(), tf.cast(self._layout.places, self.dtype))
        return explain(placement.spaces, tf.cast(points, self.dtype), points[:, 0])

    def _mean_at(self, X: tf.Tensor) -> tf.Tensor:
        """Return the mean [N or 1, P] at rows X [N, D]."""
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
                f"`mean_function` must return shape [N, {self._outputs}] or [N], not {mean.shape}."
            )
        return zero + mean
