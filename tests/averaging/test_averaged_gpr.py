"""`AveragedGPR` equals a dense computation, and it saves, pickles and exports."""

import pickle

import numpy as np
import pytest
import tensorflow as tf
from scipy import special, stats

import tfp_stgp as stgp
from tfp_stgp.inference.averaging import conditioning
from tfp_stgp.inference.averaging.mixture import MAX_LOG_VARIANCE, student_cdf
from tfp_stgp.inference.averaging.prior import resample_members
from tfp_stgp.models import AveragedGPR

pytestmark = pytest.mark.slow

KERNELS = 8


def dense_kernel(kernels, k, rows):
    """Return the covariance of f at rows of (time in steps, design), from the textbook's forms."""
    t, design = rows[:, 0] - rows[:, 0].min(), rows[:, 1:]
    lag = np.abs(t[:, None] - t)
    r1, r3, r5 = (rate * lag for rate in kernels.matern_rates[k])
    materns = np.exp(-r1), (1 + r3) * np.exp(-r3), (1 + r5 + r5**2 / 3) * np.exp(-r5)
    season = np.cos(lag[..., None] * kernels.frequencies) @ kernels.harmonic_variances[k]
    return (
        kernels.walk[k] * np.minimum(t[:, None], t)
        + kernels.slope[k] * np.outer(t, t)
        + np.tensordot(kernels.matern_variances[k], materns, 1)
        + season * np.exp(-kernels.harmonic_rate[k] * lag)
        + kernels.effect_variance[k] * design @ design.T
    )


class Dense:
    """One series' posterior at some queries, by universal kriging under every member."""

    def __init__(self, average, rows, y, queries, shares=False):
        n, members, both = len(y), [], np.vstack([rows, queries])
        angles = both[:, :1] * average.kernels.frequencies
        waves = np.hstack([np.cos(angles), np.sin(angles)])[:, : average.season.shape[1]]
        for logged in range(1 + (y.min() > 0)):
            shared = shares * (
                both[:, 1:] @ average.shared[logged] + waves @ average.season[logged]
            )
            z = (np.log(y) if logged else y) - shared[:n]
            for k in range(KERNELS):
                K = dense_kernel(average.kernels, k, both)
                noise = average.kernels.noise[k]
                C, cross, ones = K[:n, :n] + noise * np.eye(n), K[:n, n:], np.ones(n)
                pull, kriging = np.linalg.solve(C, ones), np.linalg.solve(C, cross)
                level = pull @ z / pull.sum()
                squares = (z - level) @ np.linalg.solve(C, z - level)
                evidence = special.gammaln((n - 1) / 2) - (n - 1) / 2 * np.log(np.pi * squares)
                evidence -= (np.linalg.slogdet(C)[1] + np.log(pull.sum())) / 2
                evidence -= (n - 1) * np.log(y).mean() if logged else 0
                left = 1 - ones @ kriging
                covariance = K[n:, n:] - cross.T @ kriging + np.outer(left, left) / pull.sum()
                mean = level + (z - level) @ kriging + shared[n:]
                scale = np.sqrt((covariance.diagonal() + noise) * squares / (n - 1))
                members.append((evidence, logged, mean, scale, covariance * squares / (n - 3)))
        evidence, logged, self.location, self.scale, self.covariance = map(np.array, zip(*members))  # noqa: B905
        self.logged, self.freedom = logged[:, None] > 0, n - 1
        prior = average.prior[: len(evidence)]
        self.evidence = special.logsumexp(evidence, b=prior)
        self.weights = special.softmax(np.log(prior) + average.power * evidence)

    def cdf(self, y):
        values = np.where(self.logged, np.log(np.maximum(y, 1e-300)), y)
        return self.weights @ stats.t.cdf(values, self.freedom, self.location, self.scale)

    def mean(self):
        variance = np.minimum(self.scale**2 * self.freedom / (self.freedom - 2), MAX_LOG_VARIANCE)
        amounts = np.exp(self.logged * (self.location + variance / 2))
        return self.weights @ np.where(self.logged, amounts, self.location)


