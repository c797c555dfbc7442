"""The bases of effects that vary: a covariate or a season, times a season or a random walk."""

import dataclasses

import numpy as np
import tensorflow as tf

from .bases import Basis


@dataclasses.dataclass(frozen=True, eq=False)
class Covariate:
    """The basis that is one column of X or, given `codes`, a centred indicator of each group."""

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
    """A basis of k ramps in time, each of which rises between two consecutive knots.

    With independent coefficients, their sum is a piecewise linear random walk.
    """

    knots: np.ndarray  # [k + 1], times
    heights: np.ndarray  # [k]
    # [k], each ramp's mean over the record. It is subtracted, so that the walk leaves the average
    # effect alone.
    means: np.ndarray

    @classmethod
    def over(cls, times: np.ndarray, count: int) -> "Ramps":
        """Return `count` ramps over the record, and more after it that each double in length.

        No fitted row meets the later ramps, so a forecast keeps the last value while its variance
        grows.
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
    """A basis whose functions are each a function of `left` times a function of `right`."""

    left: Basis
    right: Basis
    pairs: np.ndarray  # [2, k], the indices of the two functions in each product

    @classmethod
    def of(cls, left: Basis, right: Basis) -> "BasisProduct":
        """Return the basis of all the products of two bases."""
        return cls(left, right, np.indices([len(left.bands), len(right.bands)]).reshape(2, -1))

    @property
    def bands(self) -> np.ndarray:
        """Two products share a prior variance if both their left and their right factors do."""
        left, right = self.left.bands[self.pairs[0]], self.right.bands[self.pairs[1]]
        return np.asarray(left * (right.max() + 1) + right)

    def __call__(self, X: tf.Tensor) -> tf.Tensor:
        left, right = self.pairs
        return tf.gather(self.left(X), left, axis=-1) * tf.gather(self.right(X), right, axis=-1)

    def subset(self, kept: np.ndarray) -> "BasisProduct":
        return dataclasses.replace(self, pairs=self.pairs[:, kept])
