"""What LEG and KLEG share: their matrices, and GPflow's conventions for several outputs."""

import abc
from typing import Any

import gpflow
import tensorflow as tf

from .._conversion import parameter
from .common import evaluate


def feedback(N: tf.Tensor, R: tf.Tensor) -> tf.Tensor:
    """-G / 2, where G = N N' + R - R'. The state is stationary with unit covariance."""
    return -0.5 * (tf.matmul(N, N, transpose_b=True) + R - tf.linalg.matrix_transpose(R))


def check_shapes(leading: str, N: Any, R: Any, B: Any = None, Lambda: Any = None) -> None:
    """`leading` is "" for plain matrices, "..., " for any batch, or names the axes in front."""

    def require(name: str, shape: Any, last: tuple[Any, Any], wanted: str) -> None:
        free = leading == "..., " and len(shape) >= 2
        if (
            not (free or len(shape) == 2 + leading.count(","))
            or tuple(shape[-2:]) != last
            or 0 in last
        ):
            raise ValueError(
                f"`{name}` must have shape [{leading}{wanted}], but it has shape {list(shape)}."
            )

    rank = N.shape[-1] if len(N.shape) else 0
    require("N", N.shape, (rank, rank), "rank, rank")
    require("R", R.shape, (rank, rank), f"{rank}, {rank}")
    if B is not None:
        outputs = B.shape[-2] if len(B.shape) > 1 else 0
        require("B", B.shape, (outputs, rank), f"outputs, {rank}")
        if Lambda is not None:
            require("Lambda", Lambda.shape, (outputs, outputs), f"{outputs}, {outputs}")


def systems(N: Any, R: Any, B: Any) -> list[list[tuple[tf.Tensor, tf.Tensor]]]:
    """The feedback and the emission of each term and dimension of a KLEG."""
    terms = zip(tf.unstack(feedback(N, R)), tf.unstack(B), strict=True)
    return [list(zip(tf.unstack(F), tf.unstack(H), strict=True)) for F, H in terms]


class Generated(gpflow.kernels.MultioutputKernel):
    """A kernel with as many outputs as B has rows.

    With one output it answers as an ordinary kernel unless `full_output_cov` is given, so it works
    in `GPR`, in sums and in products.
    """

    _leading = ""

    def __init__(
        self, N: Any, R: Any, B: Any, active_dims: Any = None, name: str | None = None
    ) -> None:
        super().__init__(active_dims=active_dims, name=name)
        self.N, self.R, self.B = parameter(N, "N"), parameter(R, "R"), parameter(B, "B")
        check_shapes(self._leading, self.N, self.R, self.B)

    @property
    def num_latent_gps(self) -> int:
        """How many outputs it has."""
        return int(self.B.shape[-2])

    @property
    def latent_kernels(self) -> tuple[gpflow.kernels.Kernel, ...]:
        """Itself, since its outputs do not come apart."""
        return (self,)

    @abc.abstractmethod
    def _between(self, X: tf.Tensor, X2: tf.Tensor | None) -> tf.Tensor:
        """[batch..., N, batch2..., N2, P, P]."""

    def _ordinary(self, full_output_cov: bool | None) -> bool:
        return full_output_cov is None and self.num_latent_gps == 1

    def K(
        self, X: tf.Tensor, X2: tf.Tensor | None = None, full_output_cov: bool | None = None
    ) -> tf.Tensor:
        """The covariance of each row of X with each of X2.

        :param X: [..., N, D].
        :param X2: [..., N2, D]. By default, X.
        :param full_output_cov: whether to give the covariance between outputs. None does if there
            are several.
        """
        covariance = self._between(X, X2)
        if self._ordinary(full_output_cov):
            return covariance[..., 0, 0]
        if full_output_cov is False:
            return tf.experimental.numpy.moveaxis(tf.linalg.diag_part(covariance), -1, 0)
        return tf.experimental.numpy.moveaxis(covariance, -2, len(X.shape) - 1)

    def K_diag(self, X: tf.Tensor, full_output_cov: bool | None = None) -> tf.Tensor:
        """The variance of each row of X.

        :param X: [..., N, D].
        :param full_output_cov: whether to give the covariance between outputs. None does if there
            are several.
        """
        anywhere = tf.zeros([1, X.shape[-1]], self.B.dtype)
        covariance = tf.ones_like(X[..., :1, None]) * self._between(anywhere, None)[0, 0]
        if self._ordinary(full_output_cov):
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
            full_cov = X2 is not None or self._ordinary(full_output_cov)
        return evaluate(self, X, X2, full_cov, presliced, full_output_cov=full_output_cov)
