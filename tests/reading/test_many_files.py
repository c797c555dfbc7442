"""Many files as one table, columnar sources, and GeoJSON. pandas is the reference."""

import gzip
import io
import json
import sys
import tarfile
import warnings
from pathlib import Path

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet
import pytest
import xarray
from samples import opened, rows, source
from support import shared_file
from test_agency_forms import zipped

from tfp_stgp.cli.arguments import parser
from tfp_stgp.files.reading import delimited, files
from tfp_stgp.files.reading.options import Options, TableWarning
from tfp_stgp.files.reading.splitting import split_text
from tfp_stgp.tables import read_table

pytestmark = pytest.mark.filterwarnings("error::tfp_stgp.files.reading.options.TableWarning")

A, B = "t,v\n2020-01-01,1.5\n2020-01-02,2\n", "t,v\n2020-01-03,3\n"
FRAME = pd.DataFrame(
    {
        "t": pd.date_range("2020", periods=6).as_unit("us"),
        "site": list("aaabbb"),
        "v": [1.5, 2, np.nan, 4, 5, 6],
        "spare": np.arange(6) / 7,
    }
)


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def folder(held):
    for name, content in held.items():
        (path := Path("d", name)).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    return "d"


def test_every_way_to_name_the_files_gives_one_table():
    held = {"a.csv": A, "b.csv.gz": gzip.compress(B.encode())}
    clutter = {"README.txt": "x", "Metadata_a.csv": "k,w\n1,2\n", "__MACOSX/._a.csv": "x"}
    folder(held | clutter | {".git/config": "x", "plot.png": b"\x89PNG\x00"})
    with tarfile.open("d.tgz", "w:gz") as archive:
        archive.add("d")
    paths = ["d/a.csv", Path("d/b.csv.gz"), "./d/a.csv"]
    archives = "d.tgz", source(zipped(held | clutter)), source(zipped({"in.zip": zipped(held)}))
    for given in ("d", Path("d"), "d/[ab].*", "**/?.csv*", paths, Path("d").glob("?.*"), *archives):
        found = read_table(given, time="t")
        assert found.columns.tolist() == ["t", "v", "file"]
        assert found["v"].tolist() == [1.5, 2, 3]
        assert found["file"].tolist() == ["a.csv", "a.csv", "b.csv.gz"]
    assert len(read_table("d", where={"file": "a.csv"})) == 2
    assert len(read_table("d.tgz", sheet="*.gz")) == 1
    with pytest.raises(FileNotFoundError, match="No file matches d/.*tsv"):
        read_table("d/*.tsv")


def test_a_model_of_files_takes_one_later_file():
    _, columns = opened(Path(folder({"a.csv": A, "b.csv": B})), "t", "v", series="file")
    assert columns.open("d/b.csv", target=True).shown("file").tolist() == ["b.csv"]
    assert "file" not in read_table("d/b.csv")


def test_files_are_matched_by_name_and_their_differences_are_named():
    held = {"a.csv": A, "b.csv": "Title\n\nV;T;w\n3,25;2020-01-03;7\n", "c.csv": "t\tv\n"}
    with pytest.warns(TableWarning, match="differ between files: 'w' only in 'b.csv'"):
        found = read_table(folder(held), time="t", numbers=["v"])
    assert found["v"].tolist() == [1.5, 2, 3.25] and found["t"].dt.day.tolist() == [1, 2, 3]
    np.testing.assert_array_equal(found["w"], [np.nan, np.nan, 7])


def test_empty_files_and_other_tables_are_left_out_with_a_warning():
    other = {"sites.csv": "id,lon,lat\n1,2,3\n", "notes.txt": 'Some "prose\n1,2\n1,2,3,4\n'}
    with pytest.warns(TableWarning) as said:
        found = read_table(folder({"a.csv": A, "b.csv": B, "c.csv": "", **other}), numbers="v")
    assert len(found) == 3 and len(said) == 2
    assert "empty, and are left out: 'd/c.csv'" in str(said[0].message)
    assert "'d/notes.txt', 'd/sites.csv'" in str(said[1].message)


