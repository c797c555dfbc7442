import os

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")

import hypothesis
import pytest
import tensorflow as tf

import tfp_stgp  # noqa: F401  (sets its XLA flag before anything compiles)

hypothesis.settings.register_profile(
    "quick", max_examples=20, deadline=None, derandomize=True, database=None
)
hypothesis.settings.load_profile("quick")


@pytest.fixture
def exact_distances(monkeypatch):
    """GPflow expands |x - y|², which leaves a reference only eight digits far from the origin."""

    def square_distance(X, X2):
        return tf.reduce_sum(tf.square(X[:, None] - (X if X2 is None else X2)), -1)

    monkeypatch.setattr("gpflow.kernels.stationaries.square_distance", square_distance)
