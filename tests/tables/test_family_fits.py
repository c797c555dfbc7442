"""Default fits recover a family's parameters, and their intervals cover the rate."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tfp_stgp as stgp

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::tfp_stgp.files.reading.options.TableWarning"),
]
TIMES = np.arange(480.0)
WAVE = np.sin(TIMES / 20)


def fit(values, likelihood):
    table = pd.DataFrame({"t": TIMES[: len(values)], "y": values})
    return stgp.fit_table(table, time="t", target="y", likelihood=likelihood, progress=False)


def test_the_dispersion_of_counts_is_not_shared_with_noise_in_the_field():
    """With this seed, the search first finds a term like noise, which would take a tenth of it."""
    random, means = np.random.default_rng(1), np.exp(1.5 + WAVE)
    counts = random.poisson(random.gamma(1 / 0.8, 0.8 * means))
    grid = np.linspace(0.4, 1.2, 81)[:, None]
    scores = stats.nbinom.logpmf(counts, 1 / grid, 1 / (1 + grid * means)).sum(1)
    dispersion = fit(counts, "negative-binomial").parameters().loc["dispersion"]
    assert dispersion.estimate == pytest.approx(grid[scores.argmax(), 0], rel=0.05)
    assert dispersion.lower < 0.8 < dispersion.upper


@pytest.mark.thorough
def test_noise_in_the_field_is_found_where_the_tails_show_it():
    random = np.random.default_rng(0)
    amounts = random.gamma(5, np.exp(WAVE + random.normal(0, 1, 480)) / 5)
    # The split is poorly determined, so this asks only that the field took much of the spread.
    without_noise = stats.gamma.fit(amounts / np.exp(WAVE), floc=0)[0]
    assert fit(amounts, "gamma").parameters().estimate["shape"] > 1.5 * without_noise


def test_the_power_and_dispersion_of_amounts_are_recovered():
    random, means, power, dispersion = np.random.default_rng(0), np.exp(1 + WAVE), 1.3, 3.0
    events, shape = means ** (2 - power) / (dispersion * (2 - power)), (2 - power) / (power - 1)
    amounts = random.gamma(shape * random.poisson(events), means / (shape * events))
    found = fit(amounts, "tweedie").parameters().estimate
    assert found["power"] == pytest.approx(power, abs=0.05)
    assert found["dispersion"] == pytest.approx(dispersion, rel=0.15)


def test_intervals_cover_a_rate_whose_detail_the_counts_hardly_show():
    coverages = []
    for seed in range(3):
        random = np.random.default_rng(seed)
        detail = np.convolve(random.normal(size=303), np.full(4, 0.5), "valid")
        rates = np.exp(np.sin(TIMES[:300] / 40) + 0.25 * detail)
        draws = fit(random.poisson(rates), "poisson").sample({"t": TIMES[:300]}, 400, seed=0)
        lower, upper = np.quantile(draws, [0.025, 0.975], 0)
        coverages.append(np.mean((lower < rates) & (rates < upper)))
    assert 0.88 < np.mean(coverages) < 0.99


def test_the_fitted_rates_of_rare_counts_add_up_to_the_events():
    """They do only if the level has followed the last change of the variances."""
    random = np.random.default_rng(3)
    counts = random.poisson(0.12 * np.exp(0.7 * WAVE))
    fitted = fit(counts, "poisson")
    rates = fitted.model.predict_y(fitted.model.data[0])[0]
    assert np.sum(rates) == pytest.approx(counts.sum(), rel=0.005)
    assert fitted.history.converged and fitted.history.steps < 15