def test_one_file_settles_the_order_of_anothers_dates():
    held = {"a.csv": "t,v\n01/02/2020,1\n", "b.csv": "From\nhere\nt,v\n13/02/2020,2\n"}
    assert read_table(folder(held), time="t")["t"].dt.month.tolist() == [2, 2]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("One\ntwo\n" + B + "2020-01-04,x1\n2020-01-05,1\n", "b.csv, line 5, column 'v'"),
        (B + "2020-01-04,1,2\n", "b.csv, line 3 has 3 cells"),
        ("t;v\n2020-01-04;1,234\n", "b.csv, line 2.*decimal"),
        (gzip.compress(B.encode())[:-9], "b.csv is a truncated"),
    ],
    ids=range(4),
)
def test_an_error_names_the_file_and_its_line(content, message):
    with pytest.raises(ValueError, match=message):
        read_table(folder({"a.csv": A, "b.csv": content}), time="t", numbers="v")


@pytest.mark.parametrize("limit", ["MOST_BYTES", "MOST_CELLS", "MOST_FILES"])
def test_limits_hold_across_the_files(limit, monkeypatch):
    text = "t,v\n" + "1,2\n" * 500
    monkeypatch.setattr(
        files, limit, {"MOST_BYTES": 5000, "MOST_CELLS": 2500, "MOST_FILES": 2}[limit]
    )
    held = {f"{i}.csv": gzip.compress(text.encode()) for i in range(3)}
    folder(held)
    assert len(read_table(["d/0.csv", "d/1.csv"])) == 1000
    for given in ("d", "d/*", source(zipped(held)), source(zipped(dict.fromkeys(held, text)))):
        with pytest.raises(ValueError, match="past the limit"):
            read_table(given)


def test_stations_in_netcdf_files_become_places():
    for lon in (1.0, 2.0):
        values = {"v": ("time", [lon, 5.0], {"units": "K"})}
        dataset = xarray.Dataset(values, {"time": FRAME["t"][:2].values, "lon": lon, "lat": 50.0})
        dataset.to_netcdf(f"{lon}.nc")
    assert rows(Path("*.nc"))[["lon", "v"]].values.tolist() == [[1, 1], [1, 5], [2, 2], [2, 5]]
    dataset["v"].attrs["units"] = "degC"
    dataset.to_netcdf("3.nc")
    with pytest.raises(ValueError, match="differ in the units of 'v'"):
        read_table("*.nc")


def test_the_command_takes_several_paths():
    def parsed(words):
        return parser().parse_args(words.split()).file

    assert parsed("fit a b --target v --out m") == parsed("evaluate m a b") == ["a", "b"]
    assert parsed("predict m a") == "a" and parsed("evaluate m --holdout rows") is None


CELLS = [
    "1",
    " 2.5",
    "",
    "x",
    '"a,b"',
    '"a""b"',
    '"',
    ' "q"',
    '"q" ',
    "#",
    "t",
    "é ",
    '"1"2',
    "End",
]
LINES = st.lists(st.sampled_from(CELLS), max_size=3).map(",".join) | st.sampled_from(["3,4", "t,v"])


@hypothesis.settings(max_examples=100, deadline=None, derandomize=True, database=None)
@hypothesis.given(st.lists(LINES, max_size=2), st.integers(0, 3), st.sampled_from(["", "Title\n"]))
def test_a_known_layout_gives_what_the_general_splitter_gives(odd, place, preamble):
    def outcome(split, *arguments):
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            try:
                table = split(*arguments)
            except ValueError as error:
                return str(error)
        return table.names, table.columns, table.lines.tolist(), [str(x.message) for x in said]

    lines = ["5,6"] * 3
    lines[place:place] = odd
    texts = {"a": "t,v\n1,2\n3,4\n", "b": "t,v\n7,8\n", "c": preamble + "\n".join(["t,v", *lines])}
    texts["d"] = "Title\nt,v\n9,10\n\n"
    splitter = delimited.TextSplitter(["v"], Options(), [(x, y.encode()) for x, y in texts.items()])
    for name, text in texts.items():
        expected = outcome(split_text, text, name, ["v"], Options())
        assert outcome(splitter.split, text, name) == expected


def test_only_the_head_of_plain_rows_goes_to_the_general_splitter(monkeypatch):
    def counting(text, *others):
        counts.append(text.count("\n"))
        return split_text(text, *others)

    counts, text = [], "Title\nt,v,\ns,m,\n" + "".join(f"{i}, {i}.5,\n" for i in range(9000))
    monkeypatch.setattr(delimited, "split_text", counting)
    monkeypatch.setattr(delimited, "_LONG_TEXT", 1000)
    with pytest.warns(TableWarning, match="line 3 holds no values"):
        found = read_table(folder({"a.csv": text, "b.csv": "More\n" + text}), numbers="v")
    assert counts == [499] and found["v"].tolist() == [i + 0.5 for i in range(9000)] * 2
    with pytest.raises(ValueError, match="line 8004, column 'v'"), pytest.warns(TableWarning):
        read_table(source(text.replace(" 8000.5", "1x")), numbers="v")


