"""Converting between a table's units and the model's."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import tensorflow as tf

from tfp_stgp.files.reading.dates import DAY
from tfp_stgp.files.reading.table import Table

from .observations import Observations
from .schema import Rows, Schema

EARTH_KM = 6371.0088
_NORMAL_MADS = 1.4826  # median absolute deviations to a standard deviation


def _on_sphere(longitude: Any, latitude: Any) -> tf.Tensor:
    """Return unit vectors [N, 3] for longitudes and latitudes in degrees."""
    east, north = (np.pi / 180 * tf.convert_to_tensor(x) for x in (longitude, latitude))
    return tf.stack([tf.cos(north) * tf.cos(east), tf.cos(north) * tf.sin(east), tf.sin(north)], 1)


def _local_axes(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """Return [3, 3], whose columns point up, east and north at the middle of the places."""
    up = _on_sphere(longitude, latitude).numpy().mean(0)
    if np.linalg.norm(up) < 0.5:  # They go round the globe, so north is its axis.
        up[2] = 0
    heading = np.arctan2(up[1], up[0])
    east = np.array([-np.sin(heading), np.cos(heading), 0])
    up = up / np.linalg.norm(up) if np.linalg.norm(up) > 1e-6 else np.cross(east, [0, 0, 1])
    return np.column_stack([up, east, np.cross(up, east)])


@dataclass(frozen=True, eq=False)
class Scaling:
    """The map from a table's inputs and target to a model's X and Y.

    The columns of X are the time, space, the covariates, the codes of groups, of the target and of
    the series, and then any exposure, trials or known noise. A censored model has each row's side
    of its limit just before that last column. The side is 0 in a row to predict.

    Dates become days since the first. Longitude and latitude become three coordinates in
    kilometres, so distances are chords of the globe, and any other columns of space follow them.
    """

    columns: Schema
    offsets: np.ndarray  # [inputs], subtracted from each input
    spreads: np.ndarray  # [inputs], by which each is then divided
    axes: np.ndarray | None = None  # [3, 3] from `_local_axes`, if the places are in degrees
    centre: Any = 0.0  # the target's centre, or an array [T] for several targets
    spread: Any = 1.0
    # If time is the local clock's: [2, changes], when each offset from UTC begins, and that offset.
    clock: np.ndarray | None = None
    # [2, inputs], the range to which each input is clipped. Under a link, a curve that was
    # extrapolated beyond the data would give absurd amounts.
    limits: np.ndarray | None = None
    is_censored: bool = False

    @classmethod
    def of(cls, columns: Schema, rows: Rows, standardise: bool, robust: bool = False) -> "Scaling":
        """Return the scaling for some rows.

        :param standardise: whether to centre and scale the target too.
        :param robust: whether to do that by the median and the median absolute deviation.
        """
        inputs, values, _ = rows
        offsets, spreads, axes = inputs.mean(0), _spread(inputs), None
        offsets[0], spreads[0] = inputs[:, 0].min(), DAY if columns.dated else 1
        spreads[columns.places] = 1
        unscaled = slice(columns.places.stop + len(columns.covariates), None)
        offsets[unscaled], spreads[unscaled] = 0, 1
        if columns.degrees:
            axes = _local_axes(*(inputs[:, i] for i in columns.plane))
        codes = columns.target_codes(inputs)
        scales = [
            _centre_and_spread(values[codes == code], robust) if standardise else (0.0, 1.0)
            for code in range(len(columns.target_columns))
        ]
        centre, spread = map(np.array, zip(*scales, strict=True)) if columns.targets else scales[0]
        if columns.noise:
            spreads[-1] = spread
        limits = None if standardise else _ranges_of_curves(columns, rows)
        return cls(
            columns,
            offsets,
            spreads,
            axes,
            centre,
            spread,
            limits=limits,
            is_censored=rows.is_censored,
        )

    def target_scale(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the centre and the spread [N] of the target of each row of `Schema.inputs`."""
        codes = self.columns.target_codes(inputs)
        return np.ravel(self.centre)[codes], np.ravel(self.spread)[codes]

    def of_target(self, code: int) -> "Scaling":
        """Return the same scaling, with the centre and the spread of one target as numbers."""
        centre, spread = (float(np.ravel(x)[code]) for x in (self.centre, self.spread))
        return replace(self, centre=centre, spread=spread)

    def with_groups_of(self, table: Table) -> "Scaling":
        """Return the scaling with codes for the table's new groups and series. Old codes stay."""
        return replace(self, columns=self.columns.with_groups_of(table))

    @property
    def space(self) -> list[int]:
        """The columns of X that hold places."""
        return list(range(1, 1 + len(self.columns.space) + bool(self.columns.degrees)))

    @property
    def space_axes(self) -> tuple[tuple[int, ...], ...]:
        """The columns of X for space, grouped by lengthscale. On the globe, up joins east."""
        if self.columns.degrees:
            return ((1, 2), *((column,) for column in self.space[2:]))
        return tuple((column,) for column in self.space)

    @property
    def covariates(self) -> list[int]:
        return [1 + len(self.space) + i for i in range(len(self.columns.covariates))]

    @property
    def groups(self) -> list[int]:
        first = 1 + len(self.space) + len(self.covariates)
        return list(range(first, first + len(self.columns.groups)))

    @property
    def target_column(self) -> int | None:
        """The column of X that holds the target's code, if there are several targets."""
        index = self.columns.target_input
        return None if index is None else index + bool(self.columns.degrees)

    @property
    def series(self) -> int | None:
        """The column of X that holds the series' code, if the table has `series`."""
        index = self.columns.series_input
        return None if index is None else index + bool(self.columns.degrees)

    @property
    def separate_series(self) -> int | None:
        """The column of X that holds the series' code, unless `series` only names stations."""
        return self.series if self.columns.has_separate_series else None

    @property
    def side_column(self) -> int | None:
        """The column of X that holds each row's side of its limit, if the model is censored."""
        index = len(self.offsets) + bool(self.columns.degrees) - bool(self.columns.size)
        return index if self.is_censored else None

    @property
    def _plain(self) -> list[int]:
        """The indices of the inputs that are only shifted and scaled: all but any angles."""
        angles = self.columns.plane if self.columns.degrees else ()
        return [i for i in range(len(self.offsets)) if i not in angles]

    def inputs(self, raw: Any) -> tf.Tensor:
        """Return X [N, D] for the inputs `raw` [N, inputs], which are in the table's units."""
        X, column = self._scaled(raw), self.side_column
        if column is None:
            return X
        return tf.concat([X[:, :column], tf.zeros_like(X[:, :1]), X[:, column:]], 1)

    def _scaled(self, raw: Any) -> tf.Tensor:
        """Return X for the inputs `raw`, without the column of a censored model's sides."""
        raw = tf.convert_to_tensor(raw, tf.float64)
        if self.limits is not None:
            low, high = self.limits
            raw = tf.where(raw < low, low, tf.where(raw > high, high, raw))
        if self.clock is not None:
            changes = tf.searchsorted(self.clock[0, 1:], raw[:, 0], side="right")
            raw = tf.concat(
                [raw[:, :1] + tf.gather(self.clock[1], changes)[:, None], raw[:, 1:]], 1
            )
        X = tf.gather((raw - self.offsets) / self.spreads, self._plain, axis=1)
        if not self.columns.degrees:
            return X
        longitude, latitude = (raw[:, i] for i in self.columns.plane)
        # Otherwise one place, written as -180 and as 180, would be two that nearly coincide.
        longitude = tf.where(tf.abs(latitude) < 90, longitude % 360, 0)
        local = tf.reduce_sum(_on_sphere(longitude, latitude)[:, :, None] * self.axes, 1)
        return tf.concat([X[:, :1], EARTH_KM * (local - np.eye(3)[0]), X[:, 1:]], 1)

    def observations(self, rows: Rows) -> Observations:
        """Return the rows in the model's units."""
        X, columns = self.inputs(rows.inputs).numpy(), self.columns
        centre, spread = self.target_scale(rows.inputs)
        if self.is_censored:
            X[:, self.side_column] = rows.side
        return Observations(
            X,
            target=(rows.values - centre) / spread,
            size=X[:, -1] if columns.exposure or columns.trials else np.ones(len(X)),
            known_noise=X[:, -1] ** 2 if columns.noise else np.zeros(len(X)),
            series=columns.series_codes(rows.inputs),
            side=rows.side,
        )

    def places(self, Z: np.ndarray) -> np.ndarray:
        """Return the table's coordinates [M, space] of pseudo-points Z, which lack a time."""
        raw, degrees = np.zeros([len(Z), len(self.offsets)]), self.columns.degrees
        if self.side_column is not None:
            Z = np.delete(Z, self.side_column - 1, 1)
        raw[:, self._plain[1:]] = Z[:, 3:] if degrees else Z
        raw = raw * self.spreads + self.offsets
        if degrees and self.axes is not None:
            x, y, z = self.axes @ (Z[:, :3] / EARTH_KM + np.eye(3)[0]).T
            angles = np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))
            raw[:, self.columns.plane] = np.degrees(angles).T
        return raw[:, self.columns.places]


