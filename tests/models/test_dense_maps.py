"""Large maps from the dense solver, against GPflow's `GPR`."""

import numpy as np
import pytest
from gpflow.kernels import Linear, Matern12, Matern32
from support import assert_close, dense_twin

from tfp_stgp.inference.solvers import dense_maps
from tfp_stgp.models import MarkovGPR

pytestmark = pytest.mark.usefixtures("exact_distances")


@pytest.mark.parametrize("skeleton_rows", [224, 176, 48], ids=["enough", "scarce", "too few"])
def test_skeletons_change_no_answer(skeleton_rows, monkeypatch):
    random, errors = np.random.default_rng(0), []
    X = random.random((600, 3))
    Y = np.sin(9 * X[:, :1]) + 0.3 * random.normal(size=(600, 2))
    kernel = Matern32(0.7, 0.2, active_dims=[0, 1]) + Matern12(0.3, 0.1, active_dims=[0, 1])
    model = MarkovGPR((X, Y), kernel + Linear(active_dims=[2]), noise_variance=0.1, engine="dense")
    queries = random.random((2000, 3)) * [0.25, 0.125, 1] + [0.3, 0.4, 0]
    real = dense_maps.skeleton

    def recorded(*arguments):
        found = real(*arguments)
        errors.extend(found.errors.numpy())
        return found

    monkeypatch.setattr(dense_maps, "SKELETON", skeleton_rows)
    monkeypatch.setattr(dense_maps, "is_worthwhile", lambda *_: True)
    monkeypatch.setattr(dense_maps, "_patch_size", lambda *_: 1000)
    monkeypatch.setattr(dense_maps, "skeleton", recorded)
    assert_close(model.predict_f(queries), dense_twin(model).predict_f(queries))
    assert len(errors) == len(queries)
    assert (np.median(errors) < 1e-11) == (skeleton_rows > 48)
