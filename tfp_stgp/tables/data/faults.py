"""Rows that can be read, but that would mislead a fit: copies, stray coordinates, a dead sensor."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from tfp_stgp.files.reading.header import is_coordinate
from tfp_stgp.files.reading.options import option, some, warn
from tfp_stgp.files.reading.repeats import distinguishing_columns
from tfp_stgp.files.reading.table import Table
from tfp_stgp.foundations.wording import counted

from .schema import Rows, Schema

# A point is far if its distance from the median is this many times the 90th percentile's.
_FAR = 15.0
_LEAST_POINTS = 10
_STRAY_SHARE = 0.01  # of the rows. More than this at a far place are a remote station.
_LEAST_ROWS = 5
_CHANCE = 1e-3


def canonical_order(X: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return an order of the rows, by time first, that does not depend on the order given."""
    return np.lexsort([values, *X.T[::-1]])


def copies(rows: Rows) -> np.ndarray:
    """Return a mask of the rows that repeat another exactly, unless chance could explain that.

    Two readings at one time and place show the noise, so copies would show that there is none.
    Rounded readings often agree by chance, and then so do those at neighbouring times.
    """
    order = canonical_order(rows.inputs, rows.values)
    inputs, values, _ = rows.where(order)
    same_inputs, same_value = np.all(inputs[1:] == inputs[:-1], 1), values[1:] == values[:-1]
    same_value &= np.diff(rows.side[order]) == 0
    repeats, result = same_inputs & same_value, np.zeros(len(order), bool)
    if repeats.sum() <= 0.5 * same_inputs.sum() or same_inputs.all():
        return result
    counts = np.unique(values[~np.append(False, repeats)], return_counts=True)[1]
    # The value of a row is matched by the next row's, or else by that of any row at random.
    matches = same_value[~same_inputs].sum(), np.sum(counts * (counts - 1)) / counts.sum()
    chance = (max(matches) + 0.01) / np.sum(~same_inputs)
    if min(2 * chance, 1) ** (repeats.sum() - np.sum(same_inputs & ~same_value)) < _CHANCE:
        result[order[1:]] = repeats
    return result


def far_from_the_rest(points: np.ndarray, axes: Sequence[Sequence[int]], alike: int) -> np.ndarray:
    """Return a mask [points, axes] of the points that lie far outside the bulk on each axis.

    :param axes: the columns of `points` that make up each axis.
    :param alike: how many of the first axes have the same unit, and so share one radius.
    """
    offsets = points - np.median(points, 0)
    distances = np.column_stack([np.linalg.norm(offsets[:, axis], axis=1) for axis in axes])
    radii = np.quantile(distances, 0.9, axis=0, method="lower")
    if alike:
        radii[:alike] = np.linalg.norm(radii[:alike])
    return np.asarray((distances > _FAR * radii) & (radii > 0) & (len(points) >= _LEAST_POINTS))


def _far_in_its_series(values: np.ndarray, series: np.ndarray) -> np.ndarray:
    """Return which values lie far outside the bulk of their own series."""
    if not series.any():
        distinct, index = np.unique(values, return_inverse=True)
        return np.asarray(far_from_the_rest(distinct[:, None], [[0]], 0)[index, 0])
    distances = (values - pd.Series(values).groupby(series).transform("median")).abs()
    groups = distances.groupby(series)
    radii = groups.quantile(0.9, interpolation="lower").where(groups.size() >= _LEAST_POINTS)
    return np.asarray(distances > _FAR * radii.where(radii > 0).reindex(series).to_numpy())


def _off_track(
    times: np.ndarray, places: np.ndarray, degrees: tuple[int, int] | None
) -> np.ndarray:
    """Return a mask [N, axes] of a moving sensor's positions that jump away for one row."""
    order, result = np.argsort(times), np.zeros(places.shape, bool)
    if len(times) < _LEAST_POINTS or not np.diff(times[order]).all():
        return result
    steps = np.diff(places[order], axis=0)
    if degrees:
        steps[:, degrees[0]] = (steps[:, degrees[0]] + 180) % 360 - 180
    speeds = np.abs(steps) / np.diff(times[order])[:, None]
    usual = np.quantile(np.abs(steps), 0.9, axis=0)
    fast = (speeds > _FAR * np.quantile(speeds, 0.9, axis=0)) & (np.abs(steps) > _FAR * usual)
    returns = np.abs(steps[1:] + steps[:-1]) < 0.5 * np.abs(steps[1:])
    result[order[1:-1]] = (fast[1:] | fast[:-1]) & returns & (usual > 0)
    return result


def warn_at(table: Table, name: str, positions: np.ndarray, why: str) -> None:
    """Warn of the cells of a column at these positions in the table, naming the first."""
    if not len(positions):
        return
    chosen = np.zeros(len(table), bool)
    chosen[positions] = True
    table.column(name).warn(chosen, why)


