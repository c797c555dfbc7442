"""Stationary correlations as functions of the lags between rows, with one tensor for each column.

Lags are taken in float64 before anything else, so timestamps and near-duplicates lose no digits.
Each class here is a *form*: a correlation, equal to 1 at zero lag, whose parameters are tensors.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import tensorflow as tf

from tfp_stgp.kernels.nonseparable import gneiting, matern, scaled_distance
from tfp_stgp.kernels.rotated import rotate_columns
from tfp_stgp.linalg.lanes import total

Lags = Sequence[tf.Tensor]


class LagForm(Protocol):
    """A stationary correlation, and the sense of distance that goes with it."""

    def at(self, lags: Lags) -> tf.Tensor:
        """Return the correlation at some lags, in the shape that each column's lags have."""

    def coordinates(self, X: tf.Tensor) -> list[tf.Tensor]:
        """Return float64 coordinates [N] of rows X [N, D], in which a lengthscale is one unit.

        The list is empty if the correlation never dies away.
        """


def _divided(X: tf.Tensor, columns: Sequence[int], lengths: tf.Tensor) -> list[tf.Tensor]:
    """Return some columns of X, each divided by its length."""
    return tf.unstack(tf.gather(X, columns, axis=-1) / tf.cast(lengths, X.dtype), len(columns), -1)


class Radial(NamedTuple):
    """A Matérn, squared exponential or rational quadratic function of the scaled distance."""

    columns: tuple[int, ...]
    lengthscales: tf.Tensor
    smoothness: float = math.inf
    alpha: tf.Tensor | None = None  # makes it rational quadratic

    def profile(self, distance: tf.Tensor) -> tf.Tensor:
        """Return the correlation at a distance that is measured in lengthscales."""
        if self.alpha is None:
            return matern(self.smoothness, distance)
        return tf.exp(-self.alpha * tf.math.log1p(0.5 * distance * distance / self.alpha))

    def at(self, lags: Lags) -> tf.Tensor:
        return self.profile(scaled_distance([lags[c] for c in self.columns], self.lengthscales))

    def coordinates(self, X: tf.Tensor) -> list[tf.Tensor]:
        return _divided(X, self.columns, self.lengthscales)


class OnCircle(NamedTuple):
    """The correlation of GPflow's `Periodic`, which is a base form of the sines of the lags."""

    base: Radial
    period: tf.Tensor

    def at(self, lags: Lags) -> tf.Tensor:
        base, ones = self.base, tf.ones([len(self.base.columns)], self.period.dtype)
        pairs = zip(base.columns, tf.unstack(ones * math.pi / self.period), strict=True)
        sines = [tf.sin(lags[column] * frequency) for column, frequency in pairs]
        if base.smoothness == math.inf:
            return base.profile(scaled_distance(sines, base.lengthscales))
        # For a Matérn base, GPflow adds up the columns' distances and not their squares.
        pairs = zip(sines, tf.unstack(ones * base.lengthscales), strict=True)
        return base.profile(total(tf.abs(sine) / length for sine, length in pairs))

    def coordinates(self, X: tf.Tensor) -> list[tf.Tensor]:
        angles = tf.stack(_divided(X, self.base.columns, self.period), -1) * (2 * math.pi)
        every = range(len(self.base.columns))
        diameters = 2 * self.base.lengthscales
        return [x for f in (tf.cos, tf.sin) for x in _divided(f(angles), every, diameters)]


class Wave(NamedTuple):
    """The correlation of GPflow's `Cosine`."""

    columns: tuple[int, ...]
    lengthscales: tf.Tensor

    def at(self, lags: Lags) -> tf.Tensor:
        ones = tf.ones([len(self.columns)], self.lengthscales.dtype)
        pairs = zip(self.columns, tf.unstack(2 * math.pi * ones / self.lengthscales), strict=True)
        return tf.cos(total(lags[column] * frequency for column, frequency in pairs))

    def coordinates(self, X: tf.Tensor) -> list[tf.Tensor]:
        return []


class Interacting(NamedTuple):
    """The correlation of `Gneiting`, in which time and space interact (Gneiting, 2002)."""

    columns: tuple[int, ...]
    parameters: tuple[Any, ...]

    def at(self, lags: Lags) -> tf.Tensor:
        return gneiting([lags[column] for column in self.columns], *self.parameters)

    def coordinates(self, X: tf.Tensor) -> list[tf.Tensor]:
        time_lengthscale, space_lengthscales, interaction, decay, *_ = self.parameters
        # The first lag at which the correlation has fallen to 1 / e, or about that.
        reach = tf.math.expm1(1 / (decay + 0.5 * interaction * (len(self.columns) - 1)))
        time = _divided(X, self.columns[:1], time_lengthscale * tf.minimum(reach, 1e6))
        return time + _divided(X, self.columns[1:], space_lengthscales)


class Drifting(NamedTuple):
    """A form inside `Advected`, which sees each position less its velocity times the time."""

    form: Any
    columns: tuple[int, ...]  # time first
    velocity: tf.Tensor  # of each of those

    def _moved(self, parts: Lags) -> list[tf.Tensor]:
        moved, velocity = list(parts), tf.unstack(tf.cast(self.velocity, parts[0].dtype))
        for column, speed in zip(self.columns[1:], velocity[1:], strict=True):
            moved[column] = parts[column] - speed * parts[self.columns[0]]
        return moved

    def at(self, lags: Lags) -> tf.Tensor:
        return self.form.at(self._moved(lags))

    def coordinates(self, X: tf.Tensor) -> list[tf.Tensor]:
        return self.form.coordinates(tf.stack(self._moved(tf.unstack(X, axis=-1)), -1))


class Turned(NamedTuple):
    """A form inside `Rotated`, which sees two of the columns rotated by an angle."""

    form: Any
    plane: tuple[int, int]
    angle: tf.Tensor

    def at(self, lags: Lags) -> tf.Tensor:
        return self.form.at(_TurnedLags(lags, self.plane, self.angle))

    def coordinates(self, X: tf.Tensor) -> list[tf.Tensor]:
        columns = rotate_columns(tf.unstack(X, axis=-1), self.plane, self.angle)
        return self.form.coordinates(tf.stack(columns, -1))


class _TurnedLags(Sequence[tf.Tensor]):
    """Lags with two columns rotated. The others are left unread, since they may be taken lazily."""

    def __init__(self, lags: Lags, plane: tuple[int, int], angle: tf.Tensor) -> None:
        self._lags = lags
        self._turned = dict(
            zip(plane, rotate_columns([lags[x] for x in plane], (0, 1), angle), strict=True)
        )

    def __len__(self) -> int:
        return len(self._lags)

    def __getitem__(self, column: Any) -> tf.Tensor:
        return self._turned[column] if column in self._turned else self._lags[column]


def is_radial(form: Any) -> bool:
    """Return whether a form only falls with the distance between its `coordinates`."""
    return is_radial(form.form) if isinstance(form, Turned) else isinstance(form, Radial)
