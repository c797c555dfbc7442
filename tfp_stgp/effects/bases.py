"""The functions of a row that an effect weighs. Each maps X [..., D] to [..., size], in float64."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import tensorflow as tf


class Basis(Protocol):
    @property
    def bands(self) -> np.ndarray:
        """For each function, a label. Those with one label share a prior variance."""

    def __call__(self, X: tf.Tensor) -> tf.Tensor: ...

    def only(self, kept: np.ndarray) -> "Basis":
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

    def only(self, kept: np.ndarray) -> "Plane":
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

    def only(self, kept: np.ndarray) -> "Slope":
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

    def only(self, kept: np.ndarray) -> "Harmonics":
        return Harmonics(self.period, self.multiples[kept[: len(self.multiples)]])
