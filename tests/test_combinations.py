"""Kernel × likelihood × rule × engine × layout, against each rule iterated densely in NumPy."""

import gpflow
import numpy as np
import pytest
import scipy.linalg
import scipy.special
import scipy.stats
import tensorflow as tf
from gpflow.kernels import Constant, Cosine, Matern12, Matern32, RationalQuadratic, White
from support import Separable, assert_close, queries, random_leg

import tfp_stgp as stgp
from tfp_stgp.inference import CVI, ExtendedEP, Laplace, PowerEP, StatisticalEP
from tfp_stgp.models import MarkovSVGP, MarkovVGP

pytestmark = pytest.mark.slow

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


def states():
    """Each stationary kernel's feedback matrix, its state's covariance, and how f reads it."""
    rate, turn, (N, R) = 3**0.5 / 1.5, 2 * np.pi / 2.5, random_leg(2, 1)[:2]
    return {
        "matern": ([[0, 1], [-(rate**2), -2 * rate]], 0.6 * np.diag([1, rate**2]), [1, 0]),
        "sum": (np.diag([-1 / 2, 0]), np.diag([0.3, 0.2]), [1, 1]),
        "product": ([[-1 / 3, -turn], [turn, -1 / 3]], 0.5 * np.eye(2), [1, 0]),
        "leg": (-(N @ N.T + R - R.T) / 2, np.eye(2), [0.5, 0.4]),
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


# No draw sets a White term, which the sites do reach, beside a leftover, which they do not.
WHITE_AND_SPARSE = [("sum", "poisson", "ep", "kalman", layout) for layout in LAYOUTS[-2:]]


def log_density(given, y):
    return given.logpmf(y) if hasattr(given.dist, "logpmf") else given.logpdf(y)


def through_states(name, kernel, knots, X):
    """The covariance of f's conditional mean, given the whole state at the inducing times."""
    if name == "wiener":  # Its state is f.
        return kernel(X, knots).numpy() @ np.linalg.solve(kernel(knots), kernel(knots, X))
    feedback, covariance, emission = map(np.array, states()[name])

    def block(lag):
        forwards = scipy.linalg.expm(abs(lag) * feedback) @ covariance
        return forwards if lag >= 0 else forwards.T

    def between(A, B):
        return np.block([[block(s - t) for t in B[:, 0]] for s in A[:, 0]])

    read = np.kron(np.eye(len(X)), emission)
    assert_close(read @ between(X, X) @ read.T, kernel(X, X))
    cross = read @ between(X, knots)
    return cross @ np.linalg.pinv(between(knots, knots), 1e-10) @ cross.T


def through_places(kernel, Z, X):
    """The same, given f at the pseudo-points at all times."""
    cross = kernel.space(X[:, 1:], Z).numpy()
    return kernel.time(X[:, :1], X[:, :1]) * (cross @ np.linalg.solve(kernel.space(Z), cross.T))


def wanted(rule, family, y, mean, variance, leftover, shift, precision):
    """Each row's site, from its marginal, to which f adds the leftover. All are columns."""
    if rule == "ep":
        power = RULES[rule].power
        spread = 1 / (1 / variance - power * precision)
        centre = spread * (mean / variance - power * shift)
        f = centre + (spread + leftover) ** 0.5 * NODES
        tilt = scipy.special.softmax(power * log_density(family(f), y) + np.log(WEIGHTS), 1)
        first = np.sum(tilt * f, 1, keepdims=True)
        second = np.sum(tilt * (f - first) ** 2, 1, keepdims=True)
        share = spread / (spread + leftover)  # The site acts on only this part of f.
        first, second = centre + share * (first - centre), share * leftover + share**2 * second
        return (first / second - centre / spread) / power, (1 / second - 1 / spread) / power
    # The rules that work at the mean are the limits of those that average about it.
    scale = 3e-4 if rule in ("laplace", "extended") else (variance + leftover) ** 0.5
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


def dense(rule, family, kernel, kept, X, y, Xnew):
    """`kept` is the covariance that the approximation keeps, over X and then Xnew."""
    seen = np.flatnonzero(~np.isnan(y))
    cross, kept = kept[seen, len(X) :], kept[np.ix_(seen, seen)]
    X, y = X[seen], y[seen, None]
    lost = kernel(X, X).numpy() - kept  # Given two arguments, a kernel leaves out its White terms.
    K, leftover = kernel(X).numpy() - lost, np.diag(lost)[:, None]
    shift, precision = np.zeros((2, *y.shape))
    for _ in range(100):
        solve = np.linalg.inv(np.eye(len(K)) + precision * K)
        marginal = K @ solve @ shift, np.diag(K @ solve)[:, None]
        new = wanted(rule, family, y, *marginal, leftover, shift, precision)
        shift, precision = (shift + new[0]) / 2, (precision + new[1]) / 2
    explained = np.sum(cross * (solve @ (precision * cross)), 0)
    return (cross.T @ solve @ shift)[:, 0], kernel(Xnew, full_cov=False) - explained


@pytest.mark.thorough(after=6)
@pytest.mark.parametrize("names", [*combinations(36), *WHITE_AND_SPARSE], ids="-".join)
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
    Xnew = queries(X)
    every = np.vstack([X, Xnew])
    kept = whole = own(every, every).numpy()
    if layout == "pseudo-points":
        options["inducing_variable"] = Z = np.array([[1.0], [2.0]])
    if layout == "inducing times":
        options["inducing_times"] = knots = np.linspace(times[0] + 0.1, times[-1] - 0.1, 3)[:, None]
    cls = MarkovSVGP if len(options) > 2 else MarkovVGP
    if kernel == "no form":
        with pytest.raises((TypeError, ValueError), match="RationalQuadratic"):
            cls((X, Y), own, build(), **options)
        return
    if layout == "pseudo-points":
        kept = through_places(own, Z, every)
    if layout == "inducing times":
        kept = through_states(kernel, own, knots, every)
    if cls is MarkovSVGP:  # The rows lose enough for the exact posterior to fail.
        assert np.max(1 - np.diag(kept)[: len(X)] / np.diag(whole)[: len(X)]) > 0.02
    model = cls((X, Y), own, build(), **options)
    assert model.update_sites(300).change < 1e-7
    expected = [dense(rule, family, own, np.asarray(kept), X, y, Xnew) for y in Y.T]
    for actual, reference in zip(model.predict_f(Xnew), np.stack(expected, -1), strict=True):
        assert_close(actual, reference, 1e-5)  # Twenty nodes of quadrature set this.
