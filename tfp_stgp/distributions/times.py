"""Index points that are times alone, and the order in which the Kalman filter takes them."""

from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from tfp_stgp.foundations.conversion import as_tensor, require_finite
from tfp_stgp.foundations.trees import map_tensors
from tfp_stgp.inference.engines.sites import NoisyReadings


def as_times(index_points: Any) -> tf.Tensor:
    """Check index points of shape [T] or [T, 1], and return them as [T] in float64."""
    times = as_tensor(index_points, "`index_points`")
    if times.shape.rank not in (1, 2) or times.shape[1:] not in ([], [1]) or times.shape[0] == 0:
        raise ValueError(
            f"`index_points` must have shape [T] or [T, 1] with T >= 1, not {times.shape}."
        )
    if (values := tf.get_static_value(times)) is not None:
        require_finite(values, "index_points")
    return times if times.shape.rank == 1 else tf.squeeze(times, 1)


class IndexPoints(tf.Module):
    """Times in the user's order. Each is one step of the filter, which takes them sorted.

    Constants are sorted once, because a sort costs more than a sweep. A variable is read and sorted
    at each use. `stations.StationRows` has the same methods, for index points with places.
    """

    station_count = 1

    def __init__(self, index_points: Any) -> None:
        super().__init__()
        times = as_times(index_points)
        self._live = isinstance(index_points, tf.Variable | tfp.util.DeferredTensor)
        self._source = index_points if self._live else times
        known = None if self._live else tf.get_static_value(times)
        self._known, self._order = known is not None, None
        if known is not None and np.any(np.diff(known) < 0):
            self._order = tf.constant(np.argsort(known, kind="stable"), tf.int32)

    @property
    def values(self) -> tf.Tensor:
        """The times [T] in the user's order, in float64."""
        return as_times(self._source) if self._live else self._source

    def others(self, index_points: Any) -> tf.Tensor:
        """Check other times, at which to predict, and return them as [N] in float64."""
        return as_times(index_points)

    def _sorting(self) -> tf.Tensor | None:
        """Return the permutation that sorts the times, or None if they are known to be sorted."""
        return self._order if self._known else tf.argsort(self.values)

    def times(self) -> tf.Tensor:
        """Return the sorted times [T] of the steps."""
        order = self._sorting()
        return self.values if order is None else tf.gather(self.values, order)

    def by_step(self, rows: NoisyReadings) -> NoisyReadings:
        """Reorder observations [..., T, P] from the user's order to that of the steps."""
        order, axis = self._sorting(), rows.values.shape.rank - 2
        return (
            rows if order is None else map_tensors(lambda x: tf.gather(x, order, axis=axis), rows)
        )

    def by_row(self, steps: tf.Tensor) -> tf.Tensor:
        """Reorder values [T, ...] from the order of the steps to the user's."""
        order = self._sorting()
        return steps if order is None else tf.gather(steps, tf.math.invert_permutation(order))

    def require_steps_in_order(self) -> None:
        """Raise an error unless the user's order is already that of the steps."""
        message = "to_lgssm() needs sorted `index_points`: its steps are in time order."
        if self._order is not None:
            raise ValueError(message)
        tf.debugging.assert_non_negative(self.values[1:] - self.values[:-1], message)
