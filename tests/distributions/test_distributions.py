import gpflow
import numpy as np
import pytest
import scipy.stats
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow.kernels import Constant, Cosine, Matern32, White
from support import assert_close, assert_same_objective, leg_covariance, random_leg

from tfp_stgp.distributions import LEG, PEG, MarkovGaussianProcess

tfd, psd = tfp.distributions, tfp.math.psd_kernels
TIMES = np.array([0.0, 0.4, 0.5, 1.9, 2.2, 4.0])
SHUFFLED = TIMES[[3, 0, 5, 1, 4, 2]]


def leg(times):
    N, R, B, Lambda = random_leg(3, 2)
    covariance = leg_covariance(times, N, R, B)
    return (
        LEG(times, N, R, B, Lambda),
        np.zeros(12),
        covariance,
        np.kron(np.eye(6), Lambda @ Lambda.T),
    )


def peg(times):
    N, R, *_ = random_leg(2, 2)
    return (
        PEG(times[:, None], N, R),
        np.zeros(12),
        leg_covariance(times, N, R, np.eye(2)),
        np.zeros((12, 12)),
    )


def markov(times):
    """Its process noise is singular."""
    kernel = Cosine(0.5, 1.3) + Constant(0.3)
    distribution = MarkovGaussianProcess(kernel, times, 0.1, lambda X: 0.5 * X[:, 0])
    return distribution, 0.5 * times, kernel(times[:, None]).numpy(), 0.1 * np.eye(6)


def noiseless(times):
    return (
        MarkovGaussianProcess(Matern32(), times),
        np.zeros(6),
        Matern32()(times[:, None]).numpy(),
        np.zeros((6, 6)),
    )


every_kind = pytest.mark.parametrize("make", [leg, peg, markov, noiseless])


def draws_like(distribution, *shape):
    return np.random.default_rng(0).normal(size=(*shape, *distribution.event_shape))


@every_kind
def test_density_moments_and_posterior_equal_the_dense_gaussian(make):
    distribution, mean, signal, noise = make(SHUFFLED)
    assert isinstance(distribution, tfd.Distribution)
    value, shape = draws_like(distribution, 3), distribution.event_shape
    assert_close(
        distribution.log_prob(value),
        scipy.stats.multivariate_normal(mean, signal + noise).logpdf(value.reshape(3, -1)),
    )
    np.testing.assert_allclose(distribution.mean(), mean.reshape(shape))
    assert_close(distribution.variance(), np.diag(signal + noise).reshape(shape))

    seen = np.arange(len(mean)) % 3 != 0
    y, mask, observed = (
        value[0].ravel()[seen],
        ~seen.reshape(shape),
        (signal + noise)[seen][:, seen],
    )
    expected = scipy.stats.multivariate_normal(mean[seen], observed).logpdf(y)
    assert_close(distribution.log_prob(value[0], mask=mask), expected)
    assert_close(distribution.log_prob(np.where(mask, np.nan, value[0])), expected)
    assert_close(distribution.log_prob(np.ma.array(value[0], mask=mask)), expected)
    gain, posterior = (
        np.linalg.solve(observed, signal[seen]).T,
        distribution.posterior_marginals(value[0], mask),
    )
    assert_close(posterior.mean, (mean + gain @ (y - mean[seen])).reshape(shape))
    assert_close(
        posterior.covariance,
        np.einsum("ipiq->ipq", (signal - gain @ signal[seen]).reshape(*shape, *shape)),
    )


@every_kind
def test_samples_are_seeded_and_have_the_right_law(make):
    (distribution, mean, signal, noise), count = make(SHUFFLED), 8192
    draws = distribution.sample(count, seed=(1, 2)).numpy()
    np.testing.assert_array_equal(draws, distribution.sample(count, seed=(1, 2)))
    white = np.linalg.solve(np.linalg.cholesky(signal + noise), (draws.reshape(count, -1) - mean).T)
    np.testing.assert_allclose(white @ white.T / count, np.eye(len(mean)), atol=6 / np.sqrt(count))


