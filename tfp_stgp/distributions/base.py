"""One distribution over [T, P] for any process with a state-space form."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import tensorflow as tf
import tensorflow_probability as tfp
from tensorflow_probability import distributions as tfd

from .._conversion import as_seed, as_tensor, finite
from .._trees import map_tensors
from ..engines.chain import Chain, Prior
from ..engines.choices import get_engine
from ..engines.engine import log_normaliser, smooth
from ..engines.marginals import marginals
from ..engines.paths import sample_prior
from ..engines.sites import Observations
from ..linalg import lanes
from ..linalg.factor import semidefinite_cholesky
from ..sde import forms
from . import lgssm
from .batching import Batched, batch_shape, batch_shape_tensor, map_batch
from .times import IndexPoints, as_times


class NoisyProcess(NamedTuple):
    """One member of a batch, at the index points in the user's order."""

    prior: Prior
    mean: tf.Tensor  # [T, P], or [1, P]
    noise: tf.Tensor  # [T, P, P], or [1, P, P]


class Marginals(NamedTuple):
    mean: tf.Tensor  # [..., T, P]
    covariance: tf.Tensor  # [..., T, P, P]


class MarkovDistribution(tfd.Distribution):
    """Subclasses give their parameters, and the process that one member of a batch of them is."""

    def __init__(
        self,
        index_points: Any,
        outputs: int,
        dtype: tf.DType,
        engine: str,
        validate_args: bool,
        parameters: dict[str, Any],
        name: str,
    ) -> None:
        get_engine(engine)
        self._times, self._outputs, self._engine = IndexPoints(index_points), outputs, engine
        super().__init__(
            dtype, tfd.FULLY_REPARAMETERIZED, validate_args, True, parameters=parameters, name=name
        )
        self._batch_shape()

    @abc.abstractmethod
    def _inputs(self) -> dict[str, Batched]:
        """The parameters that may have a batch shape, by name."""

    @abc.abstractmethod
    def _process(self, times: tf.Tensor, *member: tf.Tensor) -> NoisyProcess:
        """The process for one member's `_inputs`, at float64 `times`."""

    @abc.abstractmethod
    def _is_noisy(self) -> bool:
        """False if some output is known to be observed exactly."""

    @property
    def index_points(self) -> tf.Tensor:
        """[T], in float64."""
        return self._times.values

    def _batch_shape(self) -> tf.TensorShape:
        parts = self._inputs()
        try:
            return batch_shape(parts.values())
        except ValueError:
            listed = ", ".join(f"`{name}` {batch_shape([part])}" for name, part in parts.items())
            raise ValueError(f"The batch shapes do not broadcast: {listed}.") from None

    def _batch_shape_tensor(self) -> tf.Tensor:
        return batch_shape_tensor(self._inputs().values())

    def _event_shape(self) -> tf.TensorShape:
        return tf.TensorShape([self.index_points.shape[0], self._outputs])

    def _event_shape_tensor(self) -> tf.Tensor:
        return tf.stack([tf.size(self.index_points), self._outputs])

    def _default_event_space_bijector(self) -> tfp.bijectors.Bijector:
        return tfp.bijectors.Identity(validate_args=self.validate_args)

    def _map(self, function: Callable[..., Any], *extra: Batched) -> Any:
        """Stack `function(member's inputs, *extra)` over the batch that they all broadcast to."""
        inputs = tuple(self._inputs().values())
        count = len(inputs)
        return map_batch(lambda x: function(x[:count], *x[count:]), (*inputs, *extra))

    def _evidence(self, value: Any, mask: Any) -> tuple[Batched, Batched]:
        value = as_tensor(value, "`value`", self.dtype)
        if value.shape.rank < 2 or not value.shape[-2:].is_compatible_with(self.event_shape):
            raise ValueError(
                f"`value` must end in the event shape {self.event_shape}, not {value.shape}."
            )
        missing = tf.math.is_nan(value)
        if mask is not None:
            mask = tf.cast(tf.convert_to_tensor(mask), tf.bool)
            mask = mask[:, None] if mask.shape.rank == 1 else mask
            cells = zip(mask.shape[::-1], self.event_shape[::-1], strict=False)
            if any(given not in (1, None, size) and size is not None for given, size in cells):
                raise ValueError(
                    f"`mask` must be [T], or end in a shape that broadcasts to {self.event_shape}, "
                    f"but it has shape {mask.shape}."
                )
            missing |= mask
        missing = tf.ensure_shape(missing, missing.shape[:-2].concatenate(self.event_shape))
        value = tf.where(missing, tf.zeros([], self.dtype), value)
        return Batched(value, 2), Batched(tf.cast(~missing, self.dtype), 2)

    def _sweep(
        self, sweep: Callable[..., Any], member: Any, value: tf.Tensor, seen: tf.Tensor
    ) -> Any:
        times, order = self.index_points, self._times.order()
        process = self._process(times, *member)
        noise = tf.ones_like(value[:, :1, None]) * process.noise
        sites = Observations(
            value - process.mean, seen, noise if self._outputs > 1 else noise[:, 0]
        )
        if order is not None:
            times, sites = map_tensors(lambda x: tf.gather(x, order), (times, sites))
        chain = Chain.at(process.prior, times, self.dtype)
        return sweep(get_engine(self._engine), chain, sites, self._is_noisy())

    def _checked(self, result: Any) -> Any:
        # In a graph a sampler must be able to see NaN and reject it, as with TFP's own.
        if not (tf.executing_eagerly() or self.validate_args):
            return result
        message = (
            "The result is not finite. Values and parameters must be finite, and without "
            "observation noise no value may be fixed by the others, as at a repeated time"
        )
        return map_tensors(lambda x: finite(x, message), result)

    def log_prob(self, value: Any, name: str = "log_prob", **kwargs: Any) -> tf.Tensor:
        # TFP's own conversion would take a masked array's fill values for data.
        return super().log_prob(as_tensor(value, "`value`", self.dtype), name, **kwargs)

    def prob(self, value: Any, name: str = "prob", **kwargs: Any) -> tf.Tensor:
        return tf.exp(self.log_prob(value, name, **kwargs))

    def _log_prob(self, value: tf.Tensor, mask: Any = None) -> tf.Tensor:
        """Cells of `value` are left out where `mask` is True, and where they are NaN."""
        return self._checked(
            self._map(lambda *a: self._sweep(log_normaliser, *a), *self._evidence(value, mask))
        )

    def posterior_marginals(
        self, value: Any, mask: Any = None, *, index_points: Any = None
    ) -> Marginals:
        """The mean [..., T, P] and covariance [..., T, P, P] of the process without its noise.

        :param value: the observations. Cells are left out where they are NaN or `mask` is True.
        :param index_points: where to predict; by default, the distribution's own.
        """
        times = self.index_points if index_points is None else as_times(index_points)

        def one(member: Any, *evidence: tf.Tensor) -> Marginals:
            process = self._process(times, *member)
            weights = (
                tf.ones_like(times, self.dtype)[:, None, None] * process.prior.merged().loading
            )
            mean, covariance = marginals(self._sweep(smooth, member, *evidence), times, weights)
            return Marginals(mean + process.mean, covariance)

        return self._checked(self._map(one, *self._evidence(value, mask)))

    def _sample_n(self, n: tf.Tensor, seed: Any = None) -> tf.Tensor:
        times, order, seed = self.index_points, self._times.order(), as_seed(seed)

        def one(member: Any, number: tf.Tensor) -> tf.Tensor:
            process = self._process(times, *member)
            block = process.prior.merged()
            path_seed, noise_seed = tfp.random.split_seed(
                tf.random.experimental.stateless_fold_in(seed, number)
            )
            ordered = times if order is None else tf.gather(times, order)
            path = sample_prior(
                get_engine(self._engine), block.form, ordered, tf.convert_to_tensor(n), path_seed
            )
            path = tf.einsum("pf,tfn->tpn", block.loading, path)
            if order is not None:
                path = tf.gather(path, tf.math.invert_permutation(order))
            white = tf.random.stateless_normal(tf.shape(path), noise_seed, dtype=self.dtype)
            return (
                path
                + process.mean[..., None]
                + semidefinite_cholesky(process.noise, exact_zeros=True) @ white
            )

        shape = self.batch_shape_tensor()
        numbers = tf.ensure_shape(
            tf.reshape(tf.range(tf.reduce_prod(shape)), shape), self.batch_shape
        )
        return self._checked(
            tf.experimental.numpy.moveaxis(self._map(one, Batched(numbers, 0)), -1, 0)
        )

    def _mean(self) -> tf.Tensor:
        times = self.index_points
        return self._map(lambda member: self._everywhere(self._process(times, *member).mean))

    def _mode(self) -> tf.Tensor:
        return self._mean()

    def _variance(self) -> tf.Tensor:
        def one(member: Any) -> tf.Tensor:
            process = self._process(self.index_points, *member)
            block = process.prior.merged()
            covariance = forms.output_covariance(block.form, self.index_points)
            signal = lanes.lanes_first(lanes.sandwich(block.loading, covariance))
            return self._everywhere(tf.linalg.diag_part(signal + process.noise))

        return self._map(one)

    def _everywhere(self, x: tf.Tensor) -> tf.Tensor:
        return tf.ensure_shape(tf.broadcast_to(x, self.event_shape_tensor()), self.event_shape)

    def to_lgssm(self) -> tfd.LinearGaussianStateSpaceModel:
        """TFP's own state-space model with the same density. The index points must be sorted."""
        times = self.index_points
        self._times.require_sorted(
            "to_lgssm() needs sorted `index_points`: its steps are in time order."
        )
        parts = self._map(lambda member: lgssm.matrices(*self._process(times, *member), times))
        return lgssm.build(parts)
