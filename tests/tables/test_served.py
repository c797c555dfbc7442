"""The signature `predict` of a table's export, against `TableModel.predict`."""

import functools
import json
import os
import subprocess
import sys

import gpflow
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from tensorflow.core.protobuf.config_pb2 import CallableOptions

import tfp_stgp as stgp
from tfp_stgp.foundations.tracing import without_xla
from tfp_stgp.persistence.input_names import plain_arguments

RESULTS = ["mean", "std", "lower", "upper"]
# Another environment's Python may stand in, to show that TensorFlow is all that is needed.
PYTHON = os.environ.get("TFP_STGP_TEST_TENSORFLOW_PYTHON", sys.executable)
ALONE = """
import json, sys
absent = "tfp_stgp gpflow tensorflow_probability tf_keras pandas scipy pyarrow holidays"
sys.modules.update(dict.fromkeys(absent.split()))
import tensorflow as tf
request = json.loads(sys.argv[2])
with open(f"{sys.argv[1]}/assets.extra/predict.json") as file:
    columns = json.load(file)["columns"]
loaded = tf.saved_model.load(sys.argv[1])
tensors = {x["name"]: tf.constant(request[x["name"]], x["dtype"]) for x in columns}
answer = loaded.signatures["predict"](**tensors)
print(json.dumps({name: value.numpy().tolist() for name, value in answer.items()}))
"""


def make_table(count=120):
    random, day = np.random.default_rng(0), np.arange(count)
    station, shop = day % 4, random.choice(["north", "south", "Köln"], count)
    x, size = random.normal(size=count), random.integers(1, 9, count)
    f = np.sin(day / 9) + 0.4 * x + 0.5 * (shop == "north")
    rate, noise = size * np.exp(f), 0.2 * random.normal(size=count)
    columns = {
        "date": pd.Timestamp("2023-02-01") + pd.to_timedelta(3 * day, "D"),
        "hour": pd.date_range("2023-03-23", periods=count, freq="h", tz="Europe/Berlin"),
        "elapsed": pd.to_timedelta(day, "h"),
        "t": 1.0 * day,
        "lon": 10 + 0.3 * station,
        "lat": 50 + 0.2 * station**2,
        "east": random.uniform(0, 9, count),
        "north": random.uniform(0, 9, count),
        "station": [f"s{i}" for i in station],
        "shop": shop,
        "item": 1 + day % 2,
        "x": x,
        "size": size,
        "error": 0.02 * size,
        "y": f + noise,
        "z": 50 - 20 * f + 5 * random.normal(size=count),
        "daily": np.sin(day * np.pi / 12) + noise,
        "count": random.poisson(rate),
        "successes": random.binomial(size, 1 / (1 + np.exp(-f))),
        "label": f + 3 * noise > 0,
        "amount": rate * np.exp(noise),
        "rain": random.gamma(random.poisson(rate / 4), 2),
        "outbreak": random.poisson(0.1 + 3000 * np.exp(-(((day - 50) / 4) ** 2))),
        "reading": [f"{v:.3f}" if v > 0.6 else "<0.6" for v in np.exp(f + noise)],
    }
    return pd.DataFrame(columns)


TABLE = make_table()
GLOBE, EXPOSED = {"space": ["lon", "lat"]}, {"exposure": "size", "covariates": "x"}
CASES = {
    "average": {"target": "amount", "covariates": ["x", "shop"]},
    "average of logs": {"target": "amount", "likelihood": "lognormal", "series": "shop"},
    "series of two columns": {"series": ["shop", "item"], "time": "date"},
    "series in one model": {"series": "shop", "method": "exact"},
    "series that is a covariate": {"series": "item", "covariates": "item", "method": "exact"},
    "targets": {"target": ["y", "z"], **GLOBE},
    "counts of two targets": {"target": ["count", "successes"], "likelihood": "poisson"},
    "holidays and months": {"time": "date", "holidays": "US", "period": "1mo", "method": "exact"},
    "zone": {"time": "hour", "target": "daily", "period": "1d", "clock": "local"},
    "durations": {"time": "elapsed"},
    "stations": {"series": "station", "covariates": ["shop", "lat"], "smooth": "x", **GLOBE},
    "map": {"time": None, "space": ["east", "north"], "method": "neighbours"},
    "known noise": {"noise": "error"},
    "student-t": {"likelihood": "student-t"},
    "bernoulli": {"target": "label", "likelihood": "bernoulli"},
    "binomial": {"target": "successes", "likelihood": "binomial", "trials": "size"},
    "negative binomial": {"target": "count", "likelihood": "negative-binomial", **EXPOSED},
    "gamma": {"target": "amount", "likelihood": "gamma", **EXPOSED},
    "lognormal": {"target": "amount", "likelihood": "lognormal", **EXPOSED, **GLOBE},
    "tweedie": {"target": "rain", "likelihood": "tweedie", **EXPOSED},
    "bent link": {"target": "outbreak", "likelihood": "poisson"},
    "censored": {"target": "reading", "likelihood": "gaussian"},
    "censored amounts": {"target": "reading", "likelihood": "gamma", **EXPOSED},
    "hurdle-gamma": {"target": "rain", "likelihood": "hurdle-gamma", **EXPOSED},
    "hurdle-lognormal": {"target": "rain", "likelihood": "hurdle-lognormal", "smooth": "x"},
    "user's likelihood": {"target": "count", "likelihood": gpflow.likelihoods.Poisson(binsize=2)},
}


