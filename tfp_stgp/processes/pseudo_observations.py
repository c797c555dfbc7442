"""A variational posterior that equals the exact posterior given a few trainable observations.

With u the process at the pseudo-points and v the process at the pseudo-inputs, the posterior is
q(u) ∝ p(u) N(pseudo-targets; E[v | u], diag(pseudo-variances)). This is the decoupled
pseudo-observation approximation, equation 4.17 of Tebbutt (2022). If v is u, it is equation 1.20.
"""

from collections.abc import Sequence
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow.kernels import Kernel, Sum
from gpflow.likelihoods import Likelihood

from tfp_stgp.foundations.conversion import as_array, require_finite
from tfp_stgp.foundations.networks import wrapped
from tfp_stgp.foundations.tracing import call_users, unconverted
from tfp_stgp.inference.data import checks
from tfp_stgp.inference.data.rows import Queries
from tfp_stgp.inference.posterior.posterior import Posterior
from tfp_stgp.inference.sites.checks import require_likelihood
from tfp_stgp.inference.solvers.solver import Conditioned
from tfp_stgp.likelihoods.pointwise import count_latents
from tfp_stgp.likelihoods.support import require_in_support
from tfp_stgp.linalg.factor import normal_draws
from tfp_stgp.linalg.lanes import total
from tfp_stgp.models.base import Model
from tfp_stgp.models.checks import require_callable, require_mean_fits
from tfp_stgp.models.predictions import Predictions
from tfp_stgp.sde.factors import outputs


def _inputs(value: Any, name: str, width: int) -> gpflow.Parameter:
    """Return checked rows [M, width] as a parameter, which is fixed if they came as an array."""
    array = as_array(value, f"`{name}`")
    if array.ndim != 2 or array.shape[1] != width or not len(array):
        raise ValueError(
            f"`{name}` must be rows like those of X, of shape [M, {width}], not {array.shape}."
        )
    require_finite(array, name)
    if isinstance(value, gpflow.Parameter):
        return value
    return gpflow.Parameter(array.astype(gpflow.default_float()), trainable=False)