@every_kind
def test_tfps_own_model_has_the_same_density(make):
    times = TIMES if make in (peg, noiseless) else np.array([0.0, 0.4, 0.4, 0.4 + 1e-12, 2.2, 4.0])
    distribution = make(times)[0]
    model, value = distribution.to_lgssm(), draws_like(distribution, 2)
    assert isinstance(model, tfd.LinearGaussianStateSpaceModel)
    assert_close(model.log_prob(value), distribution.log_prob(value))
    assert np.isfinite(model.sample(seed=(0, 1))).all()


def test_batches_broadcast_and_slice():
    N, R, B, Lambda = random_leg(3, 2)
    batch = LEG(TIMES, np.stack([N, 2 * N])[:, None], R, np.stack([B, -B, B**2]), Lambda)
    single, value = LEG(TIMES, 2 * N, R, B**2, Lambda), draws_like(batch, 4, 1, 3)
    assert batch.batch_shape == (2, 3) and batch.sample(5, seed=(0, 0)).shape == (5, 2, 3, 6, 2)
    assert batch.log_prob(value).shape == (4, 2, 3) and batch.mean().shape == (2, 3, 6, 2)
    assert_close(batch.log_prob(value)[:, 1, 2], single.log_prob(value[:, 0, 2]))
    assert_close(batch[1, 2].variance(), batch.variance()[1, 2])
    assert_close(batch.to_lgssm().log_prob(value), batch.log_prob(value))
    assert_close(
        batch.posterior_marginals(value[0]).mean[1, 2],
        single.posterior_marginals(value[0, 0, 2]).mean,
    )


def test_tfp_kernels_equal_tfps_gaussian_process():
    amplitude, scale, noise = (tf.Variable(x, dtype=tf.float64) for x in ([0.5, 2.0], 1.3, 0.2))
    kernel = psd.MaternThreeHalves(amplitude, scale)
    ours, theirs = (
        MarkovGaussianProcess(kernel, TIMES, noise),
        tfd.GaussianProcess(kernel, TIMES[:, None], observation_noise_variance=noise, jitter=0),
    )
    value = draws_like(ours)
    assert_same_objective(
        lambda: ours.log_prob(value),
        lambda: theirs.log_prob(value[:, 0]),
        [amplitude, scale, noise],
    )
    assert_close(ours[1].log_prob(value), theirs.log_prob(value[:, 0])[1])


def test_multi_output_kernels_and_white_noise():
    kernel = gpflow.kernels.LinearCoregionalization([Matern32() + White(0.3)], [[1.0], [-0.5]])
    distribution = MarkovGaussianProcess(kernel, TIMES, 0.1)
    value, covariance = (
        draws_like(distribution),
        np.reshape(kernel(TIMES[:, None], full_cov=True), (12, 12)) + 0.1 * np.eye(12),
    )
    assert_close(
        distribution.log_prob(value),
        scipy.stats.multivariate_normal(cov=covariance).logpdf(value.ravel()),
    )


@pytest.mark.thorough
def test_samples_and_densities_have_gradients_under_xla():
    N, R, B, Lambda = random_leg(2, 1)

    @tf.function(jit_compile=True)
    def score(N, times):
        with tf.GradientTape() as tape:
            tape.watch([N, times])
            distribution = LEG(times, N, R, B, Lambda)
            value = tf.reduce_sum(
                tf.sin(distribution.sample(2, seed=(0, 1)))
            ) + distribution.log_prob(np.ones((6, 1)))
        return value, [tf.convert_to_tensor(g) for g in tape.gradient(value, [N, times])]

    steps = [1e-6 * np.random.default_rng(0).normal(size=np.shape(x)) for x in (N, SHUFFLED)]
    ahead, behind = (
        score(tf.constant(N + s * steps[0]), tf.constant(SHUFFLED + s * steps[1]))[0]
        for s in (1, -1)
    )
    gradients = score(tf.constant(N), tf.constant(SHUFFLED))[1]
    assert_close(
        sum(np.sum(g * step) for g, step in zip(gradients, steps, strict=True)),
        (ahead - behind) / 2,
        1e-6,
    )


