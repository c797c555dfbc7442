"""GPflow's conventions for several outputs, for kernels that give all of them jointly."""

import abc

import gpflow
import tensorflow as tf

from .common import evaluate


class JointOutputs(gpflow.kernels.MultioutputKernel):
    """The base of stationary kernels that give a P × P matrix for each pair of points.

    With one output it answers as an ordinary kernel unless `full_output_cov` is given, so it works
    in `GPR`, in sums and in products.
    """

    @property
    def latent_kernels(self) -> tuple[gpflow.kernels.Kernel, ...]:
        """The kernel itself, because its outputs cannot be separated into latent processes."""
        return (self,)

    @abc.abstractmethod
    def _covariance_blocks(self, X: tf.Tensor, X2: tf.Tensor | None) -> tf.Tensor:
        """Return the covariances as [batch..., N, batch2..., N2, P, P]."""

    def _acts_as_single_output(self, full_output_cov: bool | None) -> bool:
        return full_output_cov is None and self.num_latent_gps == 1

    def K(
        self, X: tf.Tensor, X2: tf.Tensor | None = None, full_output_cov: bool | None = None
    ) -> tf.Tensor:
        """Return the covariance of each row of X with each of X2.

        :param X: the inputs [..., N, D].
        :param X2: other inputs [..., N2, D]. By default, X.
        :param full_output_cov: whether to give the covariance between outputs. None gives it if
            there are several outputs.
        """
        covariance = self._covariance_blocks(X, X2)
        if self._acts_as_single_output(full_output_cov):
            return covariance[..., 0, 0]
        if full_output_cov is False:
            return tf.experimental.numpy.moveaxis(tf.linalg.diag_part(covariance), -1, 0)
        return tf.experimental.numpy.moveaxis(covariance, -2, len(X.shape) - 1)

    def K_diag(self, X: tf.Tensor, full_output_cov: bool | None = None) -> tf.Tensor:
        """Return the variance of each row of X.

        :param X: the inputs [..., N, D].
        :param full_output_cov: whether to give the covariance between outputs. None gives it if
            there are several outputs.
        """
        anywhere = tf.zeros([1, X.shape[-1]], X.dtype)
        covariance = tf.ones_like(X[..., :1, None]) * self._covariance_blocks(anywhere, None)[0, 0]
        if self._acts_as_single_output(full_output_cov):
            return covariance[..., 0, 0]
        return tf.linalg.diag_part(covariance) if full_output_cov is False else covariance

    def __call__(
        self,
        X: tf.Tensor,
        X2: tf.Tensor | None = None,
        *,
        full_cov: bool | None = None,
        full_output_cov: bool | None = None,
        presliced: bool = False,
    ) -> tf.Tensor:
        if full_cov is None:
            full_cov = X2 is not None or self._acts_as_single_output(full_output_cov)
        return evaluate(self, X, X2, full_cov, presliced, full_output_cov=full_output_cov)
