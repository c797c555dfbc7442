import numpy as np
import pytest

from tfp_stgp.tables.fit.geometry import Geometry
from tfp_stgp.tables.fit.momentum import Momentum
from tfp_stgp.tables.fit.term_sum import TermSum


def errors_after(rounds, share, momentum):
    """Each round moves every parameter that share of the way to an optimum one unit away."""
    terms = TermSum.starting(Geometry.of(np.arange(50.0)[:, None], 1.0, (), 0), (), 1.0)
    optimum = terms.with_values(terms.parameters.values + 1)
    for _ in range(rounds):
        values = terms.parameters.values
        moved = terms.with_values(values + share * (optimum.parameters.values - values))
        terms = momentum.extrapolate(terms, moved) if momentum else moved
    return np.log(
        [x.variance / y.variance for x, y in zip(terms.terms, optimum.terms, strict=True)]
    )


def test_creeping_variances_arrive_sooner():
    plain, carried = errors_after(6, 0.25, None), errors_after(6, 0.25, Momentum())
    np.testing.assert_allclose(plain, -(0.75**6))
    assert np.abs(carried).max() < 0.25 * 0.75**6


@pytest.mark.parametrize("share", [0.6, 0.9, 1.0])
def test_variances_that_arrive_quickly_stay_there(share):
    assert np.abs(errors_after(4, share, Momentum())).max() < 0.01
