"""`TableRegressor` answers as `fit_table` does, and behaves as scikit-learn expects."""

import importlib
import inspect
import pickle
import subprocess
import sys

import gpflow
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.base import clone, is_regressor
from sklearn.compose import ColumnTransformer
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks
from support import assert_close

from tfp_stgp.files.reading.options import Options, TableWarning
from tfp_stgp.tables import TableRegressor, fit_table, regressor

RANDOM = np.random.default_rng(0)
X = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=40), "rain": RANDOM.normal(size=40)})
Y = pd.Series(np.sin(X.index / 5) + 2 * X.rain + RANDOM.normal(0, 0.1, 40), name="level")
ROLES = {"time": "day", "covariates": ["rain"]}
FOLDS = KFold(2, shuffle=True, random_state=0)


@pytest.fixture(scope="module")
def fitted():
    return TableRegressor(**ROLES).fit(X, Y)


def test_its_parameters_are_the_options_of_fit_table():
    parameters = inspect.signature(fit_table).parameters.values()
    expected = {x.name: x.default for x in parameters if x.kind == x.KEYWORD_ONLY}
    # X is no file, and its rows must stay paired with those of y.
    reading = set(Options.names()) - {"separator", "encoding", "sheet", "wide", "where"}
    assert reading == set(regressor._READING_OPTIONS)
    expected |= {x: getattr(Options, x) for x in reading} | {"progress": False}
    assert TableRegressor().get_params() == expected


@given(st.dictionaries(st.sampled_from(sorted(TableRegressor().get_params())), st.integers()))
def test_a_clone_keeps_every_parameter(options):
    twin = clone(TableRegressor(**options))
    assert is_regressor(twin) and twin.get_params() == TableRegressor().get_params() | options


@pytest.mark.slow
def test_it_answers_as_fit_table_does_and_pickles(fitted):
    direct = fit_table(X.assign(level=Y), target="level", progress=False, **ROLES)
    new = X[::-3].assign(rain=0.5)
    expected = direct.predict(new)
    for each in (fitted, pickle.loads(pickle.dumps(fitted))):
        assert_close(each.predict(new, return_std=True), [expected["mean"], expected["std"]])
    assert list(X.columns) == list(fitted.feature_names_in_) == ["day", "rain"]
    with pytest.raises(ValueError, match="feature names should match"):
        fitted.predict(X[["day"]])
    with pytest.warns(TableWarning, match="has no prediction"):
        found = fitted.predict(X[:2].assign(rain=[np.nan, 1]))
    assert np.isnan(found).tolist() == [True, False]


@pytest.mark.thorough
def test_other_forms_of_the_same_rows_give_the_same_answer(fitted):
    expected, text = fitted.predict(X), X.assign(day=X.day.dt.strftime("%d|%m|%Y"))
    for options, inputs, y in (
        ({}, X.to_numpy(), Y.tolist()),
        ({"time": 2, "covariates": 1}, X[["rain", "day"]].to_numpy(), Y),
        (ROLES, X.set_index("day"), Y),
        (ROLES, X, Y.rename("Rain").set_axis(Y.index[::-1])),
        (ROLES | {"time_format": "%d|%m|%Y"}, text, Y),
    ):
        assert_close(TableRegressor(**options).fit(inputs, y).predict(inputs), expected)


@pytest.mark.thorough
def test_several_targets_come_back_in_their_columns():
    both, inputs = pd.DataFrame({"b": Y, "a": 100 - Y}), X.assign(target="a")
    both["a"] += np.random.default_rng(1).normal(0, 0.1, 40)
    fitted = TableRegressor(**ROLES).fit(inputs, both)
    with pytest.warns(TableWarning, match="'target' is renamed"):
        mean, std = fitted.predict(inputs, return_std=True)
    assert mean.shape == std.shape == (40, 2)
    assert np.abs(mean - both.to_numpy()).max() < 0.5


@pytest.mark.thorough
def test_the_users_kernel_is_not_trained():
    kernel = gpflow.kernels.Matern32(active_dims=[0])
    TableRegressor(**ROLES, kernel=kernel, max_steps=3).fit(X, Y)
    assert_close([kernel.lengthscales.numpy(), kernel.variance.numpy()], [1, 1])


@pytest.mark.thorough
def test_a_search_over_a_pipeline_finds_the_covariate():
    scale = ColumnTransformer(
        [("scale", StandardScaler(), ["rain"])],
        remainder="passthrough",
        verbose_feature_names_out=False,
    )
    pipeline = make_pipeline(scale.set_output(transform="pandas"), TableRegressor(time="day"))
    grid = {"tableregressor__covariates": [(), ("rain",)]}
    search = GridSearchCV(pipeline, grid, cv=FOLDS, error_score="raise").fit(X, Y)
    assert search.best_index_ == 1 and search.best_score_ > 0.95
    assert search.best_estimator_.predict(X, return_std=True)[1].shape == (40,)


@pytest.mark.thorough
def test_two_processes_score_as_one_does():
    two, one = (cross_val_score(TableRegressor(**ROLES), X, Y, cv=FOLDS, n_jobs=n) for n in (2, 1))
    assert_close(two, one, 1e-6)
    assert min(two) > 0.95


def test_mistakes_are_named_and_leave_it_unfitted():
    for options, inputs, y, message in (
        ({}, X, Y, "`time` must name one column"),
        ({"time": 0}, X.to_numpy(), Y, "by position and name, are: 1 'x1'"),
        (ROLES, X, Y[:5], "inconsistent numbers of samples"),
        (ROLES, X, None, "requires y"),
        (ROLES | {"target": ["a", "b"]}, X, Y, "y has 1 column"),
    ):
        unfitted = TableRegressor(**options)
        unfitted.model_ = "of an earlier fit"
        with pytest.raises(ValueError, match=message):
            unfitted.fit(inputs, y)
        with pytest.raises(NotFittedError):
            unfitted.predict(inputs)


def test_without_the_extra_the_error_names_it(monkeypatch):
    for name in [x for x in sys.modules if x.split(".")[0] == "sklearn"]:
        monkeypatch.setitem(sys.modules, name, None)
    module = importlib.util.module_from_spec(regressor.__spec__)
    regressor.__spec__.loader.exec_module(module)
    with pytest.raises(ImportError, match=r"tfp-stgp\[sklearn\]"):
        module.TableRegressor(time="day")


@pytest.mark.thorough
def test_the_package_does_not_import_scikit_learn():
    program = "import sys, tfp_stgp.tables; sys.exit('sklearn' in sys.modules)"
    assert subprocess.call([sys.executable, "-c", program]) == 0


# None of them is excused. scikit-learn itself leaves out those that do not apply:
# - the checks of sample weights, because `fit` takes none;
# - the check that NaN is refused, because such a row is left out, as in `fit_table`;
# - the check of the array API, which it skips unless SciPy is set up for that.
@pytest.mark.thorough
@estimator_checks.parametrize_with_checks([TableRegressor()])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


@pytest.mark.thorough
def test_scikit_learns_check_of_column_names():
    check = estimator_checks.check_dataframe_column_names_consistency
    check("TableRegressor", TableRegressor(time=1))
