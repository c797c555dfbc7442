"""Index points with places, laid out as steps in time whose cells run over (station, output)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.conversion import as_array, as_tensor, require_finite
from tfp_stgp.inference.data.timeline import distinct_places
from tfp_stgp.inference.engines.sites import NoisyReadings


class StationRows:
    """Rows [N, D] of a time and a place, and the step and station of each.

    A second row at one time and place goes in a further step at that time. The stations are in the
    order in which they first appear. `times.IndexPoints` has the same methods, for times alone.
    """

    def __init__(self, index_points: Any, space_columns: Sequence[int]) -> None:
        X = _constant(index_points)
        places, place = distinct_places(X, space_columns)
        first_seen = np.argsort(np.unique(place, return_index=True)[1])
        station = np.argsort(first_seen)[place]
        steps, step = np.unique(
            np.column_stack([X[:, 0], _repeats(X[:, 0], station)]), axis=0, return_inverse=True
        )
        self.values, self.places = tf.constant(X), tf.constant(places[first_seen])
        self.station_count = len(places)
        self._times, self._cell_of_row = (
            tf.constant(steps[:, 0]),
            len(places) * step.ravel() + station,
        )
        self._row_of_cell = np.full((len(steps), len(places)), len(X))  # An empty one has no row.
        self._row_of_cell.flat[self._cell_of_row] = np.arange(len(X))

    def others(self, index_points: Any) -> tf.Tensor:
        """Check other rows [N, D], at which to predict, and return them in float64."""
        points, width = as_tensor(index_points, "`index_points`"), self.values.shape[1]
        if points.shape.rank != 2 or points.shape[1] != width:
            raise ValueError(f"`index_points` must have shape [N, {width}], not {points.shape}.")
        return points

    def times(self) -> tf.Tensor:
        """Return the sorted times of the steps."""
        return self._times

    def by_step(self, rows: NoisyReadings) -> NoisyReadings:
        """Lay out observations [..., N, P] as [..., steps, stations × P].

        Noise covariances [..., N, P, P] become one block-diagonal matrix for each step.
        """
        axis, (steps, stations) = rows.values.shape.rank - 2, self._row_of_cell.shape
        outputs = rows.values.shape[-1]

        def in_cells(x: tf.Tensor) -> tf.Tensor:
            nothing = tf.zeros_like(tf.gather(x, [0], axis=axis))
            cells = tf.gather(tf.concat([x, nothing], axis), self._row_of_cell, axis=axis)
            if x.shape.rank > axis + 2:
                cells = cells[..., None, :] * tf.eye(stations, dtype=x.dtype)[:, None, :, None]
            sizes = [steps, *[stations * outputs] * (x.shape.rank - axis - 1)]
            return tf.reshape(cells, [*(size or -1 for size in x.shape[:axis]), *sizes])

        return NoisyReadings(*map(in_cells, rows))

    def by_row(self, steps: tf.Tensor) -> tf.Tensor:
        """Gather values [steps, stations × P, ...] back to the rows, as [N, P, ...]."""
        outputs = steps.shape[1] // self._row_of_cell.shape[1]
        shape = tf.concat([[self._row_of_cell.size, outputs], tf.shape(steps)[2:]], 0)
        return tf.gather(tf.reshape(steps, shape), self._cell_of_row)

    def require_steps_in_order(self) -> None:
        """Raise an error unless the rows fill every step, in the order of its cells."""
        if not np.array_equal(self._row_of_cell.ravel(), np.arange(self._row_of_cell.size)):
            raise ValueError(
                "to_lgssm() needs `index_points` sorted by time, with the same stations in the "
                "same order at each, because each of its steps observes them all."
            )


def _constant(index_points: Any) -> np.ndarray:
    """Return the rows as a finite array, or raise an error if they could change."""
    if isinstance(index_points, tf.Variable) or hasattr(index_points, "pretransformed_input"):
        raise TypeError(
            "`index_points` with places must be constants, because their stations are found once. "
            "Pass their value, as an array."
        )
    known = tf.get_static_value(index_points) if tf.is_tensor(index_points) else None
    X = as_array(index_points if known is None else known, "`index_points` with places")
    if not len(X):
        raise ValueError("`index_points` must have at least one row.")
    require_finite(X, "index_points")
    return X


def _repeats(times: np.ndarray, station: np.ndarray) -> np.ndarray:
    """Return, for each row, how many before it are at the same time and station."""
    order, row = np.lexsort([station, times]), np.arange(len(times))
    same = (np.diff(times[order]) == 0) & (np.diff(station[order]) == 0)
    first = np.maximum.accumulate(np.where(np.append(False, same), 0, row))
    return np.asarray((row - first)[np.argsort(order)])
