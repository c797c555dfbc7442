import itertools

import gpflow
import numpy as np
import pytest
import scipy.linalg
import scipy.special
import scipy.stats
import tensorflow as tf
from gpflow.kernels import Matern32, RationalQuadratic, SquaredExponential
from matplotlib.figure import Figure
from support import assert_close, finite_differences, value_and_gradient

import tfp_stgp as stgp
from tfp_stgp.inference.mixing.elbo import APPROXIMATIONS
from tfp_stgp.inference.mixing.factors import FactorMoments
from tfp_stgp.models import InfiniteLMM

pytestmark = pytest.mark.slow

TIMES, GRID = np.arange(15.0)[:, None], np.indices((7, 7)).reshape(2, -1).T / 6


def kernels():
    return (
        [Matern32(1 / 3, scale) for scale in (10.0, 5.0, 1.0)],
        [SquaredExponential(1.0, scale) for scale in (0.6, 0.4, 0.25)],
    )


def simulate():
    """The thesis's miniature set: J = 3, and 100 random places at each of 15 times."""
    random = np.random.default_rng(0)
    places, time = random.random((100, 2)), np.repeat(np.arange(15), 100)
    x, h = (
        np.column_stack([random.multivariate_normal(np.zeros(len(at)), k(at)) for k in own])
        for own, at in zip(kernels(), (TIMES, places), strict=True)
    )
    F = (x @ h.T).reshape(-1, 1)
    return (
        np.column_stack([time, np.tile(places, (15, 1))]),
        F + random.normal(0, 0.1, F.shape),
        F,
        h,
    )


X, Y, F, BASES = simulate()


def build(approximation="exact_latents", **options):
    model = InfiniteLMM(
        (X, Y), *kernels(), GRID, approximation=approximation, **{"noise_variance": 0.01} | options
    )
    gpflow.set_trainable(model, False)
    return model


@pytest.fixture(scope="module")
def fitted():
    models = {name: build(name) for name in APPROXIMATIONS}
    assert all(stgp.fit(x, progress=False).converged for x in models.values())
    return models


@pytest.mark.parametrize("approximation", ["exact_latents", "exact_bases"])
def test_given_one_factor_the_inner_term_is_the_dense_log_density(approximation):
    random = np.random.default_rng(1)
    rows = random.choice(np.flatnonzero(np.arange(1500) % 100 < 6), 70)
    x, y, bias, noise = X[rows], Y[rows].copy(), random.normal(size=70), random.uniform(0.1, 1, 70)
    y[0], (time, space) = np.nan, kernels()
    model = InfiniteLMM(
        (x, y), time, space, X[:6, 1:], approximation=approximation, bias=bias, noise_variance=noise
    )
    problem, (x, y, bias, noise) = model.as_problem(), (v[1:] for v in (x, y, bias, noise))
    onto, keys = problem.approximation.inner, problem.rows.keys.numpy()
    fixed = random.normal(size=(1, problem.rows.shape[1 - onto], 3))
    sites = problem.rows.sites(onto, FactorMoments.at(tf.constant(fixed)), problem.noise)
    found = (
        problem.inner.condition(sites, False)[0]
        + problem.rows.log_scale(problem.noise, 69)
        + problem.log_weight
    )
    own, at = (space, x[:, 1:]) if onto else (time, x[:, :1])
    terms = (
        np.outer(w, w) * k(at) for w, k in zip(fixed[0, keys[:, 1 - onto]].T, own, strict=True)
    )
    assert_close(
        found, scipy.stats.multivariate_normal(bias, sum(terms) + np.diag(noise)).logpdf(y[:, 0])
    )


@pytest.mark.thorough
@pytest.mark.parametrize("approximation", APPROXIMATIONS)
def test_the_elbo_is_just_below_the_evidence(approximation):
    """With one basis at one place, the evidence is an integral over one number."""
    x, y = np.column_stack([TIMES, 0 * TIMES]), 2 * np.sin(TIMES / 2)
    kernel, h = Matern32(1.0, 3.0), np.linspace(0.01, 8, 800)
    model = InfiniteLMM(
        (x, y),
        [kernel],
        [Matern32()],
        1,
        approximation=approximation,
        noise_variance=0.1,
        num_samples=40,
    )
    gpflow.set_trainable(model, False)
    stgp.fit(model, progress=False)
    given = [
        scipy.stats.multivariate_normal(cov=a**2 * kernel(TIMES) + 0.1 * np.eye(15)).logpdf(y[:, 0])
        for a in h
    ]
    one_sign = scipy.special.logsumexp(given + scipy.stats.norm.logpdf(h), b=0.01)
    assert one_sign - 1.5 < model.elbo() < one_sign


