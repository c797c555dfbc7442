"""The zone in which times come back: the user's own, or UTC if their offsets differ."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

OFFSET = r"^(?:UTC|GMT)?(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?$"
ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "CET": 1, "CEST": 2, "HST": -10, "AKST": -9, "AKDT": -8}
ZONES |= {"PST": -8, "PDT": -7, "MST": -7, "MDT": -6, "CST": -6, "CDT": -5, "EST": -5, "EDT": -4}


def offset_seconds(text: str) -> float:
    """Return how far east of UTC an offset or an abbreviation lies, or NaN if it is neither."""
    if match := re.match(OFFSET, text):
        size = 3600 * int(match["hours"]) + 60 * int(match["minutes"] or 0)
        return -size if match["sign"] == "-" else size
    return 3600 * ZONES.get(text, np.nan)


def shared_zone(offsets: np.ndarray) -> str:
    """Return the offset, such as +05:30, that all but the NaN among these seconds are, or UTC."""
    distinct = pd.unique(offsets[~np.isnan(offsets)])
    if len(distinct) != 1 or distinct[0] % 60 or not 0 < abs(distinct[0]) < 15 * 3600:
        return "UTC"
    hours, minutes = divmod(int(abs(distinct[0])) // 60, 60)
    return f"{'+' if distinct[0] > 0 else '-'}{hours:02}:{minutes:02}"


def zone_of(times: pd.DatetimeIndex) -> str:
    """Return the name of the zone of some times or, if it has none, their offset."""
    name = getattr(times.tz, "key", None) or getattr(times.tz, "zone", None)
    if name:
        return str(name)
    offsets = times.tz_localize(None) - times.tz_convert(None)
    return shared_zone(np.asarray(offsets.total_seconds()))


def iso_zone(cells: pa.Array) -> str:
    """Return the zone of times in ISO's form, each of which ends in Z or in its offset."""
    ends = pc.unique(pc.utf8_slice_codeunits(cells.drop_null(), -len("+00:00")))
    zones = pc.unique(pc.replace_substring_regex(ends, r"^[^-+Z]*", "")).to_pylist()
    return shared_zone(np.array(list(map(offset_seconds, zones)), float))
