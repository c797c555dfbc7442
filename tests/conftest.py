import collections
import functools
import gc
import importlib
import os
import sys
import typing

# The tests spend their time compiling, so they skip the optimisers unless this is set.
QUICK = not os.environ.get("TFP_STGP_TEST_OPTIMISED")

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")
os.environ["TFP_STGP_NO_CACHE"] = "1"  # The command must leave the user's own cache alone.
if QUICK:
    os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")
    os.environ.setdefault(
        "XLA_FLAGS",
        "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true "
        "--xla_cpu_parallel_codegen_split_count=1 --xla_cpu_use_fusion_emitters=false",
    )

gc.set_threshold(200_000, 50, 100)  # Modules and cached graphs are objects that never die.

import check_shapes
import hypothesis
import pytest
import tensorflow as tf
from tensorflow.python.util import tf_stack

tf.config.optimizer.set_experimental_options({"disable_meta_optimizer": QUICK})
check_shapes.set_rewrite_docstrings(None)  # It takes seconds as GPflow is imported.
tf.debugging.disable_traceback_filtering()

# Each traced operation would record pytest's deep stack, only to quote it in a graph's errors.
tf_stack.extract_stack = functools.cache(tf_stack.extract_stack)
if sys.version_info < (3, 12):  # It lists a protocol's members again at every `isinstance`.
    typing._get_protocol_attrs = functools.cache(typing._get_protocol_attrs)

# Tests are small so that a dense answer exists, and they are there to check the filters against it.
importlib.import_module("tfp_stgp.models.small_problems").MOST_ROWS = 0

hypothesis.settings.register_profile(
    "quick", max_examples=20, deadline=None, derandomize=True, database=None
)
hypothesis.settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--thorough", choices=["no", "too", "only"], default="no")


def pytest_collection_modifyitems(config, items):
    """`thorough` tests, or their cases after the first few, run only when they are asked for."""
    seen, kept, dropped = collections.Counter(), [], []
    for item in items:
        seen[item.function] += 1
        mark = item.get_closest_marker("thorough")
        extra = mark is not None and seen[item.function] > mark.kwargs.get("after", 0)
        wanted = config.option.thorough in ("too", "only" if extra else "no")
        (kept if wanted else dropped).append(item)
    config.hook.pytest_deselected(items=dropped)
    items[:] = kept


def pytest_collection_finish():
    gc.freeze()  # Hypothesis and pytest both ask for full collections.


@pytest.fixture
def exact_distances(monkeypatch):
    """GPflow expands |x - y|², which leaves a reference only eight digits far from the origin."""

    def square_distance(X, X2):
        X2 = X if X2 is None else X2
        return tf.reduce_sum(tf.square(X[..., None, :] - X2[..., None, :, :]), -1)

    monkeypatch.setattr("gpflow.kernels.stationaries.square_distance", square_distance)