class _GivenPseudoObservations(Conditioned):
    """The posterior of M whitened pseudo-points, for each of P latent processes."""

    def __init__(self, kernel: Kernel, Z: Any, X: Any, residuals: Any, variances: Any) -> None:
        self.summands = kernel.kernels if type(kernel) is Sum else [kernel]
        self.components, self.Z = len(self.summands), tf.convert_to_tensor(Z)
        identity = tf.eye(self.Z.shape[0], dtype=self.Z.dtype)
        prior = call_users(kernel, self.Z)
        jitter = gpflow.default_jitter() * tf.reduce_mean(tf.linalg.diag_part(prior))
        self.prior_root = tf.linalg.cholesky(prior + jitter * identity)
        deviations = tf.sqrt(tf.transpose(variances))[:, None]
        scaled = self._weights(self.summands, tf.convert_to_tensor(X)) / deviations  # [P, M, L]
        root = tf.linalg.cholesky(identity + tf.matmul(scaled, scaled, transpose_b=True))
        shift = tf.linalg.matvec(scaled, tf.transpose(residuals) / deviations[:, 0])
        # The covariance is factor' factor.
        self.factor = tf.linalg.triangular_solve(root, identity)
        self.mean = tf.linalg.cholesky_solve(root, shift[..., None])[..., 0]  # [P, M]

    def _weights(self, summands: Sequence[Kernel], X: tf.Tensor) -> tf.Tensor:
        """Return the weights [M, N] of each row on the whitened pseudo-points."""
        cross = total(call_users(kernel, self.Z, X) for kernel in summands)
        return tf.linalg.triangular_solve(self.prior_root, cross)

    def divergence(self) -> tf.Tensor:
        """Return KL(q(u) || p(u))."""
        squares = tf.reduce_sum(self.mean**2 - 1) + tf.reduce_sum(self.factor**2)
        return 0.5 * squares - tf.reduce_sum(tf.math.log(tf.linalg.diag_part(self.factor)))

    def marginals(self, rows: Queries, components: Sequence[int]) -> tuple[tf.Tensor, tf.Tensor]:
        summands = [self.summands[index] for index in components]
        weights = self._weights(summands, rows.X)
        prior = total(call_users(kernel, rows.X, full_cov=False) for kernel in summands)
        variance = prior + tf.reduce_sum((self.factor @ weights) ** 2 - weights**2, 1)
        return tf.transpose(self.mean @ weights), tf.transpose(variance)[..., None, None]

    def covariance(self, rows: Queries) -> tf.Tensor:
        weights = self._weights(self.summands, rows.X)
        prior, kept = total(call_users(x, rows.X) for x in self.summands), self.factor @ weights
        residual = prior - tf.matmul(weights, weights, transpose_a=True)
        return (residual + tf.matmul(kept, kept, transpose_a=True))[:, :, None, :, None]

    def sample(self, rows: Queries, count: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        draws = normal_draws(self.covariance(rows)[:, :, 0, :, 0], count, seed)
        return tf.transpose(
            self.mean @ self._weights(self.summands, rows.X)
        ) + tf.linalg.matrix_transpose(draws)

    def for_export(self) -> Conditioned:
        return self  # Nothing in it grows with the data.

    def require_defined_at(self, times: tf.Tensor) -> None:
        pass  # The kernel itself checks its inputs.


class PseudoObservationVGP(Predictions, Model, gpflow.models.GPModel):
    """A variational GP for any likelihood, whose posterior is set by learned pseudo-observations.

    Training moves `pseudo_targets` and `pseudo_variances`, both [L, P], along with the kernel. With
    a programme's kernel, the pseudo-points and the pseudo-inputs may lie in different components.
    For N rows and M pseudo-points, the ELBO takes time in proportion to (N + L + M) M².

        >>> X = np.linspace(0, 20, 200)[:, None]
        >>> kernel, noise = gpflow.kernels.Matern52(), gpflow.likelihoods.Gaussian(0.01)
        >>> model = stgp.processes.PseudoObservationVGP((X, np.sin(X)), kernel, noise, X[::10])
        >>> model.pseudo_targets.shape
        TensorShape([20, 1])

    :param data: (X [N, D], Y [N, P]). A row of Y that is all NaN is left out.
    :param kernel: any GPflow kernel with one output, such as a programme's.
    :param likelihood: any GPflow likelihood.
    :param inducing_variable: the pseudo-points, as rows [M, D] like those of X. An array stays
        fixed, and a `gpflow.Parameter` trains.
    :param pseudo_inputs: the rows [L, D] of the pseudo-observations, given in the same way. None
        puts one at each pseudo-point.
    :param mean_function: a GPflow mean function, or any function of X. Zero by default.
    """

    _SAVED_ATTRIBUTES = ("pseudo_targets", "pseudo_variances")

    def __init__(
        self,
        data: Any,
        kernel: Kernel,
        likelihood: Likelihood,
        inducing_variable: Any,
        *,
        pseudo_inputs: Any = None,
        mean_function: Any = None,
    ) -> None:
        if not isinstance(kernel, Kernel) or outputs(kernel) > 1:
            raise TypeError(f"`kernel` must be a GPflow kernel with one output, not {kernel!r}.")
        require_likelihood(likelihood)
        require_callable(mean_function)
        X, Y = checks.as_data(data)
        latents = count_latents(likelihood, Y.shape[1])
        super().__init__(kernel, likelihood, wrapped(mean_function), latents)
        self.data = self._observed_rows(X, Y)
        require_mean_fits(self.mean_function, likelihood, *(x[:3] for x in self.data))
        self.inducing_variable = _inputs(inducing_variable, "inducing_variable", X.shape[1])
        self.pseudo_inputs = self.inducing_variable
        if pseudo_inputs is not None:
            self.pseudo_inputs = _inputs(pseudo_inputs, "pseudo_inputs", X.shape[1])
        # Each starts at the prior mean, with as much noise as the prior has variance.
        at = tf.convert_to_tensor(self.pseudo_inputs)
        ones = tf.ones([at.shape[0], latents], at.dtype)
        prior = tf.reduce_mean(call_users(kernel, at, full_cov=False))
        self.pseudo_targets = gpflow.Parameter(ones * call_users(self.mean_function, at))
        self.pseudo_variances = gpflow.Parameter(ones * prior, transform=tfp.bijectors.Exp())

    def _observed_rows(self, X: np.ndarray, Y: np.ndarray) -> tuple[tf.Tensor, tf.Tensor]:
        require_in_support(self.likelihood, X, Y)
        seen = ~np.isnan(Y).all(1)
        if np.isnan(Y[seen]).any():
            raise ValueError(
                "Some rows of Y are only partly NaN, which PseudoObservationVGP cannot take. Give "
                "each output its own rows, as a component of a programme."
            )
        dtype = gpflow.default_float()
        return tf.constant(X[seen], dtype), tf.constant(Y[seen], dtype)

    @property
    def row_count(self) -> int:
        """The number of rows that are observed."""
        return int(self.data[0].shape[0])

    def saved_arguments(self) -> dict[str, Any]:
        names = "kernel", "likelihood", "inducing_variable", "pseudo_inputs", "mean_function"
        return {"data": tuple(map(np.asarray, self.data)), **{x: getattr(self, x) for x in names}}

    def _conditioned(self) -> _GivenPseudoObservations:
        at = tf.convert_to_tensor(self.pseudo_inputs)
        residuals = self.pseudo_targets - call_users(self.mean_function, at)
        return _GivenPseudoObservations(
            self.kernel, self.inducing_variable, at, residuals, self.pseudo_variances
        )

    @unconverted
    def elbo(self) -> tf.Tensor:
        """Return the lower bound on log p(Y)."""
        (X, Y), posterior = self.data, self._conditioned()
        rows = Queries.of(tf.cast(X, tf.float64))
        mean, covariance = posterior.marginals(rows, range(posterior.components))
        mean += call_users(self.mean_function, X)
        expect = self.likelihood.variational_expectations
        expected = tf.reduce_sum(call_users(expect, X, mean, covariance[..., 0, 0], Y))
        return checks.finite(expected - posterior.divergence(), "The ELBO")

    def maximum_log_likelihood_objective(self) -> tf.Tensor:
        """Return what training maximises, before any priors."""
        return self.elbo()

    def current_posterior(self) -> Posterior:
        widths = self.data[0].shape[1], self.data[1].shape[1]
        return Posterior(self._conditioned(), self.mean_function, self.likelihood, widths)

    def _posterior_for(self, Xnew: Any) -> Posterior:
        return self.current_posterior()