def fit(table=TABLE, **options):
    return stgp.fit_table(table, **({"time": "t", "target": "y"} | options), progress=False)


def listed(path):
    return json.loads((path / "assets.extra/predict.json").read_text())["columns"]


def as_request(frame, columns):
    """Return the columns that an export takes, as lists that JSON can hold."""
    request = {}
    for column in columns:
        cells = frame[column["name"]]
        if column.get("unit") == "Unix seconds":
            cells = cells.map(pd.Timestamp.timestamp)
        elif column.get("unit") == "days":
            cells = cells / pd.Timedelta("1D")
        request[column["name"]] = cells.astype(str if "labels" in column else float).tolist()
    return request


def as_tensors(request):
    return {
        name: tf.constant(cells, tf.string if isinstance(cells[0], str) else tf.float64)
        for name, cells in request.items()
    }


def ask(loaded, request):
    return loaded.signatures["predict"](**as_tensors(request))


def assert_agrees(found, expected):
    assert sorted(found) == sorted(RESULTS)
    for name in RESULTS:
        rtol = 1e-8 if name in ("mean", "std") else 1e-5
        np.testing.assert_allclose(found[name], expected[name], rtol, 1e-7, err_msg=name)


@functools.cache
def fitted_case(case):
    """Return a model, and its prediction of past and future rows, some with a size of zero."""
    fitted, rows = fit(**CASES[case]), make_table(180).iloc[::-3]
    schema = fitted.scaling.columns
    names = list(dict.fromkeys(schema.input_columns[not schema.has_time :]))
    return fitted, fitted.predict(rows.assign(size=np.arange(len(rows)) % 7)[names], level=0.9)


@functools.cache
def traced_case(case):
    """Return the graph of the signature, without the time that saving takes, and a request."""
    fitted, expected = fitted_case(case)
    served = fitted.for_export()
    specs = {name: tf.TensorSpec([None], x) for name, x in served.request_columns.dtypes.items()}
    function = tf.function(lambda x: served.predict_columns(x, 0.9), [specs], autograph=False)
    with without_xla():
        function.get_concrete_function()
    return function, as_request(expected, served.request_columns.described())


@pytest.mark.thorough
@pytest.mark.parametrize("case", CASES)
def test_it_agrees_with_the_table_model(case):
    function, request = traced_case(case)
    for count in (None, 1, 0):
        found = function({name: x[:count] for name, x in as_tensors(request).items()})
        assert_agrees(found, fitted_case(case)[1][:count])


@pytest.mark.thorough
@pytest.mark.parametrize("case", ["series of two columns", "targets", "hurdle-gamma"])
def test_it_agrees_once_it_is_saved(case, tmp_path):
    fitted, expected = fitted_case(case)
    stgp.export(fitted, tmp_path / "served", level=0.9)
    loaded = tf.saved_model.load(str(tmp_path / "served"))
    assert_agrees(ask(loaded, as_request(expected, listed(tmp_path / "served"))), expected)


NAMES = {
    "date": "Sale date",
    "shop": "class",
    "x": "温度 (°C)",
    "size": "2nd size",
    "item": "Class",
}


@pytest.fixture(scope="module")
def shops(tmp_path_factory):
    """This is an export of counts, whose columns' names are no identifiers."""
    table = TABLE.assign(item=TABLE["item"].astype("category")).rename(columns=NAMES)
    fitted = fit(
        table,
        time="Sale date",
        target="count",
        likelihood="poisson",
        covariates=["class", "Class", "温度 (°C)"],
        exposure="2nd size",
    )
    path = tmp_path_factory.mktemp("served") / "1"
    stgp.export(fitted, path)
    expected = fitted.predict(table[-3:])
    return path, tf.saved_model.load(str(path)), as_request(expected, listed(path)), expected


