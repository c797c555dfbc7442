"""Tables in random ordinary forms come back, and any input gives a table or an error of ours."""

import os
import traceback

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pandas as pd
import pytest
from samples import check, rows, source
from test_agency_forms import MARGINS, MONTHS, WIDE, zipped

from tfp_stgp.tables import read_table

TIMES = [
    {"stamp": "%Y-%m-%dT%H:%M"},
    {"Date": "%d/%m/%Y", "Time": "%H.%M.%S"},
    {"date": "%Y%m%d", "time": "%H%M"},
    {"YYYY": "%Y", "MM": "%m", "DD": "%d", "hh": "%H", "mm": "%M"},
    {"year": "%Y", "doy": "%j", "clock": "%H:%M"},
]


@hypothesis.settings(max_examples=80, deadline=None, derandomize=True)
@hypothesis.given(
    st.integers(0, 2**32),
    st.sampled_from(TIMES),
    st.sampled_from([",.", ";,", "\t.", "|.", " .", " ,"]),
    st.sampled_from(["", "Daily report\n\n", "# made in 2020, by us\n#\n"]),
    st.sampled_from(["", "End\n", "\n\n", "Source: the office\n"]),
    st.sampled_from(["NA", "---", "-999"]),
    st.tuples(*[st.booleans()] * 4),
)
def test_a_written_table_comes_back(seed, parts, marks, above, below, absent, choices):
    random, (units, flags, packed, crlf) = np.random.default_rng(seed), choices
    minutes = np.sort(random.integers(0, 4 * 10**7, random.integers(3, 30)))
    times = pd.Timestamp("1950") + pd.to_timedelta(minutes, "min")
    values = np.where(random.random(len(times)) < 0.2, np.nan, random.normal(0, 9, len(times)))
    cells = [f"{x:.2f}".replace(".", marks[1]) + "*" * (flags and x > 3) for x in values]
    cells = np.where(np.isnan(values), absent, cells)
    lines = [[*parts, "level"], *[["UTC"] * len(parts) + ["m/s"]] * units]
    lines += [[*map(t.strftime, parts.values()), x] for t, x in zip(times, cells, strict=True)]
    text = above + "".join(marks[0].join(x) + "\n" for x in lines) + below
    text = text.replace("\n", "\r\n") if crlf else text
    options = {"missing": -999, "date_order": "dmy", "allow": "row of units|footnote"}
    found = rows(zipped({"a.txt": text}) if packed else text, list(parts), "level", **options)
    check(found, times, values.round(2))


PIECES = [*',;\t |"#\n\n\r:-.*%0019e', "\x00", "é", "NA", "End", "1e999", "24:00", "Jan", "9" * 25]
SEEDS = [
    *((x, {"time": ["YYYY", "MM", "DD"], "target": "v"}) for x in MARGINS.values()),
    (MONTHS, {"time": "Year", "target": "value", "wide": "Jan:Feb", "where": {"KIND": "T"}}),
    (WIDE, {"time": "date", "target": "value", "wide": "2:4"}),
    ("d;t;v\n13/03/20;17.00.00;2,6\n14/03/20;1:00 PM;1\n", {"time": [1, 2], "target": 3}),
    ("y d t v\n2020 5 0130 1\n2020 45 2400 2\n", {"time": [1, 2, 3], "target": 4}),
    ("", {"time": 1, "target": 2}),
]


@pytest.mark.filterwarnings("ignore::tfp_stgp.files.reading.options.TableWarning")
@pytest.mark.parametrize("index", range(len(SEEDS)))
def test_any_input_gives_a_table_or_our_error(index):
    (seed, roles), random, tables = SEEDS[index], np.random.default_rng(index), 0
    for _ in range(int(os.environ.get("TFP_STGP_FUZZ", 40))):
        text = seed
        for _ in range(random.integers(1, 8)):
            at, cut = random.integers(len(text) + 1), random.choice([0, 0, 1, 3, 30])
            text = text[:at] + PIECES[random.integers(len(PIECES))] + text[at + cut :]
        data = text.encode()
        if random.random() < 0.1:
            data = bytearray(zipped({"a": data}))
            data[random.integers(len(data))] = random.integers(256)
        for read in (lambda x: rows(x, allow=".", **roles), read_table):
            try:
                tables += isinstance(read(source(bytes(data))), pd.DataFrame)
            except Exception as error:
                last = traceback.extract_tb(error.__traceback__)[-1]
                ours = "tfp_stgp" in last.filename and last.line.startswith("raise")
                assert type(error) is ValueError and ours, repr(text)
    assert tables