def columnar_sources():
    table = pa.Table.from_pandas(FRAME)
    FRAME.to_parquet("a.parquet")
    FRAME.to_feather("a.feather")
    FRAME.to_parquet("parts", partition_cols=["site"])
    Path("parts/_SUCCESS").touch()
    with pa.ipc.new_stream(stream := io.BytesIO(), table.schema) as writer:
        writer.write(table)
    yield from ("a.parquet", "a.feather", "parts", "parts/*/*.parquet", source(stream.getvalue()))
    yield source(Path("a.feather").read_bytes())
    yield from (table, table.to_batches()[0], table.to_reader(), pyarrow.dataset.dataset(table))
    yield pl.from_arrow(table).with_columns(
        pl.col("t").dt.date(), pl.col("site").cast(pl.Categorical)
    )
    yield pl.scan_parquet("a.parquet")


def test_columnar_sources_give_the_frames_rows():
    for given in columnar_sources():
        found = read_table(given, time="t").astype({"site": str})
        pd.testing.assert_frame_equal(found, FRAME, check_like=True, check_dtype=False)


def test_a_fit_reads_only_what_it_needs_and_the_labels():
    for given in columnar_sources():
        given = Path(given) if isinstance(given, str) else given
        table, columns = opened(given, "t", "v", needed=())
        assert sorted(table.names) == ["site", "t", "v"]
    assert columns.open("a.parquet", target=True).names == ["t", "site", "v"]
    assert columns.open("a.parquet").names == list(FRAME)
    assert opened(Path("a.parquet"), 1, 3, needed=())[1].target == "v"
    with pytest.raises(ValueError, match="no column 'spear'.*Did you mean 'spare'"):
        opened(Path("a.parquet"), "t", "spear", needed=())


def test_partitions_and_columns_that_are_not_needed_do_not_count(monkeypatch):
    FRAME.assign(site=FRAME["site"] + "/1").to_parquet("parts", partition_cols=["site"])
    monkeypatch.setattr(files, "MOST_CELLS", 12)
    with pytest.raises(ValueError, match="past the limit"):
        read_table("parts")
    with pytest.warns(TableWarning, match="only its columns 't', 'v' are read"):
        assert len(read_table("parts", time="t", numbers="v")) == 6
    next(Path("parts").glob("site=a*/*")).write_bytes(b"PAR1 damaged")
    assert read_table("parts", where={"site": "b/1"})["v"].tolist() == [4, 5, 6]


def feed(times):
    features = [
        {
            "type": "Feature",
            "properties": {"mag": i + 0.5, "time": time, "ids": ["a"], "felt": None},
            "geometry": {"type": "Point", "coordinates": [-120 + i, 36, 5.0 * i]},
        }
        for i, time in enumerate(times)
    ]
    return json.dumps({"type": "FeatureCollection", "features": features})


def test_geojson_points_in_milliseconds_need_no_extra(monkeypatch):
    for name in ("geopandas", "shapely", "pyproj"):
        monkeypatch.setitem(sys.modules, name, None)
    times = [1930237945123, -2_000_000_000_000, 5]
    found = rows(feed(times), "time", "mag", covariates="z")
    assert found["time"].tolist() == pd.to_datetime(times, unit="ms", utc=True).tolist()
    assert found[["lon", "lat", "z"]].values.tolist() == [[-120 + i, 36, 5 * i] for i in range(3)]
    assert rows(feed(times), "time", "mag", time_format="number")["time"].tolist() == times
    assert rows(feed([202002271730]), "time", "mag")["time"][0] == pd.Timestamp("2020-02-27 17:30")
    joined = rows(
        Path(folder({"a.json": feed(times[:1]), "b.json": feed(times[1:])})), "time", "mag"
    )
    assert joined["time"].tolist() == found["time"].tolist() and "lon" in joined


def test_the_shared_points_and_files():
    for name, given, time, target, series in (
        ("points", "points.geojson", "time", "mag", ()),
        ("many", "many/*.csv", "date", "temp", "station"),
    ):
        path = shared_file(f"forms/{name}.expected.csv")
        expected = pd.read_csv(path, parse_dates=["time"])
        found = rows(path.parent / given, time, target, series=series)
        found[time] = found[time].dt.tz_localize(None)
        assert found.values.tolist() == expected.values.tolist()