def _ranges_of_curves(columns: Schema, rows: Rows) -> np.ndarray | None:
    """Return the range [2, inputs] to which smooth covariates are clipped, if there are any.

    Zeros say only that a curve is low. So where only zeros lie beyond an end of the other rows, the
    range ends at their median.
    """
    limits = np.tile([[-np.inf], [np.inf]], rows.inputs.shape[1])
    for name in columns.smooth:
        column = columns.places.stop + columns.covariates.index(name)
        values = rows.inputs[:, column]
        core = values[rows.values != 0]
        if len(np.unique(core)) < 3:  # too few for a curve
            core = values
        below, above = values[values <= core.min()], values[values >= core.max()]
        limits[:, column] = np.median(below), np.median(above)
    return limits if columns.smooth else None


def _centre_and_spread(values: np.ndarray, robust: bool) -> tuple[float, float]:
    centre, spread = np.median(values) if robust else values.mean(), _spread(values)
    deviations = np.abs(values - centre)
    if robust and deviations.any():  # Most values may be the same.
        spread = _NORMAL_MADS * (np.median(deviations) or np.median(deviations[deviations > 0]))
    return float(centre), float(spread)


def _spread(values: np.ndarray) -> np.ndarray:
    """Return each column's standard deviation or, if it is constant, its magnitude or 1.

    Values that differ only by rounding count as constant.
    """
    size = np.abs(values).max(0)
    return np.where(np.ptp(values, axis=0) > 1e-12 * size, values.std(0), np.where(size, size, 1.0))
