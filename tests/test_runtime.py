"""The library as a guest in the user's process."""

import json
import os
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow.kernels import Matern32
from support import assert_close, series

import tfp_stgp as stgp
from tfp_stgp.foundations import runtime, tracing, xla

pytestmark = pytest.mark.slow

COMPILING = """
import json, os, subprocess, sys
import numpy as np, tensorflow as tf
before = os.environ["XLA_FLAGS"]

def users_loop(name):
    def function(h):
        return tf.while_loop(lambda h: True, lambda h: [tf.tanh(h + 1)], [h], maximum_iterations=99)
    function.__name__ = name
    tf.function(function, jit_compile=True, autograph=False)(tf.zeros([32, 96]))

users_loop("earlier")
import gpflow, tfp_stgp as stgp
X = np.linspace(0, 10, 50)[:, None]
model = stgp.models.MarkovGPR((X, np.sin(X)), gpflow.kernels.Matern52())
value = float(tf.function(model.log_marginal_likelihood)())
assert abs(model.log_marginal_likelihood() - value) < 1e-9
users_loop("later")
assert subprocess.check_output("printenv XLA_FLAGS", shell=True, text=True).strip() == before
print(value)
"""


def compiled_as_one_kernel(folder, flags="", **variables):
    """For each compilation in a new process, by name, whether its loop became one kernel."""
    flags += f" --xla_dump_to={folder} --xla_dump_hlo_as_text"
    environ = {**os.environ, "XLA_FLAGS": flags.strip(), **variables}
    value = json.loads(subprocess.check_output([sys.executable, "-c", COMPILING], env=environ))
    X = np.linspace(0, 10, 50)[:, None]
    dense = gpflow.models.GPR((X, np.sin(X)), gpflow.kernels.Matern52())
    assert_close(value, dense.log_marginal_likelihood())
    dumps = sorted(folder.glob("*cpu_after_optimizations.txt"))
    return {
        name: ["xla_cpu_small_call" in x.read_text() for x in dumps if f"_{name}_" in x.name]
        for name in ("earlier", "replay_piece", "later")
    }


@pytest.mark.thorough
def test_only_our_own_programs_get_the_xla_option(tmp_path):
    found = compiled_as_one_kernel(tmp_path)
    assert found == {"earlier": [False], "replay_piece": [True], "later": [False]}


@pytest.mark.thorough
def test_opting_out_leaves_the_answer_alone(tmp_path):
    found = compiled_as_one_kernel(tmp_path, **{xla.OPT_OUT: "1"})
    assert found == {"earlier": [False], "replay_piece": [False], "later": [False]}


@pytest.mark.thorough
def test_the_users_own_threshold_wins(tmp_path):
    own = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=9000000"
    found = compiled_as_one_kernel(tmp_path, own)
    assert found == {"earlier": [True], "replay_piece": [True], "later": [True]}


def test_short_float32_products_are_warned_of_and_the_cure_works(monkeypatch):
    monkeypatch.setattr(xla, "has_accelerator", lambda: True)
    x, enable = tf.ones([64, 64]), tf.config.experimental.enable_tensor_float_32_execution

    def square(x):
        return x @ x

    with pytest.warns(RuntimeWarning, match=r"enable_tensor_float_32_execution\(False\)"):
        tracing.compiled(square)(x)
    try:
        enable(False)
        program = tf.function(square, jit_compile=True, autograph=False)
        assert "{highest,highest}" in program.experimental_get_compiler_ir(x)(stage="hlo")
    finally:
        enable(True)


def test_a_forked_worker_raises_at_once_and_names_spawn():
    program = """
        import multiprocessing, gpflow, numpy as np, tfp_stgp as stgp

        def fit(_):
            X = np.arange(9.0)[:, None]
            model = stgp.models.MarkovGPR((X, np.sin(X)), gpflow.kernels.Matern12())
            return stgp.fit(model, max_steps=1, progress=False).steps

        def in_a_fork():
            with multiprocessing.get_context("fork").Pool(1) as pool:
                return pool.apply_async(fit, [0]).get(200)

        assert in_a_fork() == fit(0) == 1  # It is safe until TensorFlow has started.
        try:
            in_a_fork()
        except RuntimeError as error:
            print(error)
    """
    output = subprocess.check_output([sys.executable, "-c", textwrap.dedent(program)], text=True)
    assert 'get_context("spawn")' in output


