"""The table of models against capabilities in `docs/models.md` is true."""

import copy
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf
from gpflow.kernels import Matern12, SquaredExponential
from gpflow.likelihoods import Gaussian
from support import assert_close, separable, stations

import tfp_stgp as stgp
from tfp_stgp import models

X, Y = stations()
LATER = X[:3] + [30, 0, 0]


def table():
    page = (Path(__file__).parents[1] / "docs" / "models.md").read_text()
    lines = page.split("## What each model does\n\n")[1].split("\n\n")[0].splitlines()
    cells = [[x.strip().replace("`", "") for x in line.split("|")[1:-1]] for line in lines]
    (_, *names), _, *rows = cells
    return {model: dict(zip(names, answers, strict=True)) for model, *answers in rows}


def sparse(**options):
    return models.MarkovSVGP((X, Y), separable(), Gaussian(), 5, **options)


def mixing(name):
    return models.InfiniteLMM((X, Y), [Matern12()], [SquaredExponential()], 3, approximation=name)


MODELS = {
    "MarkovGPR": lambda: models.MarkovGPR((X, Y), separable()),
    "MarkovVGP": lambda: models.MarkovVGP((X, Y), separable(), Gaussian()),
    "MarkovSGPR": lambda: models.MarkovSGPR((X, Y), separable(), 5),
    "ChunkedGPR": lambda: models.ChunkedGPR([(X, Y)], separable()),
    "VecchiaGPR": lambda: models.VecchiaGPR((X, Y), separable(), neighbours=8),
    "VecchiaVGP": lambda: models.VecchiaVGP((X, Y), separable(), Gaussian(), neighbours=8),
    "AveragedGPR": lambda: models.AveragedGPR((X, Y), num_kernels=8, num_members=4),
    "MarkovSVGP": sparse,
    "MarkovSVGP, a rule other than CVI": lambda: sparse(inference=stgp.inference.Laplace()),
    "MarkovSVGP, mean-field": lambda: sparse(mean_field=True),
    "MarkovSVGP, inducing times": lambda: sparse(inducing_times=4),
    "InfiniteLMM, exact": lambda: mixing("exact_latents"),
    "InfiniteLMM, decoupled or mean-field": lambda: mixing("mean_field"),
}


def minibatches(model, _):
    assert stgp.fit(model, batch_size=20, max_steps=2, progress=False).steps == 2


def full_cov(model, _):
    covariance = model.predict_f(LATER, full_cov=True)[1]
    assert_close(np.diag(covariance[0]), model.predict_f(LATER)[1][:, 0])


def samples(model, _):
    source = model.posterior() if hasattr(model, "posterior") else model
    assert np.ptp(source.predict_f_samples(LATER, 2, seed=0), 0).min() > 0


def update(model, _):
    if not hasattr(model, "posterior"):
        raise NotImplementedError
    before = model.posterior()
    assert np.all(before.update(LATER, Y[:3]).predict_f(LATER)[1] < before.predict_f(LATER)[1])


def export(model, folder):
    stgp.export(model, folder / "served")
    served = tf.saved_model.load(folder / "served")
    assert_close(served.predict(LATER)["y_variance"], model.predict_y(LATER)[1])


def keras_fit(model, _):
    before, trainer = copy.deepcopy(model), stgp.training.KerasModel(model)
    trainer.compile(keras.optimizers.Adam(0.05))
    trainer.fit(epochs=6, verbose=0)
    assert model.likelihood.variance.numpy() != before.likelihood.variance.numpy()


CAPABILITIES = {
    "minibatches": minibatches,
    "full_cov": full_cov,
    "samples": samples,
    "update": update,
    "export": export,
    "Keras fit": keras_fit,
}


def test_the_table_has_every_model():
    assert set(table()) == set(MODELS)
    assert {name.split(",")[0] for name in MODELS} == set(models.__all__) - {"Posterior"}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_each_model_does_what_the_table_says(name, tmp_path):
    model = MODELS[name]()
    for capability, answer in table()[name].items():
        if answer == "yes":
            CAPABILITIES[capability](model, tmp_path)
        else:
            with pytest.raises((ValueError, NotImplementedError)):
                CAPABILITIES[capability](model, tmp_path)
