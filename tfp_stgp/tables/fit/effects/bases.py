"""The basis functions of effects. A basis maps rows X [..., D] to k values [..., k], in float64."""

import math
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import scipy.linalg
import tensorflow as tf

_MOST_KNOTS = 20


class Basis(Protocol):
    """A set of k functions of a row, each of which gets a coefficient."""

    @property
    def bands(self) -> np.ndarray:
        """A label [k] for each function. Functions with the same label share a prior variance."""

    def __call__(self, X: tf.Tensor) -> tf.Tensor: ...

    def subset(self, kept: np.ndarray) -> "Basis":
        """Return the basis with only the functions that the mask `kept` [k] marks.

        The mask keeps or drops each band as a whole.
        """


@dataclass(frozen=True, eq=False)
class Plane:
    """The basis of a linear regression: a constant, and then some columns of X."""

    columns: tuple[int, ...] = ()

    @property
    def bands(self) -> np.ndarray:
        return np.zeros(1 + len(self.columns), int)

    def __call__(self, X: tf.Tensor) -> tf.Tensor:
        return tf.stack([tf.ones_like(X[..., 0]), *(X[..., i] for i in self.columns)], -1)

    def subset(self, kept: np.ndarray) -> "Plane":
        return self


@dataclass(frozen=True, eq=False)
class Slope:
    """The basis of a linear trend: (time - centre) / spread."""

    centre: float
    spread: float

    @property
    def bands(self) -> np.ndarray:
        return np.zeros(1, int)

    def __call__(self, X: tf.Tensor) -> tf.Tensor:
        return (X[..., :1] - self.centre) / self.spread

    def subset(self, kept: np.ndarray) -> "Slope":
        return self


@dataclass(frozen=True, eq=False)
class Harmonics:
    """The Fourier basis of a season: the cosines of some harmonics, and then their sines."""

    period: float
    multiples: np.ndarray  # [k / 2], each harmonic's frequency as a multiple of 1 / period

    @property
    def bands(self) -> np.ndarray:
        """The harmonics are grouped as 1, 2, 3, 4-5, 6-7, 8-11 and so on.

        A high harmonic with a prior variance of its own would fit noise.
        """
        return np.tile(np.floor(2 * np.log2(self.multiples) + 1e-9).astype(int), 2)

    def __call__(self, X: tf.Tensor) -> tf.Tensor:
        angles = X[..., :1] % self.period * (2 * math.pi / self.period * self.multiples)
        return tf.concat([tf.cos(angles), tf.sin(angles)], -1)

    def subset(self, kept: np.ndarray) -> "Harmonics":
        return replace(self, multiples=self.multiples[kept[: len(self.multiples)]])


def _cubics(x: tf.Tensor, knots: np.ndarray) -> tf.Tensor:
    """Return the functions 1, x and |x - knot|³ as [..., 2 + knots], for x [..., 1]."""
    distances = tf.abs(x - knots)
    return tf.concat([tf.ones_like(x), x, distances * distances * distances], -1)


@dataclass(frozen=True, eq=False)
class Spline:
    """A basis of natural cubic splines in one column, which are linear beyond the outer knots.

    Equal prior variances on the coefficients penalise the integral of the squared second
    derivative. Over the rows that the basis was made for, each function is orthogonal to a constant
    and to a line, and the squares of the functions add up to 1 on average.
    """

    column: int
    knots: np.ndarray
    weights: np.ndarray  # [2 + knots, k], which combine `_cubics` into the basis functions

    @classmethod
    def through(cls, values: np.ndarray, column: int, most_knots: int = _MOST_KNOTS) -> "Spline":
        """Return the basis for a column's values [N], with knots at the distinct ones' quantiles.

        There must be at least three distinct values.
        """
        distinct = np.unique(values)
        knots = np.quantile(distinct, np.linspace(0, 1, min(len(distinct), most_knots)))
        natural = scipy.linalg.null_space([np.ones_like(knots), knots])
        roughness, shapes = np.linalg.eigh(natural.T @ abs(knots - knots[:, None]) ** 3 @ natural)
        kept = roughness > 1e-12 * roughness.max()  # The other eigenvalues are rounding error.
        bends = natural @ shapes[:, kept] / np.sqrt(roughness[kept])
        some = np.append(values[:: len(values) // 100_000 + 1], knots[[0, -1]])
        cubics = _cubics(tf.constant(some[:, None]), knots).numpy()
        lines = np.linalg.lstsq(cubics[:, :2], cubics[:, 2:] @ bends, rcond=None)[0]
        weights = np.vstack([-lines, bends])
        return cls(column, knots, weights * np.sqrt(len(some)) / np.linalg.norm(cubics @ weights))

    @property
    def bands(self) -> np.ndarray:
        return np.zeros(self.weights.shape[1], int)

    def __call__(self, X: tf.Tensor) -> tf.Tensor:
        return _cubics(X[..., self.column, None], self.knots) @ self.weights

    def subset(self, kept: np.ndarray) -> "Spline":
        return self
