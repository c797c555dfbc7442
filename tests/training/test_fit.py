import gpflow
import numpy as np
import pytest
import support
import tensorflow as tf
import tf_keras
from gpflow.kernels import Matern32
from support import assert_close, dense_twin, series

import tfp_stgp as stgp


class Cliff(gpflow.models.BayesianModel, gpflow.models.InternalDataTrainingLossMixin):
    """A bowl with its bottom at `best`, which fails beyond `edge`."""

    def __init__(self, best, edge, raises=False):
        super().__init__()
        self.x, self.best, self.edge, self.raises = gpflow.Parameter([0.0, 0.0]), best, edge, raises

    def maximum_log_likelihood_objective(self):
        value = -tf.reduce_sum(tf.sqrt(1e-2 + (self.x - self.best) ** 2)) + 0 * tf.sqrt(
            self.edge - self.x[0]
        )
        return tf.debugging.check_numerics(value, "over the edge") if self.raises else value


def test_reaches_gpflows_optimum(capsys):
    model = stgp.models.MarkovGPR(series(), Matern32())
    dense = dense_twin(gpflow.utilities.deepcopy(model))
    history = stgp.fit(model)
    gpflow.optimizers.Scipy().minimize(dense.training_loss, dense.trainable_variables)
    assert history.converged and history.steps == len(history.loss) - 1 > 3
    assert np.all(np.diff(history.loss) <= 0)
    assert_close(history.loss[-1], model.training_loss())
    assert_close(history.loss[-1], dense.training_loss(), 1e-6)
    assert "loss=" in capsys.readouterr().err


def test_pseudo_points_move_and_frozen_parameters_do_not(capsys):
    model = stgp.models.MarkovSGPR(support.scattered(), support.separable(), support.STATIONS)
    gpflow.set_trainable(model.kernel.space.variance, False)
    Z, variance = model.inducing_variable.Z.numpy(), model.kernel.space.variance.numpy()
    history = stgp.fit(model, max_steps=5, progress=False)
    assert (history.steps, history.converged, history.message) == (5, False, "reached max_steps")
    assert np.all(model.inducing_variable.Z.numpy() != Z)
    assert model.kernel.space.variance.numpy() == variance
    assert "fit" not in capsys.readouterr().err


@pytest.mark.parametrize("raises", [False, True])
def test_lbfgs_backs_off_and_still_converges(raises):
    model = Cliff(best=0.3, edge=0.35, raises=raises)
    history = stgp.fit(model, progress=False)
    assert history.backoffs > 0 and history.converged
    assert_close(model.x, [0.3, 0.3], 1e-3)


@pytest.mark.parametrize("keras", [tf.keras, tf_keras], ids=["Keras 3", "tf_keras"])
def test_keras_optimisers_back_off(keras):
    model = Cliff(best=0.3, edge=0.4)
    history = stgp.fit(
        model, optimizer=keras.optimizers.Adam(0.5, beta_1=0.3), max_steps=30, progress=False
    )
    assert history.backoffs > 0 and history.steps == 30
    assert_close(history.loss[-1], model.training_loss())
    assert history.loss[-1] < history.loss[0]


def test_an_optimum_beyond_reach_is_reported_and_leaves_no_nan():
    model = Cliff(best=2.0, edge=0.5)
    with pytest.warns(RuntimeWarning, match="fails numerically"):
        history = stgp.fit(model, progress=False)
    assert not history.converged
    assert 0.45 < model.x[0] <= 0.5
    assert_close(history.loss[-1], model.training_loss())


def test_a_bad_start_is_an_error():
    with pytest.raises(ValueError, match="cannot start.*over the edge"):
        stgp.fit(Cliff(best=0.0, edge=-1.0, raises=True), progress=False)


def test_callbacks_can_stop_and_ctrl_c_keeps_the_last_step():
    model, seen = Cliff(best=3.0, edge=99.0), []
    history = stgp.fit(
        model,
        callbacks=[lambda step, _: step == 1, lambda *step: seen.append(step)],
        progress=False,
    )
    assert seen == [(1, history.loss[1])]

    def interrupt(step, loss):
        seen.append(loss)
        model.x.assign([50.0, 50.0])  # as if in the middle of a trial step
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        stgp.fit(model, callbacks=[interrupt], progress=False)
    assert_close(model.training_loss(), seen[-1])


def test_nothing_to_do():
    model = Cliff(best=1.0, edge=2.0)
    assert stgp.fit(model, max_steps=0, progress=False).steps == 0
    gpflow.set_trainable(model, False)
    assert stgp.fit(model).message == "nothing is trainable"


@pytest.mark.parametrize(
    "option", [{"optimizer": "adam"}, {"max_steps": -1}, {"batch_size": 8}, {"callbacks": print}]
)
def test_bad_options_are_named(option):
    with pytest.raises((TypeError, ValueError), match=next(iter(option))):
        stgp.fit(Cliff(best=1.0, edge=2.0), **option)
