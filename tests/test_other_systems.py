"""Where XLA's options are out of reach, as on Windows, only speed is lost."""

import functools
import os
import shutil

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from support import assert_close, series

import tfp_stgp as stgp
from tfp_stgp.foundations import xla

LIBRARIES = {
    "none": lambda path: None,
    "not loadable": lambda path: path.write_text("another system's code"),
    "without the function": lambda path: shutil.copy(np.random.mtrand.__file__, path),
}


@pytest.mark.parametrize("library", LIBRARIES)
def test_answers_do_not_need_tensorflows_shared_library(library, tmp_path, monkeypatch):
    LIBRARIES[library](tmp_path / "libtensorflow_framework.so.2")
    monkeypatch.setattr(tf.sysconfig, "get_lib", lambda: str(tmp_path))
    monkeypatch.setattr(xla, "_flag_reader", functools.cache(xla._flag_reader.__wrapped__))
    flags = os.environ.get("XLA_FLAGS")

    # Ours may have been compiled by an earlier test, so a new program makes sure that one compiles.
    def double(x):
        return [2 * x]

    program = tf.function(double, jit_compile=True, autograph=False)
    assert xla.Executable(program, [tf.TensorSpec([])])(tf.constant(3.0))[0] == 6
    assert xla._flag_reader.cache_info().misses == 1 and xla._flag_reader() is None
    assert str(xla._OUR_THRESHOLD) not in xla.describe_compiler()

    data, kernel = series(), gpflow.kernels.Matern32()
    ours, dense = stgp.models.MarkovGPR(data, kernel), gpflow.models.GPR(data, kernel)
    assert_close(ours.log_marginal_likelihood(), dense.log_marginal_likelihood())
    assert os.environ.get("XLA_FLAGS") == flags
