"""The Matérn correlation over time or over space, and its derivatives in the log lengthscales.

With r = √(2ν) × the distance in lengthscales, it is p(r) exp(-r), where p is 1, 1 + r or
1 + r + r²/3 for ν = 1/2, 3/2 or 5/2 (Rasmussen and Williams, 2006, equation 4.17).
"""

import dataclasses
from collections.abc import Hashable
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.parameters import log_scale_parameter
from tfp_stgp.inference.neighbours.lags import LagForm, Radial
from tfp_stgp.inference.reml.fisher import Parameters
from tfp_stgp.inference.reml.pairs import Pairs

from ..geometry import Axes, Geometry, by_column, columns_of

_KERNELS = {
    0.5: gpflow.kernels.Matern12,
    1.5: gpflow.kernels.Matern32,
    2.5: gpflow.kernels.Matern52,
}
# The standard deviations of the priors on the log lengthscales. The first two are wide, and only
# prevent divergence. The third is that of each axis about the axes' common value.
_TIME_PRIOR, _SPACE_PRIOR, ANISOTROPY_PRIOR = 3.0, 2.0, 0.5
# The longest lengthscales, as multiples of the data's extent. A rough process needs a far longer
# one than a smooth process to be nearly constant.
_LONGEST_ROUGH, _LONGEST_SMOOTH = 1e9, 100.0


@dataclasses.dataclass(frozen=True, eq=False)
class Matern:
    """A Matérn `Correlation` with one lengthscale for each axis.

    Its lengthscales, `gap` and `extent` are all multiples of `scales`.
    """

    axes: Axes
    scales: np.ndarray  # one for each axis, in the units of X
    gap: float  # the typical distance between near rows
    extent: float  # the distance across all the rows
    smoothness: float
    parameters: Parameters  # the logs of the lengthscales

    @classmethod
    def over_time(cls, geometry: Geometry, smoothness: float, steps: float) -> "Matern":
        """Return the factor whose lengthscale is that many of the usual gaps."""
        longest = geometry.steps * (_LONGEST_ROUGH if smoothness == 0.5 else _LONGEST_SMOOTH)
        bounds = (0.01, longest) if geometry.times > 1 else (steps, steps)
        logs = Parameters.logs_of(steps, _TIME_PRIOR**2, *bounds)
        return cls(((0,),), np.array([geometry.step]), 1.0, geometry.steps, smoothness, logs)

    @classmethod
    def over_space(cls, geometry: Geometry, smoothness: float, spreads: float) -> "Matern":
        """Return the factor whose lengthscales are that many of the places' spreads."""
        count = len(geometry.axes)
        prior = _SPACE_PRIOR**2 + ANISOTROPY_PRIOR**2 * np.eye(count)
        bounds = geometry.spacing / 100, _LONGEST_SMOOTH
        logs = Parameters.logs_of(np.full(count, spreads), prior, *bounds)
        return cls(geometry.axes, geometry.spreads, geometry.spacing, 4.0, smoothness, logs)

    @property
    def inputs(self) -> Hashable:
        return self.axes, *self.scales

    @property
    def lengthscales(self) -> np.ndarray:
        return np.asarray(np.exp(self.parameters.values))

    def with_smoothness(self, smoothness: float) -> "Matern":
        """Return a factor of another smoothness, which varies as much over a few gaps."""
        logs, values = self.parameters, self.parameters.values.copy()
        excess = max(float(np.log(self.lengthscales / (3 * self.gap)).mean()), 0)
        values[: len(self.axes)] += excess * ((self.smoothness + 0.5) / (smoothness + 0.5) - 1)
        if smoothness > 0.5:
            high = np.minimum(logs.high, np.log(_LONGEST_SMOOTH * self.extent))
            logs = dataclasses.replace(logs, high=high)
        return dataclasses.replace(self, smoothness=smoothness, parameters=logs.at(values))

    def _squared_distance(self, pairs: Pairs, dtype: Any, parts: np.ndarray | None) -> np.ndarray:
        """Return r² [pairs, B], and write each axis's part of it into `parts` [axes, pairs, B].

        Each part is -1/2 times the derivative of r² in that axis's log lengthscale.
        """
        rates = (2 * self.smoothness / self.lengthscales**2).astype(dtype)
        squares = np.empty([len(rates), *pairs.shape], dtype) if parts is None else parts
        for axis, scale, rate, square in zip(self.axes, self.scales, rates, squares, strict=True):
            np.multiply(pairs.squared_distances(axis, scale, dtype), rate, out=square)
        return np.asarray(sum(squares[1:], squares[0]))

    def at(self, pairs: Pairs, dtype: Any, log_slopes: np.ndarray | None) -> tuple[Any, Any]:
        r_squared = self._squared_distance(pairs, dtype, log_slopes)
        r = np.sqrt(r_squared)
        linear = r + dtype(1e-18) if self.smoothness == 0.5 else 1 + r
        polynomial: Any = None if self.smoothness == 0.5 else linear
        if self.smoothness == 2.5:
            polynomial = linear + r_squared * dtype(1 / 3)
        if log_slopes is not None:
            # The log's slope along an axis is that axis's share of r², times (p - p') / (r p).
            log_slopes /= 3 * polynomial / linear if self.smoothness == 2.5 else linear
        return polynomial, r

    def _gpflow_kernel(
        self, lengthscales: Any, columns: list[int] | None = None, repeat_first: bool = False
    ) -> gpflow.kernels.Kernel:
        kernel = _KERNELS[self.smoothness](active_dims=columns)
        kernel.lengthscales = log_scale_parameter(lengthscales, repeat_first=repeat_first)
        gpflow.set_trainable(kernel.variance, False)
        return kernel

    def kernel(self) -> gpflow.kernels.Kernel:
        lengthscales = self.lengthscales * self.scales
        # On the globe, the vertical coordinate shares the lengthscale of east, so that circles of
        # latitude stay circles.
        return self._gpflow_kernel(
            lengthscales[0] if self.axes == ((0,),) else lengthscales,
            columns_of(self.axes),
            repeat_first=len(self.axes[0]) > 1,
        )

    def _limited_lengthscales(self) -> np.ndarray:
        """Return the lengthscales, clipped to the range in which they change the neighbours."""
        return np.asarray(self.lengthscales.clip(self.gap / 4, 30 * self.extent))

    def search_lengthscales(self) -> np.ndarray:
        return with_diagonals(self._limited_lengthscales())

    def lag_form(self) -> LagForm:
        lengths = tf.constant(by_column(self.axes, self._limited_lengthscales() * self.scales))
        return Radial(tuple(columns_of(self.axes)), lengths)


def with_diagonals(reaches: np.ndarray, shear: float = 0.0) -> np.ndarray:
    """Return the lengthscales along the axes and, with two axes or more, along the diagonals.

    With the diagonals, a plain and a rotated factor can be compared. So a factor that is given a
    direction keeps its neighbours until it has turned far enough.
    """
    if len(reaches) < 2:
        return reaches
    return np.append(reaches, np.sqrt(reaches[0] * reaches[1]) * np.exp([shear, -shear]))