@pytest.mark.slow
def test_it_answers_with_tensorflow_alone(shops):
    path, loaded, request, expected = shops
    command = [PYTHON, "-I", "-c", ALONE, path, json.dumps(request)]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert_agrees(json.loads(output), expected)
    assert set(loaded.signatures) == {"serving_default", "log_density", "predict"}
    graph = (path / "saved_model.pb").read_bytes()
    assert b"_XlaMustCompile" not in graph and b"PyFunc" not in graph


FAULTS = [
    ("class", ["north", "west", "south"], "`class` must hold labels.*but it holds.*west"),
    ("Class", ["1", "", "2"], "`Class` must hold labels"),
    ("温度 (°C)", [0, np.nan, 1], r"C\)` must be a number, not NaN"),
    ("Sale date", [1.7e9, np.inf, 1.7e9], "`Sale date` must be a number, not NaN or infinite"),
    ("Sale date", [1.7e12] * 3, "`Sale date` must be a time in Unix seconds"),
    ("2nd size", [1, -1, 1], "`2nd size` must be an exposure"),
    ("2nd size", [1], "`2nd size` must be a vector as long as `Sale date`"),
]


@pytest.mark.slow
def test_a_bad_request_names_its_column(shops):
    _, loaded, request, _ = shops
    for name, cells, message in FAULTS:
        with pytest.raises(tf.errors.InvalidArgumentError, match=message):
            ask(loaded, request | {name: cells})
    with pytest.raises(TypeError, match="missing required arguments: 2nd size"):
        ask(loaded, {name: x for name, x in request.items() if name != "2nd size"})


@pytest.mark.slow
def test_a_session_as_a_server_runs_it_has_the_same_names_and_errors(shops):
    path, _, request, expected = shops
    optimised = tf.compat.v1.ConfigProto()  # The tests' own options would turn Grappler off.
    with tf.Graph().as_default(), tf.compat.v1.Session(config=optimised) as session:
        signature = tf.compat.v1.saved_model.load(session, ["serve"], str(path)).signature_def[
            "predict"
        ]
        assert set(signature.inputs) == set(NAMES.values())
        feeds = [signature.inputs[name].name for name in request]
        fetches = [signature.outputs[name].name for name in RESULTS]
        raw = session._make_callable_from_options(CallableOptions(feed=feeds, fetch=fetches))

        def run(request):
            kinds = (object if isinstance(x[0], str) else float for x in request.values())
            return raw(*map(np.array, request.values(), kinds))

        assert_agrees(dict(zip(RESULTS, run(request), strict=True)), expected)
        for name, cells, message in [*FAULTS, ("2nd size", [[1]] * 3, "must be a vector")]:
            with pytest.raises(tf.errors.InvalidArgumentError, match=message):
                run(request | {name: cells})


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("case", "fault", "message"),
    [
        ("series of two columns", {"item": ["3"]}, "`shop, item` must hold labels.*, 3"),
        ("targets", {"target": ["w"]}, "`target` must hold labels"),
        ("targets", {"lat": [91]}, "`lat` must be a latitude"),
        ("targets", {"lon": [5e5]}, "`lon` must be a longitude"),
        ("binomial", {"size": [1.5]}, "`size` must be a number of trials"),
        ("known noise", {"error": [-1]}, "`error` must be a standard deviation"),
    ],
)
def test_other_roles_are_checked(case, fault, message):
    function, request = traced_case(case)
    with pytest.raises(tf.errors.InvalidArgumentError, match=message):
        function(as_tensors({name: x[:1] for name, x in request.items()} | fault))


@pytest.mark.thorough
def test_names_that_python_cannot_pass_have_an_argument(tmp_path):
    table = TABLE.rename(columns={"t": "self", "x": "a b", "east": "a_b"})
    fitted = fit(table, time="self", covariates=["a b", "a_b"])
    stgp.export(fitted, tmp_path / "served")
    request = {x["argument"]: table[x["name"]].tolist() for x in listed(tmp_path / "served")}
    assert_agrees(
        ask(tf.saved_model.load(str(tmp_path / "served")), request), fitted.predict(table)
    )


@given(st.lists(st.text("aA_ 1é", max_size=3) | st.sampled_from(["if", "self"]), unique=True))
def test_arguments_are_distinct_identifiers(names):
    arguments = plain_arguments(names)
    assert len({x.lower() for x in arguments.values()}) == len(names)
    compile(f"def f(self, {', '.join(arguments.values())}): pass", "", "exec")


def test_a_level_is_a_share(tmp_path):
    model = stgp.models.MarkovGPR((TABLE[["t"]], TABLE[["y"]]), gpflow.kernels.Matern12())
    with pytest.raises(ValueError, match="`level` must be between 0 and 1"):
        stgp.export(model, tmp_path / "served", level=95)