def warn_at_readings(
    table: Table, columns: Schema, rows: Rows, positions: np.ndarray, why: str
) -> None:
    """Warn of some fitted readings, at these positions in the table, in each target's column."""
    codes = columns.target_codes(rows.inputs)
    for code, name in enumerate(columns.target_columns):
        warn_at(table, name, positions[codes == code], why)


def without_copies(
    table: Table, columns: Schema, rows: Rows, positions: np.ndarray
) -> tuple[Rows, np.ndarray]:
    """Return the rows and their positions in the table, with each copied row counted once."""
    copied = copies(rows)
    why = (
        "repeats another row in every column, so it is counted once. If such rows are separate "
        "readings, give a covariate or a `series` that tells them apart."
    )
    warn_at_readings(table, columns, rows.where(copied), positions[copied], why)
    return rows.where(~copied), positions[~copied]


def warn_of_pooled_labels(table: Table, columns: Schema, rows: Rows, positions: np.ndarray) -> None:
    """Warn if rows with the same inputs differ in an unused column, such as a variable's name."""
    if table.has_warned:  # An unused part of the time, or a dimension, has been named already.
        return
    used = [*columns.input_columns, *columns.time_parts, *columns.target_columns, *columns.censored]
    used += [table.geometry]
    others = table.other_columns([x for x in used if x is not None and table.has(x)])
    keys = rows.inputs[:, : len(columns.inputs) - bool(columns.size)]
    if not (found := distinguishing_columns(keys, others, positions)):
        return
    names = [x.name for x in found]
    labels = pd.DataFrame(
        {x.name: x.labels(as_written=True).take(positions).to_pandas() for x in found}
    )
    listing = " and ".join(f"{x!r} ({some(labels[x].dropna().unique(), 9)})" for x in names)
    first = table.options.where | labels.iloc[labels.count(axis=1).argmax()].dropna().to_dict()
    cure = f"To keep them apart, give {option('series', [*columns.series, *names])}."
    if not columns.space and any(is_coordinate(x.name) for x in others):
        cure += " If they are places, give their coordinates as `space`."
    table.warn_once(
        f"Rows of {table.name} share their {'time and place' if columns.space else 'time'}, but "
        f"differ in {listing}, so they are pooled as repeated readings of one quantity. To keep "
        f"one, give {option('where', first)}. {cure}"
    )


def _warn_of_flat_targets(columns: Schema, rows: Rows) -> None:
    """Warn of each target that has very few rows, or the same value in all of them."""
    codes = columns.target_codes(rows.inputs)
    for code, name in enumerate(columns.target_columns):
        values = rows.values[codes == code]
        if len(values) < _LEAST_ROWS:
            subject = f"Column {name!r}" if columns.targets else "The table"
            warn(
                f"{subject} has only {counted(len(values), 'row')} to fit, so the intervals rest "
                "on assumptions more than on data. Give more rows."
            )
        elif not values.any():
            warn(
                f"Column {name!r} has the same value, 0, in every row, so the model predicts "
                "zero or a small rate everywhere, and has learned nothing of how it varies. If "
                "that is a code for no value, declare it as `missing`."
            )
        elif np.ptp(values) == 0:
            warn(
                f"Column {name!r} has the same value, {values[0]:g}, in every row, so the model "
                "predicts it everywhere. If it is a code for no value, declare it as `missing`, "
                "and otherwise check the sensor."
            )


def warn_of_faults(table: Table, columns: Schema, rows: Rows, positions: np.ndarray) -> None:
    """Warn of stray times and places, of a target that never changes, and of very few rows."""
    _warn_of_flat_targets(columns, rows)
    positions, firsts = np.unique(positions, return_index=True)  # Targets share a table's row.
    count, inputs = len(positions), rows.inputs[firsts]
    if columns.degrees:  # Longitudes are measured from their circular mean.
        longitudes = inputs[:, columns.plane[0]]
        middle = np.angle(np.exp(1j * np.radians(longitudes)).sum(), deg=True)
        longitudes[:] = (longitudes - middle + 180) % 360
    time = columns.time_parts[0] if columns.time_parts else columns.time
    named = np.zeros(count, bool)
    for column, name in enumerate([time, *columns.space]):
        stray = _far_in_its_series(inputs[:, column], columns.separate_codes(inputs))
        if stray.sum() <= max(1, _STRAY_SHARE * count):
            why = "lies far from all the other rows. If it is mistyped, correct it."
            warn_at(table, name, positions[stray], why)
            named |= stray
    if columns.space:
        why = "is far off the track that the rows before and after it follow. Check the position."
        off_track = np.zeros([count, len(columns.space)], bool)
        for own in pd.Series(inputs[:, 0]).groupby(columns.series_codes(inputs)).indices.values():
            off_track[own] = _off_track(
                inputs[own, 0], inputs[own, columns.places], columns.degrees
            )
        for name, stray in zip(columns.space, off_track.T, strict=True):
            warn_at(table, name, positions[stray & ~named], why)
