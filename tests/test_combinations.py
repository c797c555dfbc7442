"""Kernel × likelihood × rule × engine × layout, against each rule iterated densely in NumPy."""

import gpflow
import numpy as np
import pytest
import scipy.special
import scipy.stats
import tensorflow as tf
from gpflow.kernels import Constant, Cosine, Matern12, Matern32, RationalQuadratic, White
from support import Separable, assert_close, queries, random_leg

import tfp_stgp as stgp
from tfp_stgp.inference import CVI, ExtendedEP, Laplace, PowerEP, StatisticalEP
from tfp_stgp.models import MarkovSVGP, MarkovVGP

expit = scipy.special.expit
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(60)
WEIGHTS /= WEIGHTS.sum()

KERNELS = {
    "matern": lambda: Matern32(0.6, 1.5),
    "sum": lambda: Matern12(0.3, 2.0) + Constant(0.2) + White(0.05),
    "product": lambda: Matern12(0.5, 3.0) * Cosine(lengthscales=2.5),
    "leg": lambda: stgp.kernels.LEG(*random_leg(2, 1)[:2], [[0.5, 0.4]]),
    "wiener": lambda: stgp.kernels.Wiener(0.05, origin=-2.0),
    "no form": lambda: RationalQuadratic(),
}
# GPflow's likelihood, SciPy's distribution of y given f.
LIKELIHOODS = {
    "gaussian": (lambda: gpflow.likelihoods.Gaussian(0.3), lambda f: scipy.stats.norm(f, 0.3**0.5)),
    "poisson": (gpflow.likelihoods.Poisson, lambda f: scipy.stats.poisson(np.exp(f))),
    "bernoulli": (
        lambda: gpflow.likelihoods.Bernoulli(tf.sigmoid),
        lambda f: scipy.stats.bernoulli(expit(f)),
    ),
    "exponential": (gpflow.likelihoods.Exponential, lambda f: scipy.stats.expon(0, np.exp(f))),
}
RULES = {
    "cvi": CVI(),
    "ep": PowerEP(0.7),
    "laplace": Laplace(),
    "extended": ExtendedEP(),
    "statistical": StatisticalEP(),
}
ENGINES = ["kalman", "scan", "cyclic_reduction"]
LAYOUTS = ["series", "two columns", "stations", "grid", "pseudo-points", "inducing times"]


def combinations(count):
    """Each run of six has every value of every factor."""
    random, factors = np.random.default_rng(0), (KERNELS, LIKELIHOODS, RULES, ENGINES, LAYOUTS)
    for _ in range(count // 6):
        yield from zip(*(random.permutation(np.resize(list(x), 6)) for x in factors), strict=True)


def log_density(given, y):
    return given.logpmf(y) if hasattr(given.dist, "logpmf") else given.logpdf(y)


def wanted(rule, family, y, mean, variance, shift, precision):
    """Each row's site, from its marginal. All are columns."""
    if rule == "ep":
        power = RULES[rule].power
        spread = 1 / (1 / variance - power * precision)
        centre = spread * (mean / variance - power * shift)
        f = centre + spread**0.5 * NODES
        tilt = scipy.special.softmax(power * log_density(family(f), y) + np.log(WEIGHTS), 1)
        first = np.sum(tilt * f, 1, keepdims=True)
        second = np.sum(tilt * (f - first) ** 2, 1, keepdims=True)
        return (first / second - centre / spread) / power, (1 / second - 1 / spread) / power
    # The rules that work at the mean are the limits of those that average about it.
    scale = 3e-4 if rule in ("laplace", "extended") else variance**0.5
    given, average = family(mean + scale * NODES), lambda x: x @ WEIGHTS[:, None]
    if rule in ("cvi", "laplace"):
        values = log_density(given, y)
        values -= average(values)
        slope, new = average(values * NODES) / scale, -average(values * (NODES**2 - 1)) / scale**2
    else:
        error = given.mean() - (expected := average(given.mean()))
        gain = average(error * NODES) / scale
        noise = average(error**2 + given.var()) - (gain * scale) ** 2
        slope, new = gain * (y - expected) / noise, gain**2 / noise
    return slope + new * mean, new


def dense(rule, family, kernel, X, y, Xnew):
    X, y = X[~np.isnan(y)], y[~np.isnan(y), None]
    K, cross = kernel(X).numpy(), kernel(X, Xnew).numpy()
    shift, precision = np.zeros((2, *y.shape))
    for _ in range(100):
        solve = np.linalg.inv(np.eye(len(K)) + precision * K)
        marginal = K @ solve @ shift, np.diag(K @ solve)[:, None]
        new = wanted(rule, family, y, *marginal, shift, precision)
        shift, precision = (shift + new[0]) / 2, (precision + new[1]) / 2
    explained = np.sum(cross * (solve @ (precision * cross)), 0)
    return (cross.T @ solve @ shift)[:, 0], kernel(Xnew, full_cov=False) - explained


@pytest.mark.thorough(after=6)
@pytest.mark.parametrize("names", list(combinations(36)), ids="-".join)
def test_right_or_refused(names, exact_distances):
    kernel, likelihood, rule, engine, layout = map(str, names)
    random, (build, family) = np.random.default_rng(1), LIKELIHOODS[likelihood]
    over_time, times = KERNELS[kernel](), np.cumsum(random.uniform(0.2, 1, 8))
    X, own = random.choice(times, (24, 1)), over_time
    if layout in ("stations", "grid", "pseudo-points"):
        places, own = random.uniform(0, 3, (3, 1)), Separable(over_time, Matern12())
        X = np.hstack(
            [np.repeat(times, 3)[:, None] if layout == "grid" else X, np.tile(places, (8, 1))]
        )
    F = np.sin(X.sum(1, keepdims=True) + np.arange(1 + (layout == "two columns"))) / 2
    Y = 1.0 * family(F).rvs(random_state=random)
    Y[[] if layout == "grid" else [2, 11], 0] = np.nan
    options = {"inference": RULES[rule], "engine": engine}
    if layout == "pseudo-points":
        options["inducing_variable"] = places
    if layout == "inducing times":
        options["inducing_times"] = times
    cls = MarkovSVGP if len(options) > 2 else MarkovVGP
    if kernel == "no form":
        with pytest.raises((TypeError, ValueError), match="RationalQuadratic"):
            cls((X, Y), own, build(), **options)
        return
    model, Xnew = cls((X, Y), own, build(), **options), queries(X)
    assert model.update_sites(300).change < 1e-7
    expected = [dense(rule, family, own, X, y, Xnew) for y in Y.T]
    for actual, reference in zip(model.predict_f(Xnew), np.stack(expected, -1), strict=True):
        assert_close(actual, reference, 1e-5)  # Twenty nodes of quadrature set this.
