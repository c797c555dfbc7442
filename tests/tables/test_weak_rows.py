"""Tables whose rows are mostly noise: the grids of cells, and the fits that start from them."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import tfp_stgp as stgp
from tfp_stgp.inference.neighbours.pooling import Pools
from tfp_stgp.inference.reml.pooled import PooledRows, Scatter
from tfp_stgp.tables.fit import weak_rows
from tfp_stgp.tables.fit.effects.bases import Plane
from tfp_stgp.tables.fit.effects.regression import Effect
from tfp_stgp.tables.fit.evidence import Evidence
from tfp_stgp.tables.fit.geometry import Geometry
from tfp_stgp.tables.fit.noisy_rows import NoisyRows
from tfp_stgp.tables.fit.plan import Plan
from tfp_stgp.tables.fit.settings import Sample, Settings
from tfp_stgp.tables.fit.term_sum import TermSum
from tfp_stgp.tables.fit.terms import Field, SharedNoise


def scattered(rows, seed=0):
    X = np.random.default_rng(seed).uniform(0, [100, 50, 50], (rows, 3))
    X = X[np.argsort(X[:, 0])]
    return X, Geometry.of(X, 100 / rows, ((1,), (2,)))


def hills(X):
    return np.sin(X[:, 1] / 6 + X[:, 0] / 40) + np.cos(X[:, 2] / 7)


@given(st.integers(0, 10**6), st.floats(0, 1))
def test_a_grid_gains_what_the_dense_likelihood_does(seed, size):
    random = np.random.default_rng(seed)
    cells = pd.factorize(random.integers(0, 12, 60))[0]
    values = size * random.normal(size=12)[cells] + random.normal(size=60)
    values /= np.sqrt(np.mean(values**2))
    found = weak_rows._levels(weak_rows._Grid(None, cells), values)

    def gain(share):
        covariance = share * (cells == cells[:, None]) + (1 - share) * np.eye(60)
        law = scipy.stats.multivariate_normal(cov=covariance)
        return law.logpdf(values) - scipy.stats.norm.logpdf(values).sum()

    assert found.nats == pytest.approx(gain(found.share), abs=1e-8)
    assert found.nats == pytest.approx(max(map(gain, weak_rows._SHARES)), abs=1e-8)


def found_in(signal, must_gain=True):
    X, geometry = scattered(20_000)
    values = signal(X) + np.random.default_rng(1).normal(0, 3, len(X))
    return weak_rows.terms_from_cells(NoisyRows(X, values, 0 * values), geometry, None, must_gain)


def test_cells_tell_a_lasting_map_from_a_quick_change_that_all_places_share():
    terms = found_in(
        lambda X: np.sin(3 * X[:, 0]) + 1.5 * np.sin(X[:, 1] / 2) * np.sin(X[:, 2] / 2)
    )
    quick, lasting = sorted(terms.terms, key=lambda term: term.time_lengthscale)
    assert quick.time_lengthscale < 500 and quick.factors[1].lengthscales.min() > 1
    assert lasting.time_lengthscale > 5000 and lasting.factors[1].lengthscales.max() < 0.5
    assert terms.unit * terms.learned_noises == pytest.approx(9, rel=0.05)


def test_cells_find_next_to_nothing_in_noise():
    assert found_in(lambda X: 0) is None
    assert found_in(lambda X: 0, must_gain=False).signal_variance < 0.02


def test_the_scatter_of_even_pools_is_the_rest_of_the_dense_likelihood():
    X, geometry = scattered(12)
    labels, precision = (
        np.repeat(np.arange(4), [1, 2, 4, 5]),
        np.repeat([2, 0.3, 1, 0.1], [1, 2, 4, 5]),
    )
    values, pools = np.random.default_rng(0).normal(0, 2, 12), Pools(X, labels, precision)
    scatter, means = Scatter(pools, values, precision, np.arange(4)), pools.averaging(precision)

    def found(variance):
        return scatter.evaluate(
            PooledRows(pools).noise_within([SharedNoise.of(geometry, variance)])
        )

    def expected(variance):
        noise = 1 / precision + variance
        of_means = scipy.stats.norm.logpdf(means @ values, 0, np.sqrt(means @ noise / pools.sizes))
        return of_means.sum() - scipy.stats.norm.logpdf(values, 0, np.sqrt(noise)).sum()

    assert found(2.0).loss - found(0.5).loss == pytest.approx(expected(2.0) - expected(0.5), 1e-5)
    slope = (expected(2 * np.exp(1e-5)) - expected(2 * np.exp(-1e-5))) / 2e-5
    assert found(2.0).gradient[0] == pytest.approx(slope, 1e-4)


def test_events_that_stay_alone_do_not_look_overdispersed():
    X, geometry = scattered(1500)
    counts = np.random.default_rng(0).random(1500) < 0.05  # None is 2, so there is no excess.
    rate = counts.mean()
    rows = NoisyRows(X, counts / rate - 1, np.full(1500, 1 / rate))
    labels = np.where(counts, 1500 + np.arange(1500), np.arange(1500) // 5)
    pools = Pools(X, np.unique(labels, return_inverse=True)[1], 1 / rows.noise)
    terms = TermSum((SharedNoise.of(geometry, 0.3),), None, 1.0)
    plan = Plan("poisson", terms, (Effect("mean", Plane(), np.array([1e6]), coefficients=[[0.0]]),))

    def slope(evidence, exact_rows):
        objective = evidence.objective(plan, rows, Sample(exact_rows, 0, 0, 0))
        return objective(terms.parameters.values).gradient[0]

    pooled = Evidence(X, geometry.step)
    pooled.pool(terms, rows, Settings(), pools)
    assert slope(pooled, 1000) == pytest.approx(slope(Evidence(X, geometry.step), 1500), abs=0.05)


def test_a_fit_leaves_a_variance_above_its_floor_and_the_other_bounds_alone():
    terms = TermSum((Field.of("a", 0.5, scattered(50)[1], (0.5, 3), (1.5, 1)),), None, 1.0)
    floored = terms.parameters_with_floors(1.0)
    assert floored.low[0] == pytest.approx(np.log(0.5) - 1)
    np.testing.assert_array_equal(floored.low[1:], terms.parameters.low[1:])


def test_terms_are_near_only_if_they_have_one_form_and_similar_parameters():
    geometry = scattered(50)[1]
    terms = TermSum((Field.of("a", 0.5, geometry, (0.5, 3)),), None, 1.0)
    assert terms.is_near(terms.with_values(terms.parameters.values + 0.5))
    assert not terms.is_near(terms.with_values(terms.parameters.values + 1))
    smoother = dataclasses.replace(terms, terms=(Field.of("a", 0.5, geometry, (1.5, 3)),))
    assert not terms.is_near(smoother)


def explained(model, table, truth):
    found = model.predict(table)["mean"].to_numpy()
    return 1 - np.mean((found - truth) ** 2) / truth.var()


DRAWS = {
    "poisson": lambda random, mean: random.poisson(mean),
    "gaussian": lambda random, mean: mean + random.normal(0, 0.25, len(mean)),
    "bernoulli": lambda random, mean: 1.0 * (random.random(len(mean)) < mean),
    "negative-binomial": lambda random, mean: random.poisson(random.exponential(mean)),
}
ROLES = {"time": "t", "space": ["x", "y"], "progress": False}


@pytest.mark.slow
@pytest.mark.thorough(after=2)
@pytest.mark.parametrize("family", DRAWS)
def test_the_default_fit_finds_a_field_that_neighbours_hardly_show(family):
    X, _ = scattered(30_000)
    mean = 0.04 * np.exp(0.8 * hills(X))
    table = pd.DataFrame(X, columns=["t", "x", "y"])
    table["value"] = DRAWS[family](np.random.default_rng(1), mean)
    model = stgp.fit_table(table, target="value", likelihood=family, **ROLES)
    # Gaussian rows are not pooled for prediction, so their sixty neighbours explain less.
    assert explained(model, table[::30], mean[::30]) > (0.5 if family == "gaussian" else 0.8)
    if family == "gaussian":
        assert model.residuals().z.std() == pytest.approx(1, abs=0.02)


@pytest.mark.slow
@pytest.mark.thorough
def test_several_rare_targets_find_their_fields():
    X, _ = scattered(15_000)
    means = {"a": 0.06 * np.exp(0.8 * hills(X)), "b": 0.03 * np.exp(0.8 * hills(X))}
    random = np.random.default_rng(1)
    table = pd.DataFrame(X, columns=["t", "x", "y"])
    table = table.assign(**{name: random.poisson(mean) for name, mean in means.items()})
    model = stgp.fit_table(table, target=["a", "b"], likelihood="poisson", **ROLES)
    found = model.predict(table[::15])
    for name, mean in means.items():
        errors = found["mean"][found.target == name].to_numpy() - mean[::15]
        assert np.mean(errors**2) < 0.3 * mean.var()
