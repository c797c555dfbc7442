"""Tables with limits of detection, with exposures of amounts, and with impossible values."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import tfp_stgp as stgp
from tfp_stgp.files.reading.table import Table
from tfp_stgp.tables.data.cells import read_rows
from tfp_stgp.tables.data.roles import identify
from tfp_stgp.tables.families import family_named

pytestmark = pytest.mark.slow

ROLES = {"time": "t", "target": "y", "progress": False}


def rows_of(source, family="gaussian", **roles):
    table = Table.of(source, ["t", "y"])
    columns = identify(table, "t", "y", (), (), None, None, **roles)
    return read_rows(table, columns, family_named(family))


def test_limits_are_read_from_cells_and_from_a_column(tmp_path):
    (path := tmp_path / "a.csv").write_text("y;t\n< 0,5;1\n1,5;2\n≥200;3\n<=2;4\n≤1;5\n", "utf-8")
    values, signs = [0.5, 1.5, 200, 2, 1], ["<", None, ">", "<=", "<"]
    mixed = pd.DataFrame({"t": range(5), "y": ["<0.5", 1.5, ">200", "<2", "<1"]})
    for rows in (
        rows_of(path),
        rows_of(mixed),
        rows_of(mixed.assign(y=values, c=signs), censored="c"),
    ):
        assert (list(rows.values), list(rows.side)) == (values, [-1, 0, 1, -1, -1])


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (["1", "<LOD", "2"], {}, "does not say what its limit is"),
        (["1", "<5", "2"], {"family": "poisson"}, "poisson cannot take"),
        ([1, 2, 3], {"censored": "c"}, "on which side"),
        ([1.5, 0, 2.5], {"family": "poisson"}, "row 0.*tweedie.*row 2"),
        ([1, -1, 2], {"family": "tweedie"}, "row 1.*gaussian"),
        ([1, 0, 2], {"family": "lognormal"}, "row 1.*tweedie"),
        ([1, 0, 7], {"family": "bernoulli"}, "row 2.*negative-binomial"),
    ],
)
def test_an_impossible_reading_is_named_with_a_cure(y, options, message):
    with pytest.raises(ValueError, match=message):
        rows_of(pd.DataFrame({"t": [1, 2, 3], "y": y, "c": [True, False, True]}), **options)


def test_half_the_rows_may_be_below_the_limit(tmp_path):
    t = np.arange(400.0)
    f = np.sin(t / 12)
    y = np.exp(f + np.random.default_rng(0).normal(0, 0.5, 400))
    table = pd.DataFrame({"t": t, "y": np.maximum(y, 1), "c": np.where(y < 1, "<", "")})
    fitted = stgp.fit_table(table, **ROLES, likelihood="lognormal", censored="c")
    assert f"{np.sum(y < 1)} below a limit" in fitted.summary()
    assert fitted.parameters().estimate["noise std"] == pytest.approx(0.5, abs=0.06)
    found = fitted.predict(table[["t"]], quantiles=[0.5])
    assert np.mean(np.log(found["q0.5"]) - f) == pytest.approx(0, abs=0.08)
    assert scipy.stats.kstest(fitted.residuals().z, "norm").pvalue > 0.01

    below = table[y < 1]
    scores, chances = fitted.evaluate(below), 1 - fitted.predict(below, above=1).p_above
    assert scores.nlpd == pytest.approx(-np.log(chances).mean())
    assert scores.mae == pytest.approx((found["mean"][y < 1] - 1).clip(0).mean())
    x = np.linspace(1, 30, 3000)
    logs = np.log(found[y < 1][["q0.5", "upper"]].to_numpy())
    tails = scipy.stats.norm.sf(np.log(x), logs[:, :1], np.diff(logs) / 1.959964)
    assert scores.crps == pytest.approx(np.trapz(tails**2, x).mean(), rel=0.01)
    stgp.save(fitted, tmp_path / "model")
    pd.testing.assert_frame_equal(stgp.load(tmp_path / "model").residuals(), fitted.residuals())


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["lognormal", "gamma", "tweedie"])
def test_an_amount_grows_with_its_exposure(name):
    random = np.random.default_rng(0)
    hours = random.lognormal(0, 1, 200)
    table = pd.DataFrame(
        {"t": np.arange(200), "h": hours, "y": hours * random.gamma(9, 1 / 3, 200)}
    )
    fitted = stgp.fit_table(table, **ROLES, likelihood=name, exposure="h")
    found = fitted.predict({"t": [50] * 3, "h": [0, 1, 10]})
    np.testing.assert_allclose(found["mean"], [0, 3, 30], rtol=0.15)
    np.testing.assert_allclose(found["upper"], [0, 5.25, 52.5], rtol=0.2)