@pytest.mark.thorough
def test_the_elbos_fall_in_the_thesiss_order(fitted):
    elbo = {name: float(model.elbo()) for name, model in fitted.items()}
    assert elbo["exact_latents"] >= elbo["dpo_latents"] > elbo["mean_field"] + 1
    assert elbo["exact_bases"] >= elbo["dpo_bases"] > elbo["mean_field"] + 1


@pytest.mark.parametrize("approximation", APPROXIMATIONS)
def test_the_field_and_the_bases_are_recovered(fitted, approximation):
    mean, variance = (x.numpy() for x in fitted[approximation].predict_f(X))
    assert np.std(mean - F) < 0.035
    assert 0.88 < np.mean(np.abs(mean - F) < 1.96 * variance**0.5) < 0.995
    found = fitted[approximation].predict_bases(X[:100, 1:])[0].numpy()
    assert np.linalg.lstsq(found, BASES, rcond=None)[1].sum() < 0.02 * np.sum(BASES**2)


def test_the_approximations_agree_on_the_bases(fitted):
    bases = [model.predict_bases()[0] for model in fitted.values()]
    for one, other in itertools.combinations(bases, 2):
        assert_close(one, other, 0.015)


def test_the_factors_come_in_order_and_multiply_to_the_field(fitted):
    model = fitted["mean_field"]
    for principal in (False, True):
        x, h = (
            model.predict_latents(principal=principal)[0],
            model.predict_bases(X[:100, 1:], principal=principal)[0],
        )
        assert_close(np.reshape(x @ tf.transpose(h), (-1, 1)), model.predict_f(X)[0])
        assert np.all(np.diff(np.mean(x**2, 0) * np.mean(h**2, 0)) < 0) and np.all(
            np.sum(h**3, 0) > 0
        )
    assert_close(tf.transpose(h) @ h / 100, np.eye(3))
    axes = stgp.plotting.modes(model, axes=Figure().subplots(3, 3))
    assert_close(axes[1, 2].lines[0].get_ydata(), model.predict_latents()[0][:, 1])


@pytest.mark.thorough
@pytest.mark.parametrize("approximation", ["exact_latents", "dpo_bases"])
def test_samples_have_the_predicted_moments(fitted, approximation):
    new = np.array([X[0], X[0], [17.0, 0.5, 0.5], [3.5, 1.6, 0.2]])
    model = fitted[approximation]
    draws, (mean, variance) = (
        model.predict_f_samples(new, 600, seed=0).numpy(),
        model.predict_f(new),
    )
    assert_close(draws[:, 0], draws[:, 1])
    assert np.all(np.abs(draws.mean(0) - mean) < 0.15 * variance**0.5)
    np.testing.assert_allclose(draws.var(0), variance, rtol=0.25)


@pytest.mark.thorough
def test_learning_reaches_a_point_where_the_true_gradient_vanishes():
    model = build("mean_field", noise_variance=0.1)
    gpflow.set_trainable(
        [model.likelihood, model.time_kernels[2], model.space_kernels[0].lengthscales], True
    )
    gradient = value_and_gradient(model.elbo, model.trainable_variables)[1]
    assert_close(gradient, finite_differences(model, model.elbo), 1e-5)
    assert stgp.fit(model, progress=False).converged
    assert model.likelihood.variance.numpy() == pytest.approx(0.01, rel=0.15)
    assert (
        np.abs(value_and_gradient(model.elbo, model.trainable_variables)[1] * [0.01, 1, 1, 1]).max()
        < 0.5
    )


def test_pseudo_observations_at_every_row_give_the_exact_conditionals_covariance():
    rows = np.arange(1500) % 100 < 6
    model = InfiniteLMM((X[rows], Y[rows]), *kernels(), X[:6, 1:], approximation="dpo_latents")
    problem, state = model.as_problem(), model._state()
    posterior = problem.outer.posterior(state.outer)
    draws = posterior.mean + problem.white_noise() @ posterior.root[0]
    average = problem.inner_sites(problem.outer.moments(posterior), problem.rows)
    ours = problem.conditional_sites(state._replace(inner=average, strength=1.0), posterior, draws)
    exact = problem.inner_sites(FactorMoments.at(problem.outer.values(draws)), problem.rows)
    assert_close(ours.precision, exact.precision)
    assert np.ptp(exact.precision, 0).max() > 0.1 * np.abs(exact.precision).max()


