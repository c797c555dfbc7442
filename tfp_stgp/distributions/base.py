"""The base class of the distributions, whose events are N rows of P outputs.

It handles batches of parameters, missing cells and the check that results are finite. A *member* is
one entry of a batch.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import tensorflow as tf
import tensorflow_probability as tfp
from tensorflow_probability import distributions as tfd

from tfp_stgp.foundations.conversion import as_seed, as_tensor, finite
from tfp_stgp.foundations.trees import map_tensors
from tfp_stgp.linalg.factor import semidefinite_cholesky

from .batching import Batched, batch_shape, batch_shape_tensor, map_batch


class Marginals(NamedTuple):
    """The posterior mean and covariance of each row."""

    mean: tf.Tensor  # [..., N, P]
    covariance: tf.Tensor  # [..., N, P, P]


class GaussianRows(tfd.Distribution):
    """A Gaussian over N rows of P outputs. Subclasses define one member of a batch."""

    def __init__(
        self,
        outputs: int,
        dtype: tf.DType,
        validate_args: bool,
        parameters: dict[str, Any],
        name: str,
    ) -> None:
        self._outputs = outputs
        super().__init__(
            dtype, tfd.FULLY_REPARAMETERIZED, validate_args, True, parameters=parameters, name=name
        )
        self._batch_shape()

    @abc.abstractmethod
    def _inputs(self) -> dict[str, Batched]:
        """Return the parameters that may have a batch shape, by name."""

    @abc.abstractmethod
    def _rows(self) -> tf.Tensor:
        """Return any tensor whose leading axis has an entry for each row."""

    @abc.abstractmethod
    def _log_densities(self, value: Batched, seen: Batched) -> tf.Tensor:
        """Return the log density [...] of the cells of `value` [..., N, P] at which `seen` is 1."""

    @abc.abstractmethod
    def _draws(self, member: Any, count: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        """Return draws [N, P, count] for one member, given its values of `_inputs`."""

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
        return tf.TensorShape([self._rows().shape[0], self._outputs])

    def _event_shape_tensor(self) -> tf.Tensor:
        return tf.stack([tf.shape(self._rows())[0], self._outputs])

    def _default_event_space_bijector(self) -> tfp.bijectors.Bijector:
        return tfp.bijectors.Identity(validate_args=self.validate_args)

    def _map(self, function: Callable[..., Any], *extra: Batched) -> Any:
        """Call `function(a member's inputs, *its extras)` for each member, and stack the results.

        The batch shape is the one that the inputs and the extras all broadcast to.
        """
        inputs = tuple(self._inputs().values())
        count = len(inputs)
        return map_batch(lambda x: function(x[:count], *x[count:]), (*inputs, *extra))

    def _observed_cells(self, value: Any, mask: Any) -> tuple[Batched, Batched]:
        """Return the values [..., N, P] with zeros in the missing cells, and 1 at each
        other cell.
        """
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
                    f"`mask` must be [N], or end in a shape that broadcasts to {self.event_shape}, "
                    f"but it has shape {mask.shape}."
                )
            missing |= mask
        missing = tf.ensure_shape(missing, missing.shape[:-2].concatenate(self.event_shape))
        value = tf.where(missing, tf.zeros([], self.dtype), value)
        return Batched(value, 2), Batched(tf.cast(~missing, self.dtype), 2)

    def _checked(self, result: Any) -> Any:
        """Return the result. In eager mode or with `validate_args`, raise if it is not finite."""
        # In a graph a sampler must be able to see NaN and reject it, as with TFP's own.
        if not (tf.executing_eagerly() or self.validate_args):
            return result
        message = (
            "The result is not finite. Values and parameters must be finite, and without "
            "observation noise no value may be fixed by the others, as at a repeated time"
        )
        return map_tensors(lambda x: finite(x, message), result)

    def log_prob(self, value: Any, name: str = "log_prob", **kwargs: Any) -> tf.Tensor:
        """Return the log density, whose batch shape is ours broadcast with that of `value`.

        :param value: [..., N, P]. NaN marks a missing cell.
        :param name: of the operations.
        :param kwargs: `mask`, which is True at missing cells. It is [N], or broadcasts to `value`.
        """
        # TFP's own conversion would take a masked array's fill values for data.
        return super().log_prob(as_tensor(value, "`value`", self.dtype), name, **kwargs)

    def prob(self, value: Any, name: str = "prob", **kwargs: Any) -> tf.Tensor:
        """Return the density, which underflows unless there are only a few rows.

        :param value: as for `log_prob`.
        :param name: of the operations.
        :param kwargs: `mask`, as for `log_prob`.
        """
        return tf.exp(self.log_prob(value, name, **kwargs))

    def _log_prob(self, value: tf.Tensor, mask: Any = None) -> tf.Tensor:
        return self._checked(self._log_densities(*self._observed_cells(value, mask)))

    def _sample_n(self, n: tf.Tensor, seed: Any = None) -> tf.Tensor:
        shape = self.batch_shape_tensor()
        numbers = tf.reshape(tf.range(tf.reduce_prod(shape)), shape)
        numbers = Batched(tf.ensure_shape(numbers, self.batch_shape), 0)
        draws = self._draws_of_batch(tf.convert_to_tensor(n), as_seed(seed), numbers)
        return self._checked(tf.experimental.numpy.moveaxis(draws, -1, 0))

    def _draws_of_batch(self, count: tf.Tensor, seed: tf.Tensor, numbers: Batched) -> tf.Tensor:
        """Return draws [..., N, P, count]. Each member folds its own number into the seed."""

        def one(member: Any, number: tf.Tensor) -> tf.Tensor:
            return self._draws(member, count, own_seed(seed, number))

        return self._map(one, numbers)

    def _mode(self) -> tf.Tensor:
        return self._mean()

    def _broadcast_to_event(self, x: tf.Tensor) -> tf.Tensor:
        return tf.ensure_shape(tf.broadcast_to(x, self.event_shape_tensor()), self.event_shape)


def own_seed(seed: tf.Tensor, number: tf.Tensor) -> tf.Tensor:
    """Return the seed of the member that has this number in a batch."""
    return tf.random.experimental.stateless_fold_in(seed, number)


def noise_draws(covariance: tf.Tensor, shape: Any, seed: tf.Tensor) -> tf.Tensor:
    """Draw independent rows of `shape` [N, P, count], with covariances [N or 1, P, P]."""
    white = tf.random.stateless_normal(shape, seed, dtype=covariance.dtype)
    root = semidefinite_cholesky(covariance, exact_zeros=True)
    return root * white if root.shape[-1] == 1 else root @ white  # Products of 1 × 1 are slow.


def arguments_of(given: dict[str, Any]) -> dict[str, Any]:
    """Return a constructor's arguments, given its `locals()`."""
    return {name: value for name, value in given.items() if name not in ("self", "__class__")}