def test_separate_models_on_threads_leave_each_other_alone():
    models = [stgp.models.MarkovGPR(series(seed=seed), Matern32()) for seed in range(4)]
    expected = [model.predict_f([[3.0]])[0] for model in models]

    def work(model):
        return [model.posterior().predict_f([[3.0]])[0] for _ in range(10)]

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(work, models))
    finally:
        sys.setswitchinterval(interval)
    assert_close(found, [[own] * 10 for own in expected], 1e-14)


def test_the_bijector_cache_that_threads_share_is_never_cleared():
    bijector = gpflow.utilities.positive()
    x = tf.constant(0.3, tf.float64)
    y = bijector.forward(x)
    model = stgp.models.MarkovGPR(series(), Matern32())
    model.posterior()
    stgp.fit(model, max_steps=1, validation_data=series(), progress=False)
    assert bijector.inverse(y) is x


class BranchingMean(gpflow.functions.MeanFunction):
    def __init__(self):
        super().__init__()
        self.slope = gpflow.Parameter(0.1)

    def __call__(self, X):
        if self.slope > 0:
            return self.slope * X[:, :1]
        return 2 * self.slope * X[:, :1]


class BranchingNoise(gpflow.functions.Function):
    def __call__(self, X):
        return 0.1 + 0 * X[:, :1] if tf.reduce_sum(X) > 0 else 0.2 + 0 * X[:, :1]


class BranchingKernel(gpflow.kernels.SquaredExponential):
    def K_r2(self, r2):
        if self.variance > 100:
            r2 = 2 * r2
        return super().K_r2(r2)


class BranchingLikelihood(gpflow.likelihoods.Poisson):
    def _scalar_log_prob(self, X, F, Y):
        if tf.reduce_max(F) > 100:
            F = tf.minimum(F, 100)
        return super()._scalar_log_prob(X, F, Y)


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("sites", [False, True])
def test_users_code_may_branch_on_tensors_in_a_graph(sites):
    X, Y = series()
    X = np.column_stack([X, np.arange(len(X)) % 2])
    kernel = stgp.kernels.Separable(Matern32(), BranchingKernel())
    mean = BranchingMean() + gpflow.functions.Constant()
    if sites:
        model = stgp.models.MarkovVGP((X, 1.0 * (Y > 0)), kernel, BranchingLikelihood(), mean)
    else:
        model = stgp.models.MarkovGPR((X, Y), kernel, mean, BranchingNoise())
    history = stgp.fit(
        model, optimizer=tf.keras.optimizers.Adam(0.05), max_steps=45, progress=False
    )
    assert history.loss[-1] < history.loss[0]

    def everything():
        return model.training_loss(), *model.predict_y(X[:3]), model.predict_log_density(model.data)

    for actual, expected in zip(tf.function(everything)(), everything(), strict=True):
        assert_close(actual, expected)


def test_the_crashing_pair_of_versions_is_refused(monkeypatch):
    monkeypatch.setattr(
        runtime.metadata, "version", {"tensorflow": "2.22.0", "numpy": "1.26.4"}.get
    )
    with pytest.raises(ImportError, match="tensorflow<2.22"):
        runtime.refuse_crashing_versions()


def test_a_trace_waits_for_its_programs_and_hears_of_one_that_cannot_compile():
    def double(x):
        return 2 * x

    def spell(x):
        return tf.strings.length(tf.strings.as_string(x))

    good, bad = tracing.compiled(double), tracing.compiled(spell)
    graph = tf.function(good, autograph=False).get_concrete_function(tf.TensorSpec([]))
    assert xla._compilations_under_way == 0
    assert graph(tf.constant(3.0)) == 6
    for _ in range(2):
        with pytest.raises(tf.errors.InvalidArgumentError, match="AsString"):
            tf.function(bad, autograph=False).get_concrete_function(tf.TensorSpec([]))
        assert xla._compilations_under_way == 0
