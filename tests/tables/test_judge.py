"""The default fit comes close to the exact posterior on a seeded slice of the judge's tables."""

import importlib
import itertools
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.slow

SEED = 0


@pytest.fixture(scope="module")
def verdicts():
    """Judge the first twelve tables of 200 to 600 rows, taking the layouts in turn."""
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
        judge = importlib.import_module("judge")
        simulator = importlib.import_module("simulated_tables")
    left = [index for index in range(500) if 200 <= simulator.row_count(SEED, index) <= 600]
    found = []
    for layout in itertools.islice(itertools.cycle(simulator.LAYOUTS), 12):
        index = next(index for index in left if simulator.layout_name(index) == layout)
        left.remove(index)
        found.append(judge.judge_table(SEED, index))
    return found


def listing(verdicts):
    return "\n".join([f"See benchmarks/judge.py --seed {SEED} --only N", *map(str, verdicts)])


@pytest.mark.parametrize(("percentile", "bound"), [(50, 1.05), (95, 1.25), (100, 1.5)])
def test_errors_are_close_to_the_true_models(verdicts, percentile, bound):
    assert np.percentile([x.ratio for x in verdicts], percentile) <= bound, listing(verdicts)


def test_intervals_hold_new_readings(verdicts):
    coverages = [x.coverage for x in verdicts]
    assert 0.93 <= np.mean(coverages) <= 0.97, listing(verdicts)
    assert min(coverages) >= 0.85, listing(verdicts)


def test_the_true_model_is_calibrated_and_beats_the_baseline(verdicts):
    assert np.mean([x.exact_coverage for x in verdicts]) == pytest.approx(0.95, abs=0.01)
    assert np.median([x.baseline_ratio for x in verdicts]) > 1.2
