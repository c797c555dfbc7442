"""The base class of `LEG` and `KLEG`, and the state-space matrices that N, R and B define.

The notation is that of Definitions 1 and 2 of Loper, Blei, Cunningham and Paninski (2020).
"""

from typing import Any

import tensorflow as tf

from tfp_stgp.foundations.conversion import parameter

from .joint_outputs import JointOutputs


def feedback(N: tf.Tensor, R: tf.Tensor) -> tf.Tensor:
    """Return the feedback matrix -G / 2 [..., rank, rank], where G = N N' + R - R'.

    The state that it drives is stationary, with identity covariance.
    """
    return -0.5 * (tf.matmul(N, N, transpose_b=True) + R - tf.linalg.matrix_transpose(R))


def check_shapes(leading: str, N: Any, R: Any, B: Any = None, Lambda: Any = None) -> None:
    """Raise an error unless the shapes of the matrices agree.

    :param leading: the names of the axes before the last two, each followed by ", ". It is "" for
        plain matrices, and "..., " for any batch shape.
    """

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
    """Return the feedback and emission matrices of a KLEG, indexed by [term][dimension]."""
    terms = zip(tf.unstack(feedback(N, R)), tf.unstack(B), strict=True)
    return [list(zip(tf.unstack(F), tf.unstack(H), strict=True)) for F, H in terms]


class LEGBase(JointOutputs):
    """A kernel that holds the parameters N, R and B, with one output for each row of B."""

    _leading_axes = ""

    def __init__(
        self, N: Any, R: Any, B: Any, active_dims: Any = None, name: str | None = None
    ) -> None:
        super().__init__(active_dims=active_dims, name=name)
        self.N, self.R, self.B = parameter(N, "N"), parameter(R, "R"), parameter(B, "B")
        check_shapes(self._leading_axes, self.N, self.R, self.B)

    @property
    def num_latent_gps(self) -> int:
        """The number of outputs."""
        return int(self.B.shape[-2])
