"""Loading one variable as numbers, dates, durations or text."""

from typing import Any

import numpy as np
import pandas as pd

from .. import files
from .calendars import real_dates
from .invalid_values import invalid, warn_of_unused_range, with_true_sign
from .times import counted_dates, counts_time
from .variables import Provenance, bounded_by, dims_of, reporting_damage


def _unpacked(raw: Any, joins_characters: bool) -> Any:
    """Return a variable with its fill values, scale and offset applied. Dates stay counts."""
    import xarray

    is_duration = str(raw.attrs.get("dtype")).startswith("timedelta")
    found = xarray.decode_cf(
        xarray.Dataset({"variable": with_true_sign(raw)}),
        concat_characters=joins_characters,
        decode_coords=False,
        decode_times=is_duration,
        decode_timedelta=is_duration,
    )
    return found["variable"].variable.load()


def _text(cells: np.ndarray) -> np.ndarray:
    """Return bytes as text, without the padding. A cell that holds the fill value is None."""
    codes, distinct = pd.factorize(cells.astype(object).ravel())
    words = [x.decode("utf-8", "replace").partition("\0")[0].strip() for x in distinct]
    return np.array([*words, None], object)[codes].reshape(cells.shape)


def decoded(dataset: Any, key: Any, origin: Provenance) -> Any:
    """Return a variable in memory, with its fill values, packing and units of time undone."""
    import xarray

    raw = dataset[key].variable
    if not isinstance(raw.dtype, np.dtype):  # One of pandas's, such as dates with a zone.
        return xarray.Variable(raw.dims, np.asarray(raw.to_index().astype(object)), fastpath=True)
    files.require_small(origin.name, raw.size * raw.dtype.itemsize, raw.size)
    with reporting_damage(origin.name):
        raw = raw.to_base_variable().compute()
        variable = _unpacked(raw, joins_characters=dims_of(dataset, key) != raw.dims)
        values = variable.values
        if values.dtype.kind in "iuf" and (absent := invalid(raw, values, origin)).any():
            values = np.where(absent, np.nan, values)
    if values.dtype.kind in "iuf":
        warn_of_unused_range(raw, values, key, origin)
        # The edges of cells have the units and the calendar of their coordinate.
        parent = dataset.variables.get(bounded_by(dataset).get(key))
        described = raw if parent is None or "units" in raw.attrs else parent
        if counts_time(described):
            values = counted_dates(values, described, key, origin)
    elif values.dtype.kind in "SO":
        first = next((x for x in values.flat if not pd.isna(x)), None)
        if hasattr(first, "calendar"):
            values = real_dates(values, f"{origin.name}: {key!r}")
        elif isinstance(first, bytes):
            values = _text(values)
    return xarray.Variable(variable.dims, values)
