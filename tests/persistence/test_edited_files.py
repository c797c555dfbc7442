"""An edited save either loads as a model or is refused, and what it names is never run."""

import copy
import hashlib
import io
import json
import random
import shutil
import tracemalloc
import zipfile
from pathlib import Path

import gpflow
import keras
import numpy as np
import pytest

import tfp_stgp as stgp
from tfp_stgp.models.base import Model

pytestmark = pytest.mark.slow

SAVED = Path(__file__).parent / "saved" / "1"
CALLS = []


def marker(*arguments, **keywords):
    CALLS.append(arguments)


class Marker(keras.layers.Layer):
    def __init__(self, *arguments, **keywords):
        marker()


FUNCTION = {"module": __name__, "class_name": "function", "config": "marker"}
LAYER = {"module": __name__, "class_name": "Marker", "config": {}}


@pytest.fixture(autouse=True)
def no_marker_runs():
    CALLS.clear()
    yield
    assert not CALLS


class Saved:
    def __init__(self, name, tmp_path):
        self.folder = Path(shutil.copytree(SAVED / name, tmp_path / name))
        self.manifest = json.loads((self.folder / "model.json").read_text())
        self.objects = self.manifest["objects"]

    def load(self, custom=None):
        (self.folder / "model.json").write_text(json.dumps(self.manifest))
        return stgp.load(self.folder, custom)

    def hold(self, *entries):
        """Have the kernel hold the last of these new objects."""
        self.objects += entries
        self.objects[1]["attributes"]["extra"] = {"object": len(self.objects) - 1}

    def add_array(self, content, compression=zipfile.ZIP_STORED):
        path = self.folder / self.manifest["arrays"]["file"]
        with zipfile.ZipFile(path, "a", compression) as archive:
            archive.writestr("extra.npy", content)
        self.manifest["arrays"]["sha256"] = hashlib.sha256(path.read_bytes()).hexdigest()


@pytest.fixture
def saved(tmp_path):
    return Saved("gpr", tmp_path)


def network(config):
    return {"kind": "keras", "config": config, "weights": [], "trainable": []}


def layer(name, module="keras.layers", /, **config):
    return {"module": module, "class_name": name, "config": config}


@pytest.mark.parametrize(
    "config",
    [
        layer("layers.Lambda", "keras", function=FUNCTION),
        layer("Lambda", function=FUNCTION | {"module": "builtins", "config": "relu"}),
        layer("TFSMLayer", filepath="absent"),
        layer("Adam", "keras.optimizers"),
        layer("Dense", units=1, activation=FUNCTION),
        layer(
            "Dense", units=1, activation=FUNCTION | {"module": "keras.activations", "config": "get"}
        ),
        layer("Dense", units=1, kernel_constraint=LAYER),
        layer("TimeDistributed", layer=LAYER),
        layer("Sequential", "keras", name="a", layers=[{"class_name": "Lambda", "config": {}}]),
        layer("Dense", units=1) | {"build_config": {"input_shape": FUNCTION}},
        {"class_name": "__lambda__", "config": {"value": None}},
        {"class_name": "__typespec__", "spec_name": "Marker", "module": __name__, "config": []},
    ],
)
def test_a_network_names_only_what_is_listed(saved, config):
    saved.hold(network(config))
    with pytest.raises(ValueError, match="not in `custom_objects`"):
        saved.load()


def test_a_compiled_networks_optimiser_and_loss_are_not_built(saved):
    saved.objects[-1]["config"]["compile_config"] = {"optimizer": layer("Adam", "keras.optimizers")}
    assert not saved.load().mean_function.network.compiled


def test_a_network_opens_no_file(saved, tmp_path):
    (tmp_path / "words.txt").write_text("one\ntwo\n")
    saved.hold(network(layer("StringLookup", vocabulary=str(tmp_path / "words.txt"))))
    with pytest.raises(ValueError, match="from a file"):
        saved.load()


def test_a_network_is_no_larger_than_its_saved_weights(saved):
    saved.objects[-1]["config"]["config"]["layers"][1]["config"]["units"] = 10**12
    with pytest.raises(ValueError, match="far more than were saved"):
        saved.load()


def test_an_operation_is_not_run(saved):
    call = {"name": "sine", "inbound_nodes": [{"args": [1.0], "kwargs": {}}]}
    layers = [layer("Sin", "keras.src.ops.numpy") | call]
    saved.hold(network(layer("Model", "keras", name="a", layers=layers)))
    with pytest.raises(ValueError, match="no input from the network"):
        saved.load()


