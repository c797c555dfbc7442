"""The functions of a row that an effect weighs. Each maps X [..., D] to [..., size], in float64."""

import math
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import scipy.linalg
import tensorflow as tf

_MOST_KNOTS = 20


class Basis(Protocol):
    @property
    def bands(self) -> np.ndarray:
        """For each function, a label. Those with one label share a prior variance."""

    def __call__(self, X: tf.Tensor) -> tf.Tensor: ...

    def subset(self, kept: np.ndarray) -> "Basis":
        """With some whole bands left out."""


@dataclass(frozen=True, eq=False)
class Plane:
    """A constant, and then some columns."""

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
    """Cosines and then sines."""

    period: float
    multiples: np.ndarray  # of the lowest frequency

    @property
    def bands(self) -> np.ndarray:
        """1, 2, 3, 4-5, 6-7, 8-11 and so on: alone, a high harmonic would fit chance."""
        return np.tile(np.floor(2 * np.log2(self.multiples) + 1e-9).astype(int), 2)

    def __call__(self, X: tf.Tensor) -> tf.Tensor:
        angles = X[..., :1] % self.period * (2 * math.pi / self.period * self.multiples)
        return tf.concat([tf.cos(angles), tf.sin(angles)], -1)

    def subset(self, kept: np.ndarray) -> "Harmonics":
        return replace(self, multiples=self.multiples[kept[: len(self.multiples)]])


def _cubics(x: tf.Tensor, knots: np.ndarray) -> tf.Tensor:
    """[..., 1] -> 1, x and |x - knot|³."""
    distances = tf.abs(x - knots)
    return tf.concat([tf.ones_like(x), x, distances * distances * distances], -1)


@dataclass(frozen=True, eq=False)
class Spline:
    """Natural cubic splines of one column, which go on straight past the outer knots.

    Equal variances penalise the integral of the squared second derivative. On the rows that they
    were made for, they have no level and no slope, and their squares add up to 1 on average.
    """

    column: int
    knots: np.ndarray
    weights: np.ndarray  # [2 + knots, size], of `_cubics`

    @classmethod
    def through(cls, values: np.ndarray, column: int, most_knots: int = _MOST_KNOTS) -> "Spline":
        """With knots at quantiles of the distinct values, of which there are three or more."""
        distinct = np.unique(values)
        knots = np.quantile(distinct, np.linspace(0, 1, min(len(distinct), most_knots)))
        natural = scipy.linalg.null_space([np.ones_like(knots), knots])
        roughness, shapes = np.linalg.eigh(natural.T @ abs(knots - knots[:, None]) ** 3 @ natural)
        kept = roughness > 1e-12 * roughness.max()  # The rest are rounding error.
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
