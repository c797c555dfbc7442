"""The matrices that LEG and KLEG share."""

from typing import Any

import tensorflow as tf

from tfp_stgp.foundations.conversion import parameter

from .joint_outputs import JointOutputs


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


def kleg_systems(N: Any, R: Any, B: Any) -> list[list[tuple[tf.Tensor, tf.Tensor]]]:
    """The feedback and the emission of each term and dimension of a KLEG."""
    terms = zip(tf.unstack(feedback(N, R)), tf.unstack(B), strict=True)
    return [list(zip(tf.unstack(F), tf.unstack(H), strict=True)) for F, H in terms]


class LEGBase(JointOutputs):
    """This kernel holds N, R and B, and has as many outputs as B has rows."""

    _leading_axes = ""

    def __init__(
        self, N: Any, R: Any, B: Any, active_dims: Any = None, name: str | None = None
    ) -> None:
        super().__init__(active_dims=active_dims, name=name)
        self.N, self.R, self.B = parameter(N, "N"), parameter(R, "R"), parameter(B, "B")
        check_shapes(self._leading_axes, self.N, self.R, self.B)

    @property
    def num_latent_gps(self) -> int:
        """How many outputs it has."""
        return int(self.B.shape[-2])
