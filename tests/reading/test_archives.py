"""A zip's members are found however their paths are spelled."""

import pytest
from samples import check, rows
from test_agency_forms import zipped

TABLE = "t,v\n2020-01-01,1\n"


@pytest.mark.parametrize(
    "path", ["./data.csv", "../data.csv", "/data.csv", "a/./data.csv", ".\\data.csv", ".a/data.csv"]
)
def test_a_members_path(path):
    members = {"./": "", path: TABLE, "./.DS_Store": "x", "__MACOSX\\._data.csv": "x"}
    check(rows(zipped(members), "t", "v"), ["2020"], [1])
    check(rows(zipped(members | {"b.csv": "x"}), "t", "v", sheet=path), ["2020"], [1])


def test_hidden_files_and_notes_give_way_to_a_table():
    members = {"./data.csv": TABLE, "./.git/config": "x", ".\\README": "x", "a\\": ""}
    for sheet in (None, "data.csv"):
        check(rows(zipped(members), "t", "v", sheet=sheet), ["2020"], [1])
    with pytest.raises(ValueError, match="empty zip"):
        rows(zipped({"./": ""}), "t", "v")