@pytest.mark.parametrize(
    ("kind", "named"),
    [
        ("call", {"object": 14}),
        ("call", {"custom": "marker"}),
        ("call", {"custom": "Marker"}),
        ("call", {"known": "tf.math.exp"}),
        ("call", {"known": "gpflow.kernels.Matern32"}),
        ("state", {"known": "tfp.bijectors.Exp"}),
        ("state", {"known": "stgp.models.MarkovGPR"}),
        ("model", {"known": "gpflow.kernels.Matern32"}),
    ],
)
def test_a_class_is_built_only_as_it_is_saved(saved, kind, named):
    saved.hold({"kind": kind, "class": named, "arguments": {}, "attributes": {}, "name": "a"})
    with pytest.raises(ValueError, match="is not a class that"):
        saved.load([marker, Marker])


@pytest.mark.parametrize(
    ("index", "name"),
    [(1, "__class__"), (1, "K"), (1, "_self_setattr_tracking"), (0, "data"), (0, "_training_rows")],
)
def test_an_attribute_replaces_no_method_and_no_internals(saved, index, name):
    saved.objects[index]["attributes"][name] = {"known": "tf.identity"}
    with pytest.raises(ValueError, match=f"{name} is not an attribute"):
        saved.load()


@pytest.mark.parametrize(
    ("name", "argument"), [("inducing_times", "inducing_times"), ("sgpr", "inducing_variable")]
)
def test_a_model_is_not_asked_for_countless_points(name, argument, tmp_path):
    saved = Saved(name, tmp_path)
    saved.objects[0]["arguments"][argument] = 10**13
    with pytest.raises(ValueError, match="is a count"):
        saved.load()


def test_a_count_that_was_assigned_to_a_model_still_loads(tmp_path):
    model = stgp.load(SAVED / "inducing_times")
    model.inducing_times = 4
    stgp.save(model, tmp_path)
    assert len(stgp.load(tmp_path).inducing_times) == 4


def header(shape, descr="<f8"):
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        file, {"descr": descr, "fortran_order": False, "shape": shape}
    )
    return file.getvalue()


@pytest.mark.parametrize(
    ("shape", "held", "compression", "declared"),
    [
        ((10**6,), 8 * 10**6, zipfile.ZIP_DEFLATED, None),
        ((10**6,), 8 * 10**6, zipfile.ZIP_DEFLATED, 10**12),
        ((10**6,), 8 * 10**6, zipfile.ZIP_STORED, 10**4),
        ((10**8,), 8, zipfile.ZIP_STORED, None),
    ],
)
def test_an_archive_is_measured_before_it_is_unpacked(saved, shape, held, compression, declared):
    saved.load()
    saved.add_array(header(shape) + bytes(held), compression)
    saved.manifest["arrays"]["bytes"] = declared
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="unpacks to"):
            saved.load()
        assert tracemalloc.get_traced_memory()[1] < 4 * 10**6
    finally:
        tracemalloc.stop()


def test_an_archive_holds_no_objects(saved):
    saved.add_array(header((1,), "|O") + bytes(8))
    with pytest.raises(ValueError, match="array of object"):
        saved.load()


def places(value):
    """Each (container, key) in a manifest."""
    if isinstance(value, dict | list):
        for key in list(value) if isinstance(value, dict) else range(len(value)):
            yield value, key
            yield from places(value[key])


STRANGERS = [
    *(None, True, -1, 0, 3, 10**13, 0.5, "", "marker", f"{__name__}.marker", "layers.Lambda"),
    *([], {}, [[]], {"float": "nan"}, {"object": 0}, {"object": 2}, {"array": "a0"}),
    *({"known": f"{__name__}.marker"}, {"custom": "marker"}, {"known": "tf.math.exp"}),
    *("call", "state", "model", "keras", "function", __name__, FUNCTION, LAYER, network(LAYER)),
]


def mutate(manifest, draw):
    everywhere = list(places(manifest))
    container, key = draw.choice(everywhere)
    how = draw.choice(["delete", "stranger", "stranger", "namesake"])
    if how == "delete":
        del container[key]
    elif how == "stranger":
        container[key] = copy.deepcopy(draw.choice(STRANGERS))
    else:  # What another entry has in the same field is likely to get further.
        container[key] = copy.deepcopy(draw.choice([x[k] for x, k in everywhere if k == key]))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", sorted(x.name for x in SAVED.iterdir() if x.is_dir()))
def test_a_mutated_manifest_gives_a_model_or_our_own_error(name, tmp_path):
    saved, draw, outcomes = Saved(name, tmp_path), random.Random(name), set()
    original, settings = saved.manifest, gpflow.config.config()
    for _ in range(100 if name == "gpr" else 30):
        saved.manifest = copy.deepcopy(original)
        for _ in range(draw.choice([1, 1, 2])):
            mutate(saved.manifest, draw)
        try:
            model = saved.load()
        except ValueError as error:
            assert type(error) is ValueError
            assert str(saved.folder) in str(error) or str(error).startswith("This model ")
            outcomes.add("refused")
        else:
            assert isinstance(model, Model | stgp.tables.TableModel)
            outcomes.add("loaded")
    assert outcomes == {"loaded", "refused"}
    assert gpflow.config.config() is settings