def random_panel(random):
    """Return X (time, series, covariates) and Y, with gaps, repeats and unequal lengths."""
    covariates, parts = random.integers(3), []
    for series in range(4):
        count = random.integers(6, 30)
        gaps = [np.ones(count), random.integers(0, 3, count), random.exponential(1, count)]
        t = random.integers(9) + np.cumsum(gaps[0 if series < 2 else random.integers(1, 3)])
        x = random.normal(size=(count, covariates))
        y = np.cumsum(random.normal(0, 0.1, count)) + 0.2 * (np.sin(t) + x.sum(1))
        y = 10.0 ** random.integers(-3, 4) * (np.exp(y) if random.random() < 0.7 else y - y.mean())
        parts.append(np.column_stack([t, np.full(count, 3 * series), x, y]))
    rows = random.permutation(np.vstack(parts))
    return rows[:, :-1], rows[:, -1:]


def in_steps(model, X):
    _, times, design = map(np.asarray, model._cells(X))
    return np.column_stack([times / model._average.panel.step, design])


def whole_average(X, Y, **options):
    sizes = {"num_kernels": KERNELS, "num_members": 2 * KERNELS}
    return AveragedGPR((X, Y), series_column=1, **sizes, **options)


@pytest.mark.thorough(after=4)
@pytest.mark.parametrize("seed", range(8))
def test_random_panels_get_the_dense_answer(seed, monkeypatch):
    monkeypatch.setattr(conditioning, "BLOCK_ROWS", (5, 128)[seed % 4 == 3])
    random = np.random.default_rng(seed)
    X, Y = random_panel(random)
    model = whole_average(X, Y, periods=[6.3, 4][: seed % 3])
    queries = X[:40].copy()
    queries[5:, 0] += random.uniform(-12, 12, len(queries) - 5)
    shares = [0.025, 0.5, 0.9]
    quantiles, mean = model.predict_quantiles(queries, shares), model.predict_y(queries)[0]
    left_out, evidence = model.leave_one_out()[0].numpy(), 0
    for code in np.unique(X[:, 1]):
        own, asked = np.flatnonzero(X[:, 1] == code), queries[:, 1] == code
        rows, y = in_steps(model, X[own]), Y[own, 0]
        sharing = model._average.sharing[int(code) // 3]
        dense = Dense(model._average, rows, y, in_steps(model, queries[asked]), sharing)
        evidence += dense.evidence
        np.testing.assert_allclose(mean.numpy()[asked, 0], dense.mean(), 1e-5, 1e-6 * y.std())
        for share, quantile in zip(shares, quantiles.numpy()[:, asked, 0], strict=True):
            np.testing.assert_allclose(dense.cdf(quantile), share, atol=1e-5)
        if y.min() < np.delete(y, y.argmin()).min() < 0:  # Logs never gain by a row's absence.
            for i in (0, rows[:, 0].argmax()):
                others = np.delete(rows, i, 0), np.delete(y, i)
                expected = Dense(model._average, *others, rows[[i]], sharing).mean()
                np.testing.assert_allclose(left_out[own[i]], expected, atol=1e-5 * y.std())
    np.testing.assert_allclose(model.log_marginal_likelihood(), evidence, atol=1e-4)


def test_draws_have_the_dense_covariance():
    t = np.arange(25.0)
    y = np.cumsum(np.random.default_rng(0).normal(size=25))
    X, queries = (np.column_stack([x, 0 * x]) for x in (t, np.array([27, -2, 3.5, 30])))
    model = whole_average(X, y[:, None] - y.mean())
    dense = Dense(model._average, X[:, :1], y - y.mean(), queries[:, :1])
    draws = model.predict_f_samples(queries, 40_000, seed=1).numpy()[..., 0]
    apart = dense.location - dense.mean()
    covariance = np.tensordot(
        dense.weights, dense.covariance + apart[:, None] * apart[..., None], 1
    )
    sizes = np.sqrt(covariance.diagonal())
    np.testing.assert_allclose((draws.mean(0) - dense.mean()) / sizes, 0, atol=0.02)
    np.testing.assert_allclose(
        (np.cov(draws.T) - covariance) / np.outer(sizes, sizes), 0, atol=0.04
    )
    np.testing.assert_allclose(model.predict_f(queries)[1][:, 0], sizes**2, 1e-6)


def test_a_short_smooth_series_is_interpolated():
    X = np.arange(15.0)[:, None]
    mean, variance = AveragedGPR((X, np.sin(X / 2))).predict_f(X[:-1] + 0.5)
    errors = np.abs(mean - np.sin((X[:-1] + 0.5) / 2))
    assert errors.max() < 0.01
    assert np.all(errors < 3 * np.sqrt(variance))


def test_thin_series_are_named_and_spoil_nothing():
    X = np.arange(30.0)[:, None]
    Y = np.full([30, 5], np.nan)
    Y[:, 0], Y[:, 1], Y[:2, 2], Y[0, 3] = np.random.default_rng(0).normal(9, 1, 30), 4, [1, 2], 7
    with pytest.warns(RuntimeWarning) as caught:
        quantiles = AveragedGPR((X, Y)).predict_quantiles([[31.0]], [0.025, 0.975]).numpy()[:, 0]
    text = " ".join(str(x.message) for x in caught)
    assert all(x in text for x in ("'1' never", "'2' has fewer", "'3' has one", "series '4'"))
    assert np.isfinite(quantiles).all()
    np.testing.assert_allclose(quantiles[:, 1], 4, 1e-6)
    alone = AveragedGPR((X, Y[:, :1])).predict_quantiles([[31.0]], [0.025, 0.975])
    np.testing.assert_allclose(quantiles[:, 0], alone[:, 0, 0], 0.01)


@pytest.mark.filterwarnings("ignore:The model has no rows")
def test_it_saves_pickles_and_exports(tmp_path, monkeypatch):
    monkeypatch.setattr(conditioning, "BLOCK_ROWS", 16)
    X, Y = random_panel(np.random.default_rng(0))
    model = AveragedGPR((X, Y), series_column=1, periods=[6], num_kernels=32)
    queries = X[:20] + 0.5 * np.eye(X.shape[1])[0]
    queries[0, 1] = 99
    expected = model.predict_y(queries)
    stgp.save(model, tmp_path / "saved")
    for other in (stgp.load(tmp_path / "saved"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(other.predict_y(queries), expected)
    stgp.export(model, tmp_path / "served")
    served = tf.saved_model.load(str(tmp_path / "served"))
    found = served.predict(queries)
    np.testing.assert_allclose([found["y_mean"], found["y_variance"]], expected, 1e-5)
    densities = model.predict_log_density((queries, Y[:20]))
    np.testing.assert_allclose(served.log_density(queries, Y[:20])["log_density"], densities, 1e-5)
    assert served.predict(queries[:0])["y_mean"].shape == (0, 1)


def test_thinned_members_stand_for_all():
    weights = special.softmax(np.random.default_rng(0).normal(0, 2, (50, 200)), 1)
    members, kept = resample_members(weights, 32)
    np.testing.assert_allclose(kept.sum(1), 1)
    np.testing.assert_array_equal(members[:, 0], weights.argmax(1))
    for all_of_them, some, shares in zip(weights, members, kept, strict=True):
        error = np.cumsum(np.bincount(some, shares, 200) - all_of_them)
        assert np.abs(error).max() < 1 / 32


def test_the_fast_distribution_function_is_students():
    t, freedom = np.meshgrid(np.linspace(-30, 30, 601), [1.0, 5, 12, 20, 100, 1e9])
    np.testing.assert_allclose(student_cdf(t, freedom), stats.t.cdf(t, freedom), atol=1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"likelihood": "lognormal"}, "must be positive"),
        ({"likelihood": "poisson"}, "must be one of"),
        ({"periods": [0]}, "must be positive"),
        ({"series_column": 1}, "column of X after time"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        AveragedGPR((np.zeros([3, 1]), np.zeros([3, 1])), **options)
