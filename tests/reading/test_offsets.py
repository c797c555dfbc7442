"""Times that share an offset come back in it, however the offset is written."""

import io

import pandas as pd
import pytest
from dateutil.tz import tzoffset
from samples import rows

LOCAL = ["2020-01-01 00:00:00+05:30", "2020-02-01 00:00:00+05:30"]
STAMPS = pd.to_datetime(LOCAL)


def text(pattern, header="t"):
    return f"{header},v\n" + "".join(f"{x.strftime(pattern)},1\n" for x in STAMPS)


def frame(times):
    return pd.DataFrame({"t": times, "v": 1})


def parquet():
    frame(STAMPS).to_parquet(file := io.BytesIO())
    return file.getvalue()


FORMS = {
    "typed": (frame(STAMPS), "t", {}),
    "dateutil": (frame(STAMPS.tz_convert(tzoffset(None, 19800))), "t", {}),
    "two libraries": (frame([STAMPS[0], STAMPS[1].tz_convert(tzoffset("IST", 19800))]), "t", {}),
    "typed and text": (frame([STAMPS[0], LOCAL[1]]), "t", {}),
    "text in a frame": (frame(LOCAL), "t", {}),
    "Parquet": (parquet(), "t", {}),
    "ISO": (text("%Y-%m-%dT%H:%M:%S.%f+05:30"), "t", {}),
    "no colon": (text("%Y-%m-%dT%H:%M%z"), "t", {}),
    "spelled": (text("%d %b %Y %H:%M GMT+05:30"), "t", {}),
    "a pattern": (text("%z %Y-%j"), "t", {"time_format": "%z %Y-%j"}),
    "on the clock": (text("%Y-%m-%d,%H:%M+05:30", "date,time"), ["date", "time"], {}),
    "on the date": (text("%Y-%m-%dT00:00+05:30,0", "date,hour"), ["date", "hour"], {}),
    "a column": (text("%Y-%m-%d %H:%M,+05:30", "t,zone"), ["t", "zone"], {}),
}


@pytest.mark.parametrize("form", FORMS)
def test_an_offset_is_kept(form):
    content, time, options = FORMS[form]
    assert list(map(str, rows(content, time, "v", **options).iloc[:, 0])) == LOCAL


@pytest.mark.parametrize("options", [{}, {"time_format": "%Y-%m-%d %H:%M%z"}])
@pytest.mark.parametrize(
    ("second", "expected"),
    [("-0300", "2020-01-01 09:00:00-03:00"), ("-04:00", "2020-01-01 12:00:00+00:00")],
)
def test_only_offsets_that_differ_become_utc(second, expected, options):
    content = f"t,v\n2020-01-01 09:00-03:00,1\n,1\n2020-07-01 09:00{second},1\n"
    assert str(rows(content, "t", "v", **options)["t"][0]) == expected
