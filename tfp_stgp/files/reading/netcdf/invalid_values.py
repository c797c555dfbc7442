"""Finding the cells of a NetCDF variable that hold no value, by the rules that xarray skips.

Those are the default fill values, the valid range, and unsigned integers in classic files.
"""

from typing import Any

import numpy as np

from ..options import warn
from .variables import Provenance

# What a cell holds if it was never written, unless its variable says otherwise.
_FLOAT_FILL = 9.969209968386869e36
_INTEGER_FILLS = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}
_INTEGER_FILLS |= {"i8": 2 - 2**63, "u8": 2**64 - 2}
_LIMITS = ("valid_range", "valid_min", "valid_max")
_FILLS = ("_FillValue", "missing_value")
_PACKING = ("scale_factor", "add_offset", "_Unsigned")


def _limits(variable: Any) -> list[np.ndarray]:
    """Return the least and the greatest valid value, each in the type that it was given."""
    low, high = np.resize(variable.attrs.get("valid_range", [-np.inf, np.inf]), 2)
    limits = variable.attrs.get("valid_min", low), variable.attrs.get("valid_max", high)
    found = [np.ravel(x)[:1] for x in limits]
    is_numeric = all(x.size and x.dtype.kind in "iuf" for x in found)
    return found if is_numeric else [np.array([-np.inf]), np.array([np.inf])]


def with_true_sign(raw: Any) -> Any:
    """Return a variable whose integers, and the codes among them, have the sign that is meant.

    Classic files have no unsigned types. They say `_Unsigned` or, of bytes, give a valid range
    that passes 127 (CF 2.2).
    """
    if raw.dtype.kind not in "iu":
        return raw
    low, high = _limits(raw)
    by_range = raw.dtype == "i1" and low >= 0 and high.dtype.kind in "iu" and 127 < high < 256
    said = str(raw.attrs.get("_Unsigned", "true" if by_range else "")).lower()
    if said not in ("true", "false"):
        return raw
    meant = np.dtype(f"{'u' if said == 'true' else 'i'}{raw.dtype.itemsize}")
    signed = raw.copy(data=raw.values.astype(meant))
    signed.attrs.pop("_Unsigned", None)
    for name in {*_LIMITS, *_FILLS} & signed.attrs.keys():
        codes = np.asarray(signed.attrs[name])
        if codes.dtype.kind in "iu" and np.all(codes.astype(raw.dtype) == codes):
            signed.attrs[name] = codes.astype(meant)[()]
    return signed


def _never_written(raw: Any) -> np.ndarray:
    """Return which cells hold the NetCDF library's default fill value."""
    if raw.dtype.kind == "f":
        return np.asarray(np.isclose(raw.values, _FLOAT_FILL, rtol=1e-6))
    fill = _INTEGER_FILLS.get(raw.dtype.str[1:])
    if fill is None or {*_FILLS, "_Unsigned"} & {*raw.attrs, *raw.encoding}:
        return np.zeros(raw.shape, bool)
    return np.asarray(raw.values == raw.dtype.type(fill))


def _out_of_range(variable: Any, stored: np.ndarray, unpacked: np.ndarray) -> np.ndarray:
    """Return which values lie outside the valid range, which is of the stored ones (CF 2.5.1)."""
    limits = _limits(variable)
    # Some archives pack into integers and give real limits, which are then in unpacked units.
    is_unpacked = stored.dtype.kind in "iu" and all(x.dtype.kind == "f" for x in limits)
    values = unpacked if is_unpacked else stored
    low, high = (x.astype(values.dtype)[0] if values.dtype.kind == "f" else x[0] for x in limits)
    return np.asarray((values < low) | (values > high))


def invalid(raw: Any, unpacked: np.ndarray, origin: Provenance) -> np.ndarray:
    """Return which cells were never written, or were stored outside their valid range.

    Arithmetic in xarray keeps a range that is no longer true, so it is not applied to values in
    memory unless they are still packed.
    """
    absent = _never_written(raw)
    if origin.is_file or (raw.dtype.kind in "iu" and raw.attrs.keys() & _PACKING):
        signed = with_true_sign(raw)
        return np.asarray(absent | _out_of_range(signed, signed.values, unpacked))
    return absent


def warn_of_unused_range(raw: Any, values: np.ndarray, key: Any, origin: Provenance) -> None:
    """Warn if xarray read values from a file, and kept some that the file calls invalid."""
    if origin.is_file or "source" not in raw.encoding or not raw.attrs.keys() & _LIMITS:
        return
    stored, packing = values, raw.encoding
    if packing.keys() & _PACKING:
        stored = (values - packing.get("add_offset", 0)) / packing.get("scale_factor", 1)
        if np.dtype(packing.get("dtype", float)).kind in "iu":
            stored = np.round(np.nan_to_num(stored)).astype(int)
    sign = {x: packing[x] for x in ("_Unsigned",) if x in packing}
    limits = type(raw)((), np.zeros((), packing.get("dtype", raw.dtype)), raw.attrs | sign)
    outside = _out_of_range(with_true_sign(limits), stored, values) & ~np.isnan(values)
    if count := np.count_nonzero(outside):
        warn(
            f"{key!r} lies outside its valid range in {count:,} of its cells. They are used, since "
            "values in memory may have been converted. To leave them out, give the file's path or "
            "mask them. To end this warning, remove the range from the variable's attributes."
        )