def test_format_1_keeps_its_pseudo_observations_until_it_trains(fitted, tmp_path):
    def covariances_differ(model):
        problem, state = model.as_problem(), model._state()
        posterior = problem.outer.posterior(state.outer)
        draws = posterior.mean + problem.white_noise() @ posterior.root[0]
        return np.ptp(problem.conditional_sites(state, posterior, draws).precision, 0).any()

    stgp.save(fitted["dpo_bases"], tmp_path / "old")
    assert covariances_differ(stgp.load(tmp_path / "old"))
    manifest = tmp_path / "old" / "model.json"
    manifest.write_text(manifest.read_text().replace('"version": 4', '"version": 1'))
    stgp.save(stgp.load(tmp_path / "old"), tmp_path / "again")
    model = stgp.load(tmp_path / "again")
    assert not covariances_differ(model)
    stgp.training.KerasModel(model)
    assert not covariances_differ(model)
    model.begin_training()
    assert covariances_differ(model)


@pytest.mark.thorough
@pytest.mark.parametrize("factor", ["latents", "bases"])
def test_sensors_that_roam(factor):
    """No place is seen twice, so a basis is known only through its kernel."""
    random, (time, space) = np.random.default_rng(2), kernels()
    tracks = np.cumsum(random.normal(0, 0.15, (15, 40, 2)), 0) + random.random((40, 2))
    x = np.column_stack([np.repeat(np.arange(15), 40), np.abs(tracks.reshape(-1, 2) % 2 - 1)])
    series, bases = (
        np.column_stack([random.multivariate_normal(np.zeros(len(at)), k(at)) for k in own])
        for own, at in ((time, TIMES), (space, x[:, 1:]))
    )
    f = np.sum(np.repeat(series, 40, 0) * bases, 1, keepdims=True)
    y, new, elbo = f + random.normal(0, 0.1, f.shape), np.arange(600) % 40 >= 32, {}
    for name in (f"exact_{factor}", "mean_field", f"dpo_{factor}"):
        model = InfiniteLMM(
            (x[~new], y[~new]), time, space, GRID, approximation=name, noise_variance=0.01
        )
        gpflow.set_trainable(model, False)
        stgp.fit(model, progress=False)
        elbo[name[:3]] = float(model.elbo())
    assert elbo["exa"] >= elbo["dpo"] > elbo["mea"] + 1
    mean, variance = (part.numpy() for part in model.predict_f(x[new]))
    assert np.std(mean - f[new]) < 0.1 < 0.3 * f.std()
    assert np.mean(np.abs(mean - f[new]) < 1.96 * variance**0.5) > 0.88


@pytest.mark.thorough
@pytest.mark.parametrize("approximation", ["mean_field", "dpo_latents", "dpo_bases"])
def test_minibatches_reach_the_full_batch(fitted, approximation):
    model = build(approximation)
    stgp.fit(model, batch_size=150, max_steps=400, progress=False)
    assert -10 < model.elbo() - fitted[approximation].elbo() < 1
    assert np.std(model.predict_f(X)[0] - F) < 0.035
    with pytest.raises(ValueError, match="'exact_latents' cannot train on minibatches"):
        stgp.fit(fitted["exact_latents"], batch_size=150)


def small(approximation, learn=True, disturbed=True):
    """Return a model of five times and twelve places, with some rows missing."""
    random = np.random.default_rng(3)
    rows = np.flatnonzero((np.arange(500) % 100 < 12) & (random.random(500) < 0.9))
    model = InfiniteLMM(
        (X[rows], Y[rows]),
        *(own[1:] for own in kernels()),
        X[:4, 1:],
        approximation=approximation,
        noise_variance=0.02,
        num_samples=2,
        learn_pseudo_observations=learn,
    )
    model.learned_variables()["strength"].assign(0.7)
    if learn and disturbed:
        size = model.pseudo_value_offsets.shape
        model.pseudo_precision_factors.assign(np.exp(random.normal(0, 0.3, size)))
        model.pseudo_value_offsets.assign(random.normal(size=size))
    return model


