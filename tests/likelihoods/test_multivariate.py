import gpflow
import numpy as np
import scipy.stats
from support import assert_close, random_leg

import tfp_stgp as stgp


def test_densities_equal_scipy_with_missing_cells():
    random, Lambda = np.random.default_rng(0), random_leg(1, 3)[3]
    likelihood, covariance = stgp.likelihoods.MultivariateGaussian(Lambda), Lambda @ Lambda.T
    X, F, Y = random.normal(size=(3, 1, 3))
    Y[0, 1], variance = np.nan, np.array([[0.2, 0.3, 0.4]])
    seen = np.ix_([0, 2], [0, 2])
    normal = lambda c: scipy.stats.multivariate_normal(np.zeros(2), c[seen]).logpdf  # noqa: E731
    assert_close(likelihood.log_prob(X, F, Y)[0], normal(covariance)((Y - F)[0, ::2]))
    assert_close(
        likelihood.predict_log_density(X, F, variance, Y)[0],
        normal(covariance + np.diag(variance[0]))((Y - F)[0, ::2]),
    )
    # Four points with the right mean and covariance integrate a quadratic exactly.
    points = np.sqrt(2 * variance[0, ::2]) * np.vstack([np.eye(2), -np.eye(2)])
    assert_close(
        likelihood.variational_expectations(X, F, variance, Y)[0],
        normal(covariance)((Y - F)[0, ::2] + points).mean(),
    )


def test_it_and_a_leg_kernel_work_in_gpflows_svgp():
    N, R, B, Lambda = random_leg(2, 2)
    X, Y = np.linspace(0, 5, 6)[:, None], np.random.default_rng(0).normal(size=(6, 2))
    kernel, likelihood = stgp.kernels.LEG(N, R, B), stgp.likelihoods.MultivariateGaussian(Lambda)
    model = gpflow.models.SVGP(
        kernel, likelihood, X, q_mu=np.zeros((12, 1)), q_sqrt=np.eye(12)[None]
    )
    assert_close(model.predict_y(X)[1], np.tile(np.diag(B @ B.T + Lambda @ Lambda.T), (6, 1)))
    assert np.isfinite(model.elbo((X, Y)))
