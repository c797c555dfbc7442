"""LEG densities and the parallel engines on a million points, beside TFP's parallel filter."""

import harness
import numpy as np
import series
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow.kernels import Matern32
from peers.timing import Timing

import tfp_stgp as stgp

tfd = tfp.distributions


def time_tfp(distribution: tfd.Distribution, Y: tf.Tensor, gradient: bool) -> Timing:
    """TFP is handed the transitions ready made, and is differentiated only as far as those."""
    ours, steps = distribution.to_lgssm(), tf.range(len(Y))
    transitions = tf.Variable(ours.transition_matrix(steps).to_dense())
    scales = tf.Variable(ours.transition_noise(steps).scale_tril)

    def log_prob() -> tf.Tensor:
        matrices, roots = tf.convert_to_tensor(transitions), tf.convert_to_tensor(scales)
        return tfd.LinearGaussianStateSpaceModel(
            len(Y),
            lambda step: tf.linalg.LinearOperatorFullMatrix(tf.gather(matrices, step)),
            lambda step: tfd.MultivariateNormalTriL(scale_tril=tf.gather(roots, step)),
            ours.observation_matrix,
            ours.observation_noise(0),
            ours.initial_state_prior,
            experimental_parallelize=True,
        ).log_prob(Y)

    return harness.time_objective(log_prob, [transitions, scales] if gradient else None, repeats=3)


def main() -> None:
    harness.parser(__doc__).parse_args()
    X, Y = series.make_series(10**6)
    values, random, rows = tf.constant(Y), np.random.default_rng(0), []

    start = 0.6 * random.normal(size=(3, 3)), random.normal(size=(3, 3)), random.normal(size=(1, 3))
    matrices = [tf.Variable(x) for x in (*start, np.sqrt([[series.NOISE]]))]
    leg, matern = stgp.distributions.LEG(X, *matrices), series.make_model((X, Y), "Matérn-5/2")
    for gradient, name in enumerate(["LEG.log_prob, rank 3", "the same, with gradient"]):
        ours = harness.time_objective(lambda: leg.log_prob(values), matrices if gradient else None)
        own = harness.time_objective(
            matern.training_loss, matern.trainable_variables if gradient else None
        )
        versus = harness.comparison(ours, time_tfp(leg, values, bool(gradient)))
        rows.append([name, *versus, f"{ours.seconds / own.seconds:.1f}×"])

    kernel = Matern32(series.VARIANCE, series.LENGTHSCALES[0])
    theirs = time_tfp(
        stgp.distributions.MarkovGaussianProcess(kernel, X, series.NOISE), values, False
    )
    for engine in ("scan", "cyclic_reduction"):
        model = series.make_model((X, Y), "Matérn-3/2", engine=engine)
        ours = harness.time_objective(model.log_marginal_likelihood)
        rows.append([f"Matérn-3/2, `{engine}`", *harness.comparison(ours, theirs), ""])
    harness.print_table(["log-likelihood", *harness.COMPARISON, "time over our Matérn-5/2"], rows)


if __name__ == "__main__":
    main()