def dense_inner_bound(model, white):
    """Return the inner factor's terms of the ELBO, as a function of log factors and offsets."""
    problem, state, noise = model.as_problem(), model._state(), model.likelihood.variance.numpy()
    onto, strength = problem.approximation.inner, float(state.strength)
    keys, points = model._keys[onto].numpy(), model.inducing_variable.Z.numpy()
    if onto:
        each = [
            k(keys, points) @ np.linalg.solve(k(points), k(points, keys))
            for k in model.space_kernels
        ]
    else:
        each = [k(keys) for k in model.time_kernels]
    prior = sum(np.kron(x, np.diag(unit)) for x, unit in zip(each, np.eye(2), strict=True))
    identity, posterior = np.eye(len(prior)), problem.outer.posterior(state.outer)
    average, spread = (x[0].numpy() for x in problem.outer.moments(posterior))
    draws = problem.outer.values(posterior.mean + white @ posterior.root[0]).numpy()
    base_shift = state.inner.shift.numpy().ravel()
    base_precision = scipy.linalg.block_diag(*state.inner.precision[0])
    fit = np.linalg.solve(identity + prior @ base_precision, prior @ base_shift)
    rows, pseudo = problem.rows.keys.numpy(), problem.pseudo.keys.numpy()

    def design(at, outer):
        """Return the matrix that takes the inner factor to f."""
        return np.array([np.kron(np.eye(len(keys))[x[onto]], outer[x[1 - onto]]) for x in at])

    def bound(log_factors, offsets):
        weights = strength * problem.pseudo.weights.numpy() * np.exp(log_factors) / noise
        centre, total = design(pseudo, average), 0.0
        values = centre @ fit + np.sqrt(noise) * offsets
        removed = centre.T * weights @ centre + sum(
            weight * np.kron(np.diag(np.eye(len(keys))[x[onto]]), spread[x[1 - onto]])
            for weight, x in zip(weights, pseudo, strict=True)
        )
        for draw in draws:
            seen, real = design(pseudo, draw), design(rows, draw)
            precision = base_precision + seen.T * weights @ seen - removed
            shift = base_shift + (seen - centre).T @ (weights * values)
            # Any negative part is dropped, and the slope at the fit is kept.
            sizes, vectors = np.linalg.eigh(precision)
            extra = vectors * np.maximum(-sizes, 0) @ vectors.T
            precision, shift = precision + extra, shift + extra @ fit
            covariance = np.linalg.solve(identity + prior @ precision, prior)
            mean = covariance @ shift
            second = covariance + np.outer(mean, mean)
            unseen = design(rows, problem.outer.residual.numpy()).sum(0) @ np.diag(second)
            squares = np.sum(real @ second * real) + unseen
            total += (problem.rows.values.numpy() @ real @ mean - squares / 2) / noise
            log_determinant = np.linalg.slogdet(identity + prior @ precision)[1]
            total -= (log_determinant + mean @ shift - np.sum(precision * second)) / 2
        return total / len(draws)

    return bound


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("approximation", ["dpo_bases", "dpo_latents"])
def test_learned_pseudo_observations_give_the_dense_bound_and_gradient(approximation):
    model, seed = small(approximation), tf.constant([4, 2])
    problem, state = model.as_problem(), model._state()
    half = tf.random.stateless_normal([1, sum(problem.outer.sizes)], seed, dtype=tf.float64)
    white = tf.concat([half, -half], 0)
    dense = dense_inner_bound(model, white)
    learned = [
        x.unconstrained_variable
        for x in (model.pseudo_precision_factors, model.pseudo_value_offsets)
    ]
    at = np.array(learned)
    assert_close(problem.inner_bound(state, problem.rows, white), dense(*at))
    assert abs(dense(*at) - dense(*0 * at)) > 0.01

    with tf.GradientTape() as tape:
        term = model.as_problem().learning_term(state, problem.rows, seed)
    gradient, others = tape.gradient(term, [learned, model.trainable_variables])
    steps = 1e-4 * np.eye(at.size).reshape(-1, *at.shape)
    slopes = [(dense(*(at + x)) - dense(*(at - x))) / 2e-4 for x in steps]
    assert term == 0 and sum(x is not None for x in others) == 2
    assert_close(np.ravel(gradient), slopes, 1e-4)


@pytest.mark.thorough
def test_learned_pseudo_observations_start_at_the_closed_form():
    closed, start = small("dpo_bases", learn=False), small("dpo_bases", disturbed=False)
    assert_close(start.elbo(), closed.elbo(), 1e-12)
    assert len(start.trainable_variables) == len(closed.trainable_variables) + 2
    assert abs(small("dpo_bases").elbo() - closed.elbo()) > 0.01


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("learn", [True, False])
def test_pseudo_observations_load_in_place_after_the_pseudo_points_move(learn, tmp_path):
    model = small("dpo_bases", learn)
    model.inducing_variable.Z.assign(X[4:8, 1:])
    stgp.save(model, tmp_path / "saved")
    loaded = stgp.load(tmp_path / "saved")
    assert loaded.learn_pseudo_observations == learn
    assert_close(loaded.elbo(), model.elbo(), 1e-12)


