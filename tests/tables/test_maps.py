"""From NetCDF or an agency's form to a saved model, and on to maps that xarray reads."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tfp_stgp as stgp
from tfp_stgp import cli

pytestmark = pytest.mark.slow


def test_maps_keep_their_coordinates_and_units(tmp_path):
    axes = {"time": pd.date_range("2020", periods=6), "lat": [50.0, 51.0], "lon": [4.0, 6.0]}
    values = np.random.default_rng(0).normal(280, 1, (6, 2, 2))
    field = xr.DataArray(values, axes, name="t2m", attrs={"units": "K"})
    fitted = stgp.fit_table(field, max_steps=0, progress=False)
    maps = fitted.to_xarray(["2020-01-07", "2020-01-08"], resolution=3)
    expected = fitted.predict(maps["mean"].rename("earlier"))
    np.testing.assert_allclose(expected["earlier"], expected["mean"], rtol=1e-9)
    assert maps["std"].dims == ("time", "lat", "lon")
    assert [maps[x].units for x in ("mean", "lon")] == ["K", "degrees_east"]

    stgp.save(fitted, model := tmp_path / "model")
    for command, times in (("forecast", [0, 1]), ("plot", [1])):
        words = f"{command} {model} --horizon 2d --resolution 3 --out {tmp_path / 'maps.nc'}"
        assert cli.main(words.split()) == 0
        xr.testing.assert_allclose(
            found := xr.load_dataset(tmp_path / "maps.nc"), maps.isel(time=times)
        )
        assert found["upper"].units == "K"


def test_a_saved_model_remembers_its_tables_form(tmp_path, monkeypatch, capsys):
    def run(command):
        assert cli.main(command.split()) == 0
        return capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    lines = (f"2020,1,{day},{day % 3},{day % 4},{day},{day % 2}\n" for day in range(1, 7))
    (tmp_path / "a.csv").write_text("yr,mo,dy,007,B,C,D\n" + "".join(lines))
    (tmp_path / "s.csv").write_text("station,lon,lat\n007,4,50\nB,6,50\nC,4,51\nD,6,51\n")
    run(
        "fit a.csv --time yr,mo,dy --target value --wide 007:D --stations s.csv --space lon,lat "
        "--max-steps 0 --quiet --out model"
    )
    found = pd.read_csv(io.StringIO(run("predict model a.csv")))
    assert found["station"].tolist() == ["007", "B", "C", "D"] * 6
    np.testing.assert_allclose(found["mean"], (x := stgp.load("model")).predict(x.data)["mean"])
    run("forecast model --horizon 1d --out next.csv")
    run("predict model next.csv --out next.nc")
    np.testing.assert_allclose(xr.load_dataset("next.nc")["mean"], pd.read_csv("next.csv")["mean"])
