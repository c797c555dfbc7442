"""Spectral mixtures with several outputs, against their definition and against LEG kernels."""

import numpy as np
import pytest
import scipy.linalg
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close, leg_covariance

import tfp_stgp as stgp
from tfp_stgp.kernels import CauchySpectralMixture, MultioutputSpectralMixture

TIMES = np.array([0.3, 0.0, 1.7, 0.3, 4.0])


@given(st.integers(1, 3), st.integers(1, 3), st.integers(0, 1000))
def test_it_is_the_papers_complex_mixture_and_a_leg_kernel(peaks, outputs, seed):
    random = np.random.default_rng(seed)
    b = random.normal(size=(peaks, outputs)) + 1j * random.normal(size=(peaks, outputs))
    radians, decays = random.normal(0, 3, peaks), random.uniform(0.1, 2, peaks)
    kernel = MultioutputSpectralMixture(abs(b), radians / (2 * np.pi), 1 / decays, np.angle(b))
    ours = kernel(TIMES[:, None], full_cov=True, full_output_cov=True).numpy()

    lag = (TIMES[:, None] - TIMES)[..., None]
    cauchy = np.exp(1j * radians * lag - decays * abs(lag))
    assert_close(ours, np.einsum("ijk,kp,kq->ipjq", cauchy, b, b.conj()).real)

    N = np.diag(np.repeat(np.sqrt(2 * decays), 2))
    R = scipy.linalg.block_diag(*([[0, 2 * x], [0, 0]] for x in radians))
    B = np.stack([b.real.T, -b.imag.T], -1).reshape(outputs, -1)
    assert_close(ours.reshape(5 * outputs, -1), leg_covariance(TIMES, N, R, B))


def test_one_output_is_the_scalar_mixture():
    kernel = MultioutputSpectralMixture([[2.0], [-0.5]], [0.3, 1.0], [1.0, 4.0], [[0.7], [2.0]])
    scalar = CauchySpectralMixture([4.0, 0.25], [0.3, 1.0], [1.0, 4.0])
    assert_close(kernel(TIMES[:, None]), scalar(TIMES[:, None]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1.0, 2.0], [1.0], [1.0]), r"`amplitudes` must have shape \[peaks, outputs\]"),
        (([[1.0, 2.0]], [1.0, 2.0], [1.0]), r"`frequencies` must have shape \[1\]"),
        (([[1.0, 2.0]], [1.0], [1.0, 2.0]), r"`lengthscales` must have shape \[1\]"),
        (([[1.0, 2.0]], [1.0], [0.0]), "`lengthscales` must be a list of positive"),
        (([[1.0, 2.0]], [1.0], [1.0], [0.0, 1.0]), r"`phases` must have shape \[1, 2\]"),
        (([[1.0, np.nan]], [1.0], [1.0]), r"amplitudes\[0, 1\] is nan"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        MultioutputSpectralMixture(*arguments)


@pytest.mark.thorough
def test_a_fit_finds_the_lead_and_survives_saving_and_export(tmp_path):
    random = np.random.default_rng(0)
    X = random.uniform(0, 60, (300, 1))
    Y = np.hstack([np.sin(X), 2 * np.sin(X - 1)]) + 0.1 * random.normal(size=(300, 2))
    model = stgp.models.MarkovGPR((X, Y), MultioutputSpectralMixture([[1.0, 1.0]], [0.15], [20.0]))
    stgp.fit(model, max_steps=100, progress=False)
    (b,) = model.kernel.amplitudes.numpy() * np.exp(1j * model.kernel.phases.numpy())
    assert abs(b[1] / b[0] - 2 * np.exp(-1j)) < 0.1
    assert abs(2 * np.pi * model.kernel.frequencies.numpy()[0] - 1) < 0.01

    rows = TIMES[:, None]
    stgp.save(model, tmp_path / "saved")
    assert_close(stgp.load(tmp_path / "saved").predict_f(rows), model.predict_f(rows))
    stgp.export(model, tmp_path / "served")
    served = tf.saved_model.load(str(tmp_path / "served"))
    found = served.signatures["serving_default"](X=tf.constant(rows))
    assert_close([found["f_mean"], found["f_variance"]], model.predict_f(rows))