@pytest.mark.thorough
def test_nuts_in_a_joint_distribution_matches_quadrature():
    times = np.linspace(0, 20, 60)

    def process(log_scale):
        return MarkovGaussianProcess(
            psd.MaternThreeHalves(length_scale=tf.exp(log_scale)), times, 0.1
        )

    joint = tfd.JointDistributionSequential([tfd.Normal(np.float64(0), 1), process])
    y = process(np.float64(0.5)).sample(seed=(0, 1))
    nuts = tfp.mcmc.NoUTurnSampler(
        lambda x: joint.log_prob([x, y]), step_size=np.float64(0.2), max_tree_depth=3
    )
    draws = tf.function(tfp.mcmc.sample_chain, autograph=False)(
        300, tf.fill([2], np.float64(0.5)), kernel=nuts, trace_fn=None, seed=(2, 3)
    )
    grid = np.linspace(-2, 3, 101)
    weights = tf.nn.softmax(joint.log_prob([grid, y])).numpy()
    deviation = np.sqrt(weights @ grid**2 - (weights @ grid) ** 2)
    assert abs(np.mean(draws) - weights @ grid) < 0.3 * deviation
    assert 0.8 < np.std(draws) / deviation < 1.2


@pytest.mark.thorough
def test_one_graph_serves_any_number_of_index_points():
    kernel = Matern32()

    @tf.function(input_signature=[tf.TensorSpec([None], tf.float64)])
    def run(times):
        distribution = MarkovGaussianProcess(kernel, times, 0.1)
        value = distribution.sample(seed=(0, 1))
        return (
            distribution.log_prob(value),
            *distribution.posterior_marginals(value),
            distribution.variance(),
        )

    for times in (SHUFFLED, TIMES[:1]):
        for ours, eager in zip(run(times), run.python_function(times), strict=True):
            assert_close(ours, eager)


def test_white_counts_as_noise_for_the_parallel_engines():
    white = MarkovGaussianProcess(Matern32() + White(0.1), TIMES, engine="scan")
    value = draws_like(white)
    assert_close(
        white.log_prob(value), MarkovGaussianProcess(Matern32(), TIMES, 0.1).log_prob(value)
    )
    with pytest.raises(ValueError, match="need observation noise"):
        MarkovGaussianProcess(Matern32(), TIMES, engine="scan").log_prob(value)


def test_bad_arguments_are_named():
    N, R, B, Lambda = random_leg(3, 2)
    for build, message in [
        (lambda: PEG(TIMES, N[:2], R), "`N`"),
        (lambda: PEG(TIMES, N, R[:2, :2]), "`R`"),
        (lambda: LEG(TIMES, N, R, B.T, Lambda), "`B`"),
        (lambda: LEG(TIMES, N, R, B, np.eye(3)), "`Lambda`"),
        (lambda: PEG(TIMES, np.stack([N] * 2), np.stack([R] * 3)), "do not broadcast: `N`"),
        (lambda: PEG(np.ones((3, 2)), N, R), "`index_points`"),
        (lambda: PEG([0, np.nan], N, R), r"index_points\[1\] is nan"),
        (lambda: PEG(TIMES, N, R, engine="fast"), "`engine`"),
        (lambda: PEG(TIMES, N, R).log_prob(np.ones((6, 2))), "`value`"),
        (lambda: PEG(TIMES, N, R).log_prob(np.ones((6, 3)), mask=[True, False]), "`mask`"),
        (lambda: noiseless(TIMES)[0].log_prob(np.ones((6, 1)), mask=TIMES[None] > 1), "`mask`"),
        (lambda: PEG(SHUFFLED, N, R).to_lgssm(), "sorted"),
        (lambda: MarkovGaussianProcess(Matern32(), TIMES, -1.0), "`observation_noise_variance`"),
        (
            lambda: MarkovGaussianProcess(psd.RationalQuadratic(), TIMES),
            "`kernel` is RationalQuadratic",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            build()
    with pytest.raises(tf.errors.InvalidArgumentError, match="repeated time"):
        MarkovGaussianProcess(Matern32(), [0.0, 0.0]).log_prob([[1.0], [2.0]])
