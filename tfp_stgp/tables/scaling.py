"""Between a table's units and the model's."""

from dataclasses import dataclass
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

from ..reading.dates import DAY
from .rows import Columns, Rows

EARTH_KM = 6371.0088


def _on_sphere(longitude: Any, latitude: Any) -> tf.Tensor:
    east, north = (np.pi / 180 * tf.convert_to_tensor(x) for x in (longitude, latitude))
    return tf.stack([tf.cos(north) * tf.cos(east), tf.cos(north) * tf.sin(east), tf.sin(north)], 1)


def _local_axes(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """Columns up, east and north, at the middle of the places."""
    up = _on_sphere(longitude, latitude).numpy().mean(0)
    if np.linalg.norm(up) < 0.5:  # They go round the globe, so north is its axis.
        up[2] = 0
    heading = np.arctan2(up[1], up[0])
    east = np.array([-np.sin(heading), np.cos(heading), 0])
    up = up / np.linalg.norm(up) if np.linalg.norm(up) > 1e-6 else np.cross(east, [0, 0, 1])
    return np.column_stack([up, east, np.cross(up, east)])


@dataclass(frozen=True, eq=False)
class Scaling:
    """X is time, space, covariates and exposure.

    Dates become days since the first. Longitude and latitude become three coordinates in
    kilometres, so distances are chords of the globe, and any other columns of space follow them.
    """

    columns: Columns
    offsets: np.ndarray
    spreads: np.ndarray
    axes: np.ndarray | None = None
    centre: float = 0.0  # of the target
    spread: float = 1.0

    @classmethod
    def of(cls, columns: Columns, rows: Rows, standardise: bool) -> "Scaling":
        inputs, values = rows
        offsets, spreads, axes = inputs.mean(0), _spread(inputs), None
        offsets[0], spreads[0] = inputs[:, 0].min(), DAY if columns.dated else 1
        spreads[columns.places] = 1
        if columns.exposure:
            offsets[-1], spreads[-1] = 0, 1
        if columns.degrees:
            axes = _local_axes(*(inputs[:, 1 + i] for i in columns.degrees))
        target = (float(values.mean()), float(_spread(values))) if standardise else ()
        return cls(columns, offsets, spreads, axes, *target)

    @property
    def space(self) -> list[int]:
        """The columns of X that hold places."""
        return list(range(1, 1 + len(self.columns.space) + bool(self.columns.degrees)))

    @property
    def covariates(self) -> list[int]:
        return [1 + len(self.space) + i for i in range(len(self.columns.covariates))]

    @property
    def _plain(self) -> list[int]:
        """The inputs that are only shifted and scaled."""
        return [i for i in range(len(self.offsets)) if i - 1 not in (self.columns.degrees or ())]

    def inputs(self, raw: Any) -> tf.Tensor:
        """X, from the columns of `Columns.inputs`."""
        raw = tf.convert_to_tensor(raw, tf.float64)
        X = tf.gather((raw - self.offsets) / self.spreads, self._plain, axis=1)
        if not self.columns.degrees:
            return X
        longitude, latitude = (raw[:, 1 + i] for i in self.columns.degrees)
        # Or one place, written as -180 and 180, would be two that nearly coincide.
        longitude = tf.where(tf.abs(latitude) < 90, longitude % 360, 0)
        local = tf.reduce_sum(_on_sphere(longitude, latitude)[:, :, None] * self.axes, 1)
        return tf.concat([X[:, :1], EARTH_KM * (local - np.eye(3)[0]), X[:, 1:]], 1)

    def data(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        return self.inputs(rows.inputs).numpy(), (rows.values[:, None] - self.centre) / self.spread

    def places(self, Z: np.ndarray) -> np.ndarray:
        """The table's columns of space, from pseudo-points."""
        raw, degrees = np.zeros([len(Z), len(self.offsets)]), self.columns.degrees
        raw[:, self._plain[1:]] = Z[:, 3:] if degrees else Z
        raw = raw * self.spreads + self.offsets
        if degrees and self.axes is not None:
            x, y, z = self.axes @ (Z[:, :3] / EARTH_KM + np.eye(3)[0]).T
            angles = np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))
            raw[:, 1 + np.array(degrees)] = np.degrees(angles).T
        return raw[:, self.columns.places]


def _spread(values: np.ndarray) -> np.ndarray:
    return np.where(np.ptp(values, axis=0) > 0, values.std(0), 1.0)


class Regression(gpflow.functions.MeanFunction):
    """An intercept, plus a weight times each of some columns of X."""

    def __init__(self, intercept: float, weights: np.ndarray, columns: list[int]) -> None:
        super().__init__()
        self.coefficients = gpflow.Parameter(np.append(intercept, weights))
        self.columns = np.array(columns, "int32")

    def __call__(self, X: tf.Tensor) -> tf.Tensor:
        terms = self.coefficients[1:] * tf.gather(X, self.columns, axis=-1)
        return self.coefficients[0] + tf.reduce_sum(terms, -1, keepdims=True)


class Served:
    """A posterior in the table's units, for `stgp.export`."""

    def __init__(self, posterior: Any, scaling: Scaling) -> None:
        self._posterior, self._scaling = posterior, scaling
        self._width, self._columns = len(scaling.offsets), 1

    def _inputs(self, raw: tf.Tensor) -> tf.Tensor:
        raw, degrees = (
            tf.debugging.check_numerics(raw, "X must be finite"),
            self._scaling.columns.degrees,
        )
        if degrees:
            fits = tf.reduce_all(tf.abs(raw[:, 1 + degrees[1]]) <= 90)
            message = f"Column {1 + degrees[1]} of X must be a latitude, from -90 to 90"
            with tf.control_dependencies([tf.Assert(fits, [message])]):
                raw = tf.identity(raw)
        return self._scaling.inputs(raw)

    def _predict_both(self, X: tf.Tensor) -> tuple[tf.Tensor, ...]:
        centre, spread = self._scaling.centre, self._scaling.spread
        f_mean, f_variance, y_mean, y_variance = self._posterior._predict_both(self._inputs(X))
        return (
            *(centre + spread * f_mean, spread**2 * f_variance),
            *(centre + spread * y_mean, spread**2 * y_variance),
        )

    def predict_log_density(self, data: tuple[tf.Tensor, tf.Tensor]) -> tf.Tensor:
        (X, Y), centre, spread = data, self._scaling.centre, self._scaling.spread
        found = self._posterior.predict_log_density((self._inputs(X), (Y - centre) / spread))
        return found - np.log(spread) * tf.cast(~tf.math.is_nan(Y[:, 0]), found.dtype)
