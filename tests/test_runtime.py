import os
import subprocess
import sys

import pytest
import tensorflow as tf
from gpflow.kernels import Matern32
from support import assert_close, series

import tfp_stgp as stgp
from tfp_stgp import _runtime
from tfp_stgp.engines import sweeps
from tfp_stgp.engines.chain import Block, Prior
from tfp_stgp.engines.sites import Observations, Steps

FLAG = "--xla_backend_extra_options="
OURS = "xla_cpu_small_while_loop_byte_threshold=262144"


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("", FLAG + OURS),
        ("--other=1", f"--other=1 {FLAG}{OURS}"),
        (f"{FLAG}a=b --other=1", f"{FLAG}{OURS},a=b --other=1"),
        (f"{FLAG}'a=b'", f"{FLAG}'{OURS},a=b'"),
        (f"{FLAG}{OURS[:-3]}", f"{FLAG}{OURS[:-3]}"),
        ("flags.txt", "flags.txt"),
    ],
)
def test_flag_is_merged_with_the_users_own(before, after):
    environ = {"XLA_FLAGS": before}
    _runtime.request_single_kernel_loops(environ)
    assert environ["XLA_FLAGS"] == after


def test_xla_still_honours_the_flag():
    ones = tf.ones([16 * 64, 1], tf.float64)
    prior = Prior((Block(stgp.sde.state_space(Matern32())),))
    reduce = tf.function(
        lambda x: sweeps.reduce_lanes(prior, Steps(x[:, 0], Observations(x, x, x)), 16),
        jit_compile=True,
        autograph=False,
    )
    assert "xla_cpu_small_call" in reduce.experimental_get_compiler_ir(ones)(stage="optimized_hlo")


@pytest.mark.thorough
def test_opting_out_leaves_the_flags_and_the_answer_alone():
    X, Y = series()
    program = f"""
import os, sys, tfp_stgp as stgp
assert "XLA_FLAGS" not in os.environ and "tensorflow" not in sys.modules
import gpflow
model = stgp.models.MarkovGPR(({X.tolist()}, {Y.tolist()}), gpflow.kernels.Matern32())
print(float(model.log_marginal_likelihood()))
"""
    environ = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    output = subprocess.check_output(
        [sys.executable, "-c", program], env={**environ, _runtime.OPT_OUT: "1"}
    )
    assert_close(
        float(output), stgp.models.MarkovGPR((X, Y), Matern32()).log_marginal_likelihood(), 1e-13
    )


def test_the_crashing_pair_of_versions_is_refused(monkeypatch):
    monkeypatch.setattr(
        _runtime.metadata, "version", {"tensorflow": "2.22.0", "numpy": "1.26.4"}.get
    )
    with pytest.raises(ImportError, match="tensorflow<2.22"):
        _runtime.refuse_crashing_versions()
