"""A table of many series in pictures, and through the command."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import tfp_stgp as stgp
from tfp_stgp import cli

pytestmark = pytest.mark.slow


def panel() -> pd.DataFrame:
    """Return twelve series. Series i has the level 10 i, and lasts from 0 to 14 + i."""
    parts = [pd.DataFrame({"shop": i, "t": np.arange(15 + i)}) for i in range(12)]
    table = pd.concat(parts, ignore_index=True)
    return table.assign(y=np.random.default_rng(0).normal(10 * table.shop, 1))


@pytest.fixture(scope="module")
def fitted():
    roles = {"time": "t", "target": "y", "series": "shop"}
    return stgp.fit_table(panel(), **roles, method="exact", progress=False)


def shops_in(axes) -> list[int]:
    return [int(ax.get_title("left").removeprefix("shop: ")) for ax in axes]


def test_each_panel_holds_one_series_over_its_own_times(fitted):
    figure = stgp.plotting.overview(fitted, horizon=3)
    assert shops_in(figure.axes) == [11, 10, 8, 7, 5, 4, 3, 1, 0]
    assert "9 of 12 series" in figure.get_suptitle()
    for shop, ax in zip(shops_in(figure.axes), figure.axes, strict=True):
        mean, data = ax.lines
        np.testing.assert_array_equal(data.get_ydata(), panel().query(f"shop == {shop}").y)
        assert mean.get_xdata()[-1] == 17 + shop


def test_series_are_chosen_by_name(fitted):
    assert shops_in(stgp.plotting.series(fitted, [3, "2"], ax=Figure())) == [3, 2]
    assert shops_in(stgp.plotting.series(fitted, ax=Figure().subplots(2))) == [11, 0]
    assert shops_in([stgp.plotting.series(fitted, 4, ax=Figure().subplots())]) == [4]
    assert shops_in([stgp.plotting.series(fitted, ax=Figure().subplots())]) == [11]
    with pytest.raises(ValueError, match="no series 12. Choose among '0', '1'"):
        stgp.plotting.series(fitted, 12, ax=Figure().subplots())


def test_the_command_fits_draws_and_backtests(tmp_path, capsys):
    def run(words: str) -> str:
        assert not cli.main([*words.replace("@", f"{tmp_path}/").split(), "--no-cache"])
        return capsys.readouterr().out

    panel().to_csv(tmp_path / "shops.csv", index=False)
    fit = "fit @shops.csv --time t --target y --series shop --method exact --out @model --quiet"
    forecast = pd.read_csv(io.StringIO(run(f"{fit} --horizon 1 --plot @all.png")))
    assert (forecast.t - forecast.shop).tolist() == [15] * 12
    run("plot @model --kind series --series 3 --series 4 --out @two.png")
    assert (tmp_path / "all.png").exists() and (tmp_path / "two.png").exists()
    scores = pd.read_csv(io.StringIO(run("evaluate @model --horizon 2 --by horizon --no-refit")))
    assert scores[["horizon", "rows"]].to_numpy().tolist() == [[1, 12], [2, 12]]
