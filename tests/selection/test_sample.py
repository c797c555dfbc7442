import numpy as np
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close
from tfp_stgp.selection import candidates, scoring
from tfp_stgp.selection.sample import Residuals, Sample

from tfp_stgp.tables import defaults
from tfp_stgp.tables.fit.geometry import Geometry

SMOOTHNESS = st.sampled_from([0.5, 1.5, 2.5])


@given(st.integers(0, 99), SMOOTHNESS, SMOOTHNESS, st.booleans(), st.sampled_from([0, 1, 2]))
def test_with_every_neighbour_it_is_the_dense_likelihood(seed, in_time, in_space, trend, layout):
    random, axes = np.random.default_rng(seed), [(), ((1,), (2,)), ((1, 2), (3,))][layout]
    X = random.uniform(0, 5, (12, 4)).round()  # so that times and places repeat
    residuals = Residuals(
        Geometry.of(X, 1.0, axes, 0), X, random.normal(size=12), random.random(12)
    )
    start = candidates.starts(residuals.geometry, [3.0], 12)[0]
    terms = [x._replace(time_smoothness=in_time, space_smoothness=in_space) for x in start.terms]
    candidate = start._replace(terms=tuple(terms[-2:]), trend=trend)
    candidate = candidate.with_logs(candidate.logs + random.uniform(0, 0.5, len(candidate.logs)))
    sample = Sample(residuals, residuals.neighbours(candidate, 12, 11))
    found = sample.evaluate(candidate)

    times = (X[:, 0] - X[:, 0].mean()) / X[:, 0].std()
    covariance = defaults.kernel(candidate, residuals.geometry)(X).numpy()
    covariance += np.diag(residuals.known_noise + np.exp(candidate.log_noise))
    covariance += 1e6 + trend * np.outer(times, times)
    assert_close(
        found.loss, -scipy.stats.multivariate_normal(cov=covariance).logpdf(residuals.y), 1e-6
    )

    def loss(change):
        return sample.evaluate(candidate.with_logs(candidate.logs + change)).loss

    slopes = [(loss(x) - loss(-x)) / 2e-5 for x in 1e-5 * np.eye(len(candidate.logs))]
    assert_close(found.gradient, slopes, 1e-6)


def test_scoring_recovers_a_known_process_within_its_standard_errors():
    random, count = np.random.default_rng(0), 3000
    f = np.empty(count)
    f[0], decay = random.normal(), np.exp(-1 / 8)
    for i in range(1, count):
        f[i] = decay * f[i - 1] + np.sqrt(1 - decay**2) * random.normal()
    X = np.arange(count, dtype=float)[:, None]
    y = f + 0.5 * random.normal(size=count)
    residuals = Residuals(Geometry.of(X, 1.0, (), 0), X, y, np.zeros(count))
    start = candidates.starts(residuals.geometry, [], count)[0]
    start = start._replace(terms=start.terms[2:])
    fitted = scoring.fit(Sample(residuals, residuals.neighbours(start, count, 20)), start, 25, 0.01)
    assert fitted.converged and len(fitted.losses) < 10 and np.all(np.diff(fitted.losses) < 0)
    assert np.all(np.abs(fitted.candidate.logs - np.log([1, 8, 0.25])) < 3 * fitted.errors)
    assert np.all(fitted.errors < 0.15)
