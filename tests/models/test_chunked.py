import time
from concurrent.futures import ThreadPoolExecutor

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow.kernels import Matern32
from hypothesis import given
from hypothesis import strategies as st
from support import (
    assert_close,
    assert_same_objective,
    lattice,
    queries,
    random_leg,
    scattered,
    separable,
    series,
    stations,
)

import tfp_stgp as stgp
from tfp_stgp.inference.data.chunks import ChunkReader
from tfp_stgp.inference.problems import chunked
from tfp_stgp.models import ChunkedGPR, MarkovGPR, MarkovSGPR
from tfp_stgp.models.chunked import _threads

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True, scope="module")
def every_chunk_is_a_block():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(chunked, "LEAST_ROWS", 1)
        yield


def cut(X, Y, cuts):
    order = np.argsort(X[:, 0], kind="stable")
    return list(zip(*(np.split(x[order], sorted(cuts)) for x in (X, Y)), strict=True))


def as_dataset(chunks):
    spec = tuple(tf.TensorSpec([None, x.shape[1]], tf.float64) for x in chunks[0])
    return tf.data.Dataset.from_generator(lambda: iter(chunks), output_signature=spec)


def twins(data, kernel, cuts, points=None, **options):
    model = ChunkedGPR(as_dataset(cut(*data, cuts)), kernel, inducing_variable=points, **options)
    parts = {"likelihood": model.likelihood, "mean_function": model.mean_function}
    if points is None:
        return model, MarkovGPR(data, kernel, **parts)
    return model, MarkovSGPR(data, kernel, model.inducing_variable, **parts)


def assert_alike(model, twin, predicting=True):
    assert len(model.trainable_variables) == len(twin.trainable_variables)
    assert_same_objective(model.training_loss, twin.training_loss, twin.trainable_variables, 1e-9)
    if predicting:
        X = twin.data[0].numpy()
        Xnew = np.vstack([queries(X), X[::3]])
        assert_close(model.predict_y(Xnew), twin.predict_y(Xnew), 1e-9)


@given(st.lists(st.integers(0, 40), max_size=4))
def test_any_cut_of_a_series(cuts):
    X, Y = series()
    assert_alike(*twins((X.round(), Y), Matern32(0.8, 1.5), cuts), predicting=False)


def test_a_graph_on_one_thread_is_refused(monkeypatch):
    monkeypatch.setattr(tf.config.threading, "get_inter_op_parallelism_threads", lambda: 1)
    with pytest.raises(ValueError, match="Call it eagerly"):
        tf.function(ChunkedGPR([series()], Matern32()).training_loss, autograph=False)()


def test_chunks_of_one_length_share_a_graph(monkeypatch):
    monkeypatch.setattr(chunked, "EAGER_GRADIENT_BLOCKS", 2)
    X, Y = series()
    Y[[3, 30]] += 5
    mean = gpflow.mean_functions.Linear([[0.1]])
    assert_alike(*twins((X, Y), Matern32(), range(5, 40, 5), mean_function=mean), predicting=False)


def test_predictions_with_gaps_a_mean_and_timestamps():
    X, Y = series()
    Y[np.argsort(X[:, 0])[5:12]] = np.nan
    mean = gpflow.mean_functions.Constant(0.3)
    model, twin = twins((X + 1.6e9, Y), Matern32(), [0, 5, 9, 20, 21], mean_function=mean)
    assert_alike(model, twin)
    assert_close(model.predict_log_density(twin.data), twin.predict_log_density(twin.data))
    assert model.predict_f(np.zeros((0, 1)))[0].shape == (0, 1)


def test_stations_whose_times_straddle_chunks():
    assert_alike(*twins(stations(), separable(), [3, 3, 4, 31]))


@pytest.mark.parametrize("points", [None, 4])
@pytest.mark.parametrize("cuts", [[18, 45], [4, 5, 22, 40]], ids=["at times", "within times"])
def test_a_complete_grid_takes_the_shortcut(points, cuts):
    model, twin = twins(lattice(), separable(), cuts, points, noise_variance=0.1)
    assert model.as_problem().first_pass().example.lanes == (points or 9)
    assert_alike(model, twin)
    since = np.median(lattice()[0][:, 0])
    Xnew = queries(lattice()[0]).clip([since, -9, -9])
    assert_close(model.posterior(since).predict_f(Xnew), twin.predict_f(Xnew))


@pytest.mark.parametrize("points", [None, 4])
def test_a_grid_that_breaks_late_keeps_the_full_state(points):
    X, Y = lattice()
    X[X[:, 0] == X[:, 0].max(), 1] += 0.3 * bool(points)  # The same count, at other places.
    Y[X[:, 0].argmax()] += 0 if points else np.nan
    model, twin = twins((X, Y), separable(), [18, 54], points)
    assert_alike(model, twin, predicting=False)
    assert model.as_problem().first_pass().example.lanes == 1


@pytest.mark.parametrize("since", [None, -np.inf, 0.0, 4.2, 50.0])
def test_a_posterior_since_some_time_has_seen_the_whole_record(since):
    X, Y = series()
    model, twin = twins((X, Y), Matern32(), [9, 20, 33], noise_variance=0.1)
    posterior, whole = model.posterior(since), twin.posterior()
    start = np.sort(X[:, 0])[33] if since is None else max(since, -3)
    Xnew, later = start + np.array([[0.0], [0.01], [2.0], [0.7], [30.0]]), ([[60.0]], [[1.0]])
    assert_close(posterior.predict_y(Xnew), whole.predict_y(Xnew))
    assert_close(posterior.predict_f(Xnew, True)[1], whole.predict_f(Xnew, True)[1])
    assert_close(model.predict_f(Xnew, True)[1], whole.predict_f(Xnew, True)[1])
    assert_close(posterior.update(*later).predict_f(Xnew), whole.update(*later).predict_f(Xnew))
    model.kernel.variance.assign(3.0)
    assert_close(posterior.predict_y(Xnew), whole.predict_y(Xnew))
    if start > X.min():
        with pytest.raises(ValueError, match="an earlier `since`"):
            posterior.update(*later).predict_f(Xnew - 1e-6)


