"""A Matérn correlation over space whose long axis may point in any direction of the map.

An angle is a poor parameter, because it means nothing where the two ranges are equal. So the
parameters are the entries of the symmetric matrix S = [[a, c], [c, b]], and a lag d has the length
|exp(-S) d| (the log-Euclidean form of Pinheiro and Bates, 1996). The eigenvectors of S are the
axes, and its eigenvalues are the logs of their lengthscales.

With the shear c at zero, this is the plain Matérn whose log lengthscales are a and b, and the
likelihood is smooth there. So the first evaluation of a trial is a score test, after which a
field that has no direction is given up.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import gpflow
import numpy as np
import scipy.linalg
import tensorflow as tf

from tfp_stgp.inference.neighbours.lags import LagForm, Radial, Turned
from tfp_stgp.inference.reml.fisher import Parameters
from tfp_stgp.inference.reml.pairs import Pairs
from tfp_stgp.kernels import Rotated

from ...data.scaling import EARTH_KM
from ..geometry import by_column, columns_of
from .matern import ANISOTROPY_PRIOR, Matern, with_diagonals

_MOST_SHEAR = 3.0  # At this bound, a field is 400 times as long as it is wide.
# Places that spread over more of the globe than this have no compass direction in common.
_WIDEST_SPREAD_KM = 0.35 * EARTH_KM


class _PrincipalAxes(NamedTuple):
    """The eigendecomposition of S."""

    logs: np.ndarray  # [2], the logs of the lengthscales
    directions: np.ndarray  # [2, 2], one in each column

    @property
    def shear_sensitivity(self) -> float:
        """The effect of a small shear on distances, relative to its effect under equal ranges."""
        gap = float(self.logs[1] - self.logs[0])
        return math.sinh(gap) / gap if gap else 1.0


def can_turn(factor: Any) -> bool:
    """Return whether a factor is a Matérn over a map, with its ranges along the map's axes."""
    if type(factor) is not Matern or len(factor.axes) < 2:
        return False
    return len(factor.axes[0]) == 1 or bool(factor.scales[0] < _WIDEST_SPREAD_KM)


@dataclasses.dataclass(frozen=True, eq=False)
class TurnedMatern(Matern):
    """A Matérn over space with geometric anisotropy.

    Its parameters are those of a `Matern`, and then the shear c between the first two axes.
    """

    @classmethod
    def of(cls, plain: Matern) -> "TurnedMatern":
        """Return the same correlation, with a shear of zero that is free to move."""
        zero, bound = np.zeros(1), np.full(1, _MOST_SHEAR)
        # With this precision, the prior of a ratio of ranges is the same at every angle.
        shear = Parameters(zero, zero, np.array([[2 / ANISOTROPY_PRIOR**2]]), -bound, bound)
        both = Parameters.join([plain.parameters, shear])
        return cls(plain.axes, plain.scales, plain.gap, plain.extent, plain.smoothness, both)

    def straightened(self) -> Matern:
        """Return the plain Matérn that is left without the shear."""
        logs = self.parameters
        values, mean, low, high = (
            x[:-1] for x in (logs.values, logs.prior_mean, logs.low, logs.high)
        )
        plain = Parameters(values, mean, logs.prior_precision[:-1, :-1], low, high)
        return Matern(self.axes, self.scales, self.gap, self.extent, self.smoothness, plain)

    @property
    def _plane(self) -> tuple[int, int]:
        """The columns of X that are turned. On the globe, they are east and north."""
        return self.axes[0][-1], self.axes[1][0]

    @functools.cached_property
    def _principal(self) -> _PrincipalAxes:
        a, b, *_, c = self.parameters.values
        return _PrincipalAxes(*np.linalg.eigh([[a, c], [c, b]]))

    @property
    def lengthscales(self) -> np.ndarray:
        """The lengthscales across the direction and along it, and then along any further axes."""
        return np.exp([*self._principal.logs, *self.parameters.values[2:-1]])

    def _squared_distance(self, pairs: Pairs, dtype: Any, parts: np.ndarray | None) -> np.ndarray:
        """Return r² [pairs, B], and write -1/2 of its derivatives into `parts` [P, pairs, B]."""
        rates = math.sqrt(2 * self.smoothness) * np.exp(-self.parameters.values[:-1])
        logs, directions = self._principal
        east, north = (pairs.lags(x, self.scales[i], dtype) for i, x in enumerate(self._plane))
        to_axes = (math.sqrt(2 * self.smoothness) * directions * np.exp(-logs)).T.astype(dtype)
        across, along = (x * east + y * north for x, y in to_axes)
        if parts is None:
            r_squared = across * across + along * along
        else:
            # The derivative of a function of a matrix is simplest in its eigenvectors' frame.
            products = np.stack([across * across, along * along, across * along])
            r_squared = products[0] + products[1]
            for index, move in (
                (0, [[1, 0], [0, 0]]),
                (1, [[0, 0], [0, 1]]),
                (-1, [[0, 1], [1, 0]]),
            ):
                m = directions.T @ move @ directions
                weights = np.array(
                    [m[0, 0], m[1, 1], 2 * m[0, 1] * self._principal.shear_sensitivity], dtype
                )
                np.einsum("i,i...->...", weights, products, out=parts[index])
        for index, axis in enumerate(self.axes):
            if unturned := tuple(column for column in axis if column not in self._plane):
                square = pairs.squared_distances(unturned, self.scales[index], dtype)
                square = square * dtype(rates[index] ** 2)
                r_squared += square
                if parts is not None:
                    parts[index] = square + parts[index] if index < 2 else square
        return np.asarray(r_squared)

    def _in_units_of_X(self, logs: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the angle of the long axis, and each column's lengthscale once it is turned."""
        a, b, *_, c = logs
        stretch = self.scales[:2, None] * scipy.linalg.expm(np.array([[a, c], [c, b]]))
        directions, ranges, _ = np.linalg.svd(stretch)
        lengths = by_column(self.axes, np.exp(logs[:-1]) * self.scales)
        lengths[[columns_of(self.axes).index(column) for column in self._plane]] = ranges
        return math.atan2(directions[1, 0], directions[0, 0]) % math.pi, lengths

    def kernel(self) -> gpflow.kernels.Kernel:
        angle, lengths = self._in_units_of_X(self.parameters.values)
        columns = columns_of(self.axes)
        plane = [columns.index(column) for column in self._plane]
        return Rotated(self._gpflow_kernel(lengths), angle, plane=plane, active_dims=columns)

    def _limited(self) -> np.ndarray:
        """Return the parameters, with each lengthscale clipped as in `_limited_lengthscales`."""
        logs, directions = np.log(self._limited_lengthscales()), self._principal.directions
        S = directions * logs[:2] @ directions.T
        return np.array([S[0, 0], S[1, 1], *logs[2:], S[0, 1]])

    def search_lengthscales(self) -> np.ndarray:
        *logs, shear = self._limited()
        return with_diagonals(np.exp(logs), shear * self._principal.shear_sensitivity)

    def lag_form(self) -> LagForm:
        angle, lengths = self._in_units_of_X(self._limited())
        radial = Radial(tuple(columns_of(self.axes)), tf.constant(lengths))
        return Turned(radial, self._plane, tf.constant(angle, tf.float64))
