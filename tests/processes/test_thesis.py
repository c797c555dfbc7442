"""The figures of chapter 2 of Tebbutt (2022), through GPflow's own models."""

import gpflow
import numpy as np
import pytest
from gpflow.kernels import Constant, SquaredExponential, White
from gpflow.models import GPR, SGPR, SVGP, VGP
from support import assert_close, natural_gradients

import tfp_stgp as stgp
from tfp_stgp.processes import GP, Programme

GRID = np.linspace(0.5, 9.5, 19)


def smooth(variance=1.0, lengthscale=1.0):
    return GP(SquaredExponential(variance, lengthscale))


def conditioned(programme, X, Y, noise=1e-5):
    return GPR((X, Y), programme.kernel, programme.mean_function, noise)


def assert_same_posterior(model, reference, X, means, variances):
    """Each variance is held to its own size, which may be far below the means'."""
    (mean, variance), expected = model.predict_f(X), reference.predict_f(X)
    assert_close(mean, expected[0], means)
    np.testing.assert_allclose(variance, expected[1], rtol=variances, equal_nan=False)


@pytest.mark.parametrize("bias", [Constant(), SquaredExponential(1.0, 8.0)], ids=["2.2", "2.3"])
def test_a_biased_sensor(bias):
    f, b, noise = smooth(), GP(bias), GP(White(0.01))
    programme = Programme(f=f, bias=b, y=f + noise, biased=f + b + noise)
    times = np.random.default_rng(0).uniform(0, 10, 55)
    X = programme.inputs(f=times[:3], y=times[3:15], biased=times[15:])
    unknown = programme.inputs(f=GRID, bias=GRID)
    Y, truth = np.split(programme.sample(np.vstack([X, unknown]), seed=1), [55])
    mean, variance = conditioned(programme, X, Y).predict_f(unknown)
    assert np.all(np.abs(mean - truth) < 3.5 * np.sqrt(variance)) and np.median(variance) < 0.01

    t, biased = times[:, None], np.arange(55)[:, None] >= 15
    by_hand = f.kernel(t) + bias(t) * (biased & biased.T) + np.diag(0.01 * (np.arange(55) >= 3))
    assert_close(programme.kernel(X), by_hand)


def test_an_integral_from_its_derivative():
    """Figure 2.5: the integral is pinned at zero, and only the integrand is seen elsewhere."""
    integral = smooth(4.0, 2.0)
    programme = Programme(integral=integral, integrand=integral.derivative())
    X = programme.inputs(integral=[0.0], integrand=(times := np.linspace(0, 10, 25)))
    model = conditioned(programme, X, np.append(0, np.cos(times))[:, None])
    assert_close(model.predict_f(programme.inputs(integral=GRID))[0][:, 0], np.sin(GRID), 3e-3)


def test_deconvolution():
    """Figure 2.6. The filter exp(-y²) damps sin(x) to √π exp(-1/4) sin(x)."""
    f = smooth()
    programme = Programme(f=f, g=np.pi**0.5 * f.convolve(0.5**0.5))
    times = np.linspace(-3, 13, 30)
    model = conditioned(
        programme, programme.inputs(g=times), np.pi**0.5 * np.exp(-0.25) * np.sin(times)[:, None]
    )
    assert_close(model.predict_f(programme.inputs(f=GRID))[0][:, 0], np.sin(GRID), 3e-3)


def sum_of_two():
    f1, f2 = GP(SquaredExponential(), 0.4), smooth()
    programme, times = (
        Programme(f1=f1, f2=f2, f3=f1 + f2),
        np.random.default_rng(0).uniform(0, 10, 40),
    )
    return programme, programme.inputs(f1=times[:20], f3=times[20:])


def test_pseudo_points_belong_in_the_parts_of_a_sum():
    """Figure 2.12."""
    programme, X = sum_of_two()
    Y, new = programme.sample(X, seed=0), programme.inputs(f1=GRID, f2=GRID, f3=GRID)
    exact, places = conditioned(programme, X, Y, 0.01), np.linspace(0, 10, 18)
    parts, whole = (
        SGPR(
            (X, Y), programme.kernel, Z, mean_function=programme.mean_function, noise_variance=0.01
        )
        for Z in (programme.inputs(f1=places, f2=places), programme.inputs(f3=places))
    )
    assert_same_posterior(parts, exact, new, means=2e-4, variances=5e-3)
    assert whole.elbo() + 100 < parts.elbo() < exact.log_marginal_likelihood()
    stgp.fit(parts, max_steps=2, progress=False)
    assert parts.inducing_variable.Z[:, 1].numpy().tolist() == [0] * 18 + [1] * 18


def test_pseudo_points_on_the_axes_of_an_additive_model():
    """Figure 2.14."""
    f1, f2, axis = smooth(), smooth(), np.linspace(0, 10, 25)
    programme = Programme(f1=f1, f2=f2, f3=0.5 * (f1.select(0) + f2.select(1)))
    Z, new = programme.inputs(f1=axis, f2=axis), programme.inputs(f1=GRID, f2=GRID)
    X = programme.inputs(f3=np.random.default_rng(0).uniform(0, 10, (300, 2)))
    Y = programme.sample(X, seed=0)
    additive = SquaredExponential(0.25, active_dims=[0]) + SquaredExponential(0.25, active_dims=[1])
    assert_close(programme.kernel(X), additive(X))
    sparse = SGPR((X, Y), programme.kernel, Z, noise_variance=0.01)
    exact = conditioned(programme, X, Y, 0.01)
    assert_same_posterior(sparse, exact, new, means=1e-5, variances=1e-5)


@pytest.mark.thorough
def test_an_exponential_likelihood():
    """Figure 2.16: VGP, SVGP, CVI and Laplace find nearly one posterior."""
    programme, X = sum_of_two()
    Y = np.random.default_rng(0).exponential(np.exp(programme.sample(X, seed=0)))
    parts, mean = (programme.kernel, gpflow.likelihoods.Exponential()), programme.mean_function
    dense, sparse = VGP((X, Y), *parts, mean), SVGP(*parts, X, mean_function=mean)
    for model, loss in (
        (dense, dense.training_loss),
        (sparse, sparse.training_loss_closure((X, Y))),
    ):
        natural_gradients(model, loss, steps=30)
    new = programme.inputs(f2=GRID)
    assert_same_posterior(sparse, dense, new, means=4e-5, variances=2e-5)
    for rule, means, variances in (
        (stgp.inference.CVI(), 1e-4, 2e-4),
        (stgp.inference.Laplace(), 0.08, 0.04),
    ):
        model = stgp.models.MarkovVGP((X, Y), *parts, mean, inference=rule)
        model.update_sites(30)
        assert_same_posterior(model, dense, new, means, variances)
