"""Spectral mixtures with several outputs (Loper, Blei, Cunningham and Paninski, 2020)."""

import math
from typing import Any

import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.conversion import parameter

from .common import lags, positive
from .joint_outputs import JointOutputs


class MultioutputSpectralMixture(JointOutputs):
    """The outputs share some fading cycles, and each has its own amplitude and phase in each cycle.

    Cov(f_p(t + τ), f_q(t)) is the sum over peaks of

        a_p a_q exp(-|τ| / lengthscale) cos(2π frequency τ + φ_p - φ_q).

    This is the real part of Definition 3 of Loper et al. (2020), with Cauchy peaks and b = a
    exp(iφ). With one output it equals `CauchySpectralMixture`, whose variances are the squared
    amplitudes.

    :param amplitudes: [peaks, outputs], the standard deviation that each peak gives each output. A
        negative one turns the cycle upside down.
    :param frequencies: [peaks], in cycles per unit of time.
    :param lengthscales: [peaks], the time in which each peak fades.
    :param phases: [peaks, outputs], in radians, and zero by default. The output with the larger
        phase leads. Only the differences between outputs matter.
    :param kwargs: `active_dims` and `name`, as for any GPflow kernel.
    """

    def __init__(
        self,
        amplitudes: Any,
        frequencies: Any,
        lengthscales: Any,
        phases: Any = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.amplitudes = parameter(amplitudes, "amplitudes")
        shape = self.amplitudes.shape.as_list()
        if len(shape) != 2 or 0 in shape:
            raise ValueError(
                f"`amplitudes` must have shape [peaks, outputs], but it has shape {shape}."
            )
        self.frequencies = parameter(frequencies, "frequencies")
        self.lengthscales = positive(lengthscales, "lengthscales", rank=1)
        self.phases = parameter(np.zeros(shape) if phases is None else phases, "phases")
        for name, wanted in (
            ("frequencies", shape[:1]),
            ("lengthscales", shape[:1]),
            ("phases", shape),
        ):
            given = getattr(self, name).shape.as_list()
            if given != wanted:
                raise ValueError(
                    f"`{name}` must have shape {wanted}, since `amplitudes` has {shape[0]} peak(s) "
                    f"and {shape[1]} output(s), but it has shape {given}."
                )

    @property
    def num_latent_gps(self) -> int:
        """The number of outputs."""
        return int(self.amplitudes.shape[1])

    def _covariance_blocks(self, X: tf.Tensor, X2: tf.Tensor | None) -> tf.Tensor:
        # The last three axes are [peaks, outputs, outputs].
        lag = lags(self, X, X2)[..., None, None, None]
        weights = self.amplitudes[:, :, None] * self.amplitudes[:, None, :]
        shifts = self.phases[:, :, None] - self.phases[:, None, :]
        fading = tf.exp(-tf.abs(lag) / self.lengthscales[:, None, None])
        angles = 2 * math.pi * self.frequencies[:, None, None] * lag + shifts
        return tf.reduce_sum(weights * fading * tf.cos(angles), -3)
