"""The judge's dense reference is right, for every family that it simulates."""

import importlib
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from tfp_stgp.inference.neighbours.threads import one_blas_thread


@pytest.fixture
def simulator(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    with one_blas_thread():  # On matrices this small, more threads only wait for each other.
        yield importlib.import_module("simulated_families")


def test_the_reference_has_the_exact_mean_of_a_rare_log_rate(simulator):
    known, counts = simulator.known, np.repeat([1.0, 0.0], [10, 90])
    y = known.Readings(counts, np.ones(100), np.zeros(100))
    flat = np.full((100, 100), 1e4)
    posterior = known.DensePosterior(known.Poisson(), np.zeros(100), flat, np.arange(100), y)
    exact = stats.loggamma(10, loc=-np.log(100))  # Its mode is 0.05 above its mean.
    np.testing.assert_allclose(posterior.mean, exact.mean(), atol=0.005)


@pytest.mark.slow
def test_the_reference_is_calibrated_and_beats_the_baseline(simulator):
    scores, all_coverages = [], []
    for family in simulator.FAMILIES:
        small = [index for index in range(99) if simulator.row_count(0, family, index) < 450]
        coverages, ratios = [], []
        for index in small[:3]:
            case = simulator.simulate(0, family, index)
            rows, reference = len(case.table), case.reference
            rates = case.truth[rows:]
            lower, upper = np.quantile(reference.draws, [0.025, 0.975], axis=0)
            coverages.append(np.mean((lower < rates) & (rates < upper)))
            errors = [np.linalg.norm(x - rates) for x in (case.baseline, reference.means[rows:])]
            ratios.append(errors[0] / errors[1])
            scores.append((reference.totals[1].mean - rates.sum()) / reference.totals[1].std)
        assert np.mean(coverages) > 0.85, family
        assert np.median(ratios) > 1, family
        all_coverages += coverages
    assert np.mean(all_coverages) == pytest.approx(0.95, abs=0.015)
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.4