def test_new_data_return_learned_pseudo_observations_to_the_closed_form():
    model = small("dpo_bases")
    before = model.elbo()
    with pytest.raises(ValueError, match="one column of Y"):
        model.data = X[:200], np.hstack([Y, Y])[:200]
    assert model.elbo() == before
    gpflow.set_trainable(model.pseudo_value_offsets, False)
    model.data = X[:200], Y[:200]
    assert model.pseudo_precision_factors.numpy().tolist() == [1] * 8
    assert model.pseudo_value_offsets.numpy().tolist() == [0] * 8
    assert model.pseudo_precision_factors.trainable and not model.pseudo_value_offsets.trainable
    assert np.isfinite(model.elbo())


@pytest.mark.thorough
def test_learned_pseudo_observations_are_predicted_from_and_exported(tmp_path):
    model, new = small("dpo_latents"), X[:500:70] + 0.3
    expected, closed = model.predict_y(new), small("dpo_latents", learn=False).predict_y(new)
    assert np.abs(expected[0] - closed[0]).max() > 1e-5
    stgp.export(model, tmp_path / "served")
    served = tf.saved_model.load(tmp_path / "served")
    assert_close([served.predict(new)[x] for x in ("y_mean", "y_variance")], expected)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("approximation", "batch_size"),
    [("dpo_latents", None), ("dpo_bases", None), ("dpo_bases", 500)],
)
def test_learning_narrows_the_gap_to_the_exact_conditional_on_new_draws(approximation, batch_size):
    model = InfiniteLMM(
        (X, Y),
        *kernels(),
        np.indices((4, 4)).reshape(2, -1).T / 3,
        approximation=approximation,
        noise_variance=0.01,
        learn_pseudo_observations=True,
    )
    fixed = [*model.time_kernels, *model.space_kernels, model.inducing_variable, model.likelihood]
    gpflow.set_trainable(fixed, False)
    stgp.fit(model, batch_size=batch_size, max_steps=150, progress=False)
    problem, state = model.as_problem(), model._state()
    half = np.random.default_rng(7).normal(size=(50, sum(problem.outer.sizes)))
    conditioned = problem._replace(approximation=problem.approximation._replace(coupling="exact"))
    closed, learned, exact = (
        float(x.inner_bound(state, problem.rows, tf.constant(np.vstack([half, -half]))))
        for x in (problem._replace(learned=None), problem, conditioned)
    )
    # The gain is in nats, since most of the gap under minibatches is noise in the sites.
    assert closed + 0.1 < learned < exact


def test_new_data_start_from_the_fitted_bases(fitted):
    model = gpflow.utilities.deepcopy(fitted["mean_field"])
    model.data = X[:1200], Y[:1200]
    assert np.std(model.predict_f(X[:1200])[0] - F[:1200]) < 0.035
    assert np.mean(model.predict_f(X[1400:])[1]) > 0.1


def test_save_and_export(fitted, tmp_path):
    model, new = fitted["exact_latents"], X[::200] + 0.3
    stgp.save(model, tmp_path / "saved")
    loaded = stgp.load(tmp_path / "saved")
    assert_close(loaded.elbo(), model.elbo(), 1e-12)
    stgp.export(loaded, tmp_path / "served")
    served = tf.saved_model.load(tmp_path / "served")
    assert_close([served.predict(new)[x] for x in ("y_mean", "y_variance")], model.predict_y(new))
    assert served.predict(new[:0])["f_mean"].shape == (0, 1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"time_kernels": [Matern32()]}, "1 time kernel.*3 space"),
        (
            {"time_kernels": [RationalQuadratic()] * 3},
            "'exact_bases' .* take any. RationalQuadratic",
        ),
        ({"space_kernels": [Matern32(1.0, [1.0] * 3)] * 3}, "column.s. after time"),
        ({"approximation": "exact"}, "one of"),
        ({"noise_variance": np.arange(1500.0)}, "0.0 in row 0"),
        ({"bias": [1, 2]}, "one for each row"),
        ({"learn_pseudo_observations": True}, "no pseudo-observations to learn. Use 'dpo_latents'"),
    ],
)
def test_errors(change, message):
    given = dict(zip(("time_kernels", "space_kernels"), kernels(), strict=True))
    with pytest.raises(ValueError, match=message):
        InfiniteLMM((X, Y), inducing_variable=5, **given | change)
