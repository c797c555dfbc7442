"""The bases of effects that vary: a loading times a season, or times a random walk."""

import dataclasses

import numpy as np
import tensorflow as tf

from .bases import Basis


@dataclasses.dataclass(frozen=True, eq=False)
class Covariate:
    """One column of numbers or, if there are `codes`, a centred indicator of each group."""

    column: int
    codes: np.ndarray | None = None

    @property
    def bands(self) -> np.ndarray:
        return np.zeros(1 if self.codes is None else len(self.codes), int)

    def __call__(self, X: tf.Tensor) -> tf.Tensor:
        if self.codes is None:
            return X[..., self.column, None]
        marks = tf.cast(X[..., self.column, None] == self.codes, tf.float64)
        return marks - tf.reduce_mean(marks, -1, keepdims=True)

    def subset(self, kept: np.ndarray) -> "Covariate":
        return self


@dataclasses.dataclass(frozen=True, eq=False)
class Ramps:
    """A ramp between each two knots in time. With independent weights they make a random walk."""

    knots: np.ndarray
    heights: np.ndarray
    means: np.ndarray  # over the record, so that the walk leaves the average effect alone

    @classmethod
    def over(cls, times: np.ndarray, count: int) -> "Ramps":
        """Return `count` ramps over the record, and more after it that each double in length.

        The later ones meet no rows, so a forecast holds the last value and grows less sure of it.
        """
        later = 2.0 ** np.arange(count.bit_length() + 2) / count
        shares = np.append(np.linspace(0, 1, count + 1), 1 + later)
        means = np.maximum(1 - (shares[:-1] + shares[1:]) / 2, 0)
        return cls(times.min() + np.ptp(times) * shares, np.sqrt(np.diff(shares)), means)

    @property
    def bands(self) -> np.ndarray:
        return np.zeros(len(self.heights), int)

    def __call__(self, X: tf.Tensor) -> tf.Tensor:
        climbed = tf.clip_by_value((X[..., :1] - self.knots[:-1]) / np.diff(self.knots), 0, 1)
        return (climbed - self.means) * self.heights

    def subset(self, kept: np.ndarray) -> "Ramps":
        return self


@dataclasses.dataclass(frozen=True, eq=False)
class BasisProduct:
    """Products of a function of one basis and a function of another."""

    left: Basis
    right: Basis
    pairs: np.ndarray  # [2, k], the functions of each that are multiplied

    @classmethod
    def of(cls, left: Basis, right: Basis) -> "BasisProduct":
        return cls(left, right, np.indices([len(left.bands), len(right.bands)]).reshape(2, -1))

    @property
    def bands(self) -> np.ndarray:
        """Each pair of the factors' bands is a band."""
        left, right = self.left.bands[self.pairs[0]], self.right.bands[self.pairs[1]]
        return np.asarray(left * (right.max() + 1) + right)

    def __call__(self, X: tf.Tensor) -> tf.Tensor:
        left, right = self.pairs
        return tf.gather(self.left(X), left, axis=-1) * tf.gather(self.right(X), right, axis=-1)

    def subset(self, kept: np.ndarray) -> "BasisProduct":
        return dataclasses.replace(self, pairs=self.pairs[:, kept])