def test_the_last_chunk_is_exported_and_sampled(tmp_path):
    model, twin = twins(stations(), separable(), [20, 45])
    Xnew = stations()[0][:4] + [30, 0, 0] * np.arange(1, 5)[:, None] / 3
    stgp.export(model, tmp_path / "served")
    served = tf.saved_model.load(tmp_path / "served")
    assert_close(served.predict(Xnew)["y_variance"], twin.predict_y(Xnew)[1])
    with pytest.raises(tf.errors.InvalidArgumentError, match="an earlier `since`"):
        served.predict(0 * Xnew)
    draws = model.posterior().predict_f_samples(Xnew, 4000, seed=0)
    assert_close(np.var(draws, 0), twin.predict_f(Xnew)[1], 0.1)
    with pytest.raises(ValueError, match="`since` must be one time"):
        model.posterior(np.nan)


def test_pseudo_points():
    model, twin = twins(scattered(), separable(), [7, 33], points=4)
    assert_alike(model, twin)
    placed = MarkovSGPR(scattered(), separable(), 4).inducing_variable
    assert_close(model.inducing_variable.Z, placed.Z)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "kernel",
    [
        lambda: stgp.kernels.LEG(*random_leg(3, 2)[:3]),
        lambda: stgp.kernels.Wiener(origin=-2.0) + gpflow.kernels.Cosine() + gpflow.kernels.White(),
    ],
)
def test_several_outputs(kernel):
    X, Y = series()
    assert_alike(*twins((X, np.hstack([Y, np.where(Y > 0, np.nan, X)])), kernel(), [11, 25]))


@pytest.mark.thorough
def test_long_chunks_go_through_lanes():
    assert_alike(*twins(series(50_000), Matern32(), [23_000, 49_000]))


def test_small_chunks_are_joined(monkeypatch):
    monkeypatch.setattr(chunked, "LEAST_ROWS", 15)
    model, twin = twins(series(), Matern32(), range(40))
    assert len(model.as_problem().first_pass().summaries[0]) == 3
    assert_alike(model, twin, predicting=False)


@pytest.mark.thorough
def test_fit_save_and_go_on(tmp_path, capsys):
    model, twin = twins(series(), Matern32(), [15])
    twin, checkpoint = gpflow.utilities.deepcopy(twin), stgp.training.Checkpoint(tmp_path / "m")
    stgp.fit(model, max_steps=2, callbacks=[checkpoint], validation_data=series(5, seed=1))
    assert "chunk" in capsys.readouterr().err
    loaded = stgp.load(tmp_path / "m")
    with pytest.raises(ValueError, match="model.dataset"):
        loaded.training_loss()
    loaded.dataset = model.dataset
    assert loaded.training_loss() == model.training_loss()
    losses = [stgp.fit(x, progress=False).loss[-1] for x in (loaded, twin)]
    assert_close(*losses, 1e-7)


@pytest.mark.skipif(_threads() < 2, reason="it is refused on one core")
def test_under_a_tf_function():
    model, twin = twins(series(), Matern32(), [15])
    assert_same_objective(
        model.training_loss_closure(compile=True), twin.training_loss, twin.trainable_variables
    )


def test_bad_chunks_are_named():
    a, b, c = cut(*series(), [10, 20])
    for chunks, message in (
        ([a, c, b], "Chunk 2 is out of time order.* chunk 1 ends"),
        ([a, (b[0] * np.nan, b[1])], r"In chunk 1: X\[0, 0\] is nan"),
        ([a, (b[0], np.hstack(b))], "Chunk 1 has shapes"),
        (tf.data.Dataset.from_tensor_slices(a), "dataset.batch"),
        (tf.data.Dataset.counter().map(lambda _: a), "never ends"),
        ([], "Nothing is observed"),
    ):
        with pytest.raises(ValueError, match=message):
            ChunkedGPR(chunks, Matern32()).log_marginal_likelihood()
    with pytest.raises(TypeError, match="from_generator"):
        ChunkedGPR(iter([a]), Matern32())


def test_a_dataset_that_changes_is_refused():
    noisy = as_dataset(cut(*series(), [10])).map(
        lambda X, Y: (X, Y + tf.numpy_function(np.random.random, [], tf.float64))
    )
    with pytest.raises(ValueError, match="other rows on its second pass"):
        ChunkedGPR(noisy, Matern32()).predict_f([[1.0]])


def test_threads_take_turns_at_a_datasets_random_access():
    chunks, reading, most = cut(*series(), [9, 15, 22, 26, 30]), set(), []

    def load(number):
        reading.add(int(number))
        time.sleep(0.02)
        most.append(len(reading))
        reading.remove(int(number))
        return chunks[number]

    dataset = tf.data.Dataset.range(6).map(lambda i: tf.numpy_function(load, [i], [tf.float64] * 2))
    options = tf.data.Options()
    options.experimental_optimization.apply_default_optimizations = False  # No reading ahead.
    options.experimental_optimization.inject_prefetch = False
    reader = ChunkReader(dataset.with_options(options))
    with ThreadPoolExecutor(3) as pool:
        parts = list(pool.map(lambda part: list(reader.chunks(part, 3)), range(3)))
    assert [[x.span.first_chunk for x in part] for part in parts] == [[0, 1], [2, 3], [4, 5]]
    assert max(most) == 1
