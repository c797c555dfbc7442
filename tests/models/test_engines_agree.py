import gpflow
import numpy as np
import pytest
import support
import tensorflow as tf
from gpflow.kernels import Constant, Matern32
from support import assert_close, assert_same_objective, queries, series, stations

from tfp_stgp.inference.engines import choices
from tfp_stgp.inference.engines.joins import CyclicReduction
from tfp_stgp.inference.engines.plans import Sequential
from tfp_stgp.models import MarkovGPR, MarkovSGPR

pytestmark = pytest.mark.slow

PARALLEL = ["scan", "cyclic_reduction"]
LAYOUTS = {
    "series": (series, lambda data, **options: MarkovGPR(data, Matern32(0.8, 1.5), **options)),
    "stations": (stations, lambda data, **options: MarkovGPR(data, support.separable(), **options)),
    "scattered": (
        support.scattered,
        lambda data, **options: MarkovSGPR(data, support.separable(), support.STATIONS, **options),
    ),
}


def assert_engines_agree(model, Xnew=None):
    def with_engine(name, function):
        def call():
            model.engine = name
            return function()

        return call

    for name in PARALLEL:
        ours, kalman = (with_engine(each, model.training_loss) for each in (name, "kalman"))
        assert_same_objective(ours, kalman, model.trainable_variables)
        if Xnew is None:
            continue
        ours, kalman = (
            with_engine(each, lambda: model.predict_f(Xnew))() for each in (name, "kalman")
        )
        for moment, expected in zip(ours, kalman, strict=True):
            assert_close(moment, expected)


@pytest.mark.thorough(after=10)
@pytest.mark.parametrize("case", support.AWKWARD)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_awkward_inputs(layout, case):
    make_data, make_model = LAYOUTS[layout]
    X, Y, noise, _ = support.awkward(*make_data())[case]
    assert_engines_agree(make_model((X, Y), noise_variance=noise), queries(X))


@pytest.mark.parametrize("count", [1, 2, 63, 64])
@pytest.mark.thorough(after=3)
def test_any_length(count):
    X, Y = series(count)
    assert_engines_agree(MarkovGPR((X, Y), Matern32()), queries(X))


@pytest.mark.thorough
def test_a_constant_kernel():
    X, Y = series()
    assert_engines_agree(MarkovGPR((X, Y), Constant()), queries(X))


@pytest.mark.thorough
def test_a_million_exponential_gaps():
    random = np.random.default_rng(0)
    X = np.cumsum(random.exponential(0.1, 10**6))[:, None]
    assert np.diff(X[:, 0]).min() < 1e-6
    model = MarkovGPR(
        (X, np.sin(X) + 0.3 * random.normal(size=X.shape)), Matern32(0.81, 1.2), noise_variance=0.1
    )
    assert_engines_agree(model)


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("engine", PARALLEL)
def test_samples_are_the_same_paths(engine):
    X, Y = series()
    draws = [
        MarkovGPR((X, Y), Matern32(), engine=name).predict_f_samples(queries(X), 4, seed=0)
        for name in (engine, "kalman")
    ]
    assert_close(*draws, 1e-7)


@pytest.mark.parametrize("engine", ["kalman", *PARALLEL])
@pytest.mark.thorough(after=1)
def test_float32_under_xla(engine):
    X, Y = series(60)
    exact = MarkovGPR((X, Y), Matern32(), noise_variance=0.1)
    expected = support.value_and_gradient(exact.training_loss, exact.trainable_variables)
    with gpflow.config.as_context(gpflow.config.Config(float=np.float32)):
        model = MarkovGPR((X, Y), Matern32(), noise_variance=0.1, engine=engine)

        @tf.function(jit_compile=True)
        def run():
            with tf.GradientTape() as tape:
                loss = model.training_loss()
            return loss, tf.stack(tape.gradient(loss, model.trainable_variables))

        for ours, theirs in zip(run(), expected, strict=True):
            assert ours.dtype == tf.float32
            assert_close(ours, theirs, 1e-4)


def test_auto_goes_parallel_only_for_long_noisy_records_of_small_states_on_an_accelerator():
    size = choices.Size(state=2, site=1, steps=10_000, noisy=True)
    assert isinstance(choices.Auto(accelerated=True).plan(size).join, CyclicReduction)
    for change in ({"state": 60}, {"steps": 10}, {"noisy": False}):
        assert isinstance(choices.Auto(accelerated=True).plan(size._replace(**change)), Sequential)
    assert isinstance(choices.Auto(accelerated=False).plan(size), Sequential)
