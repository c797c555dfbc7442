"""What the library chooses when TensorFlow lists a GPU or TPU. The list of devices is a mock."""

import numpy as np
import pytest
from gpflow.kernels import Matern32, Matern52
from support import assert_equals_dense, list_device, queries, scattered

import tfp_stgp as stgp
from tfp_stgp.inference.engines.choices import Size, get_engine
from tfp_stgp.inference.engines.joins import CyclicReduction, InTurn
from tfp_stgp.inference.neighbours import vectorised
from tfp_stgp.inference.neighbours.conditionals import tile_length
from tfp_stgp.inference.neighbours.summands import split


def choices():
    t = np.arange(600_000.0)[:, None]
    return (
        type(get_engine("auto").plan(Size(state=2, site=1, steps=10**6, noisy=True)).join),
        type(stgp.models.MarkovGPR((t, np.sin(t)), Matern52()).as_problem().solver).__name__,
        vectorised.is_worthwhile(split(Matern32(), 3)[0], 10**5, 31),
        tile_length(31),
        tile_length(90, most=32),
    )


@pytest.mark.parametrize("kind", ["GPU", "TPU"])
def test_an_accelerator_is_spared_the_cpus_loops_and_short_tiles(kind, monkeypatch):
    assert choices() == (InTurn, "Regular", True, 256, 32)
    list_device(monkeypatch, kind)
    assert choices() == (CyclicReduction, "Full", False, 4096, 512)


@pytest.mark.thorough
@pytest.mark.usefixtures("exact_distances")
def test_an_accelerators_tiles_give_the_dense_answers(monkeypatch):
    list_device(monkeypatch, "GPU")
    X, Y = scattered(23)  # No other test has this shape, so its graphs are traced now.
    model = stgp.models.VecchiaGPR((X, Y), stgp.kernels.Matern72(), noise_variance=0.1)
    assert_equals_dense(model, queries(X))
