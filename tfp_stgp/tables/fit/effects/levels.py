"""The levels of an effect: the stations or groups that each get their own coefficients.

An effect with S levels and k basis functions has coefficients [S, k]. The classes here give the
prior covariance among the levels, in units of the effect's variance, and carry the coefficients to
other rows: by kriging for stations, and by look-up for groups.
"""

import abc
import dataclasses
import functools
from collections.abc import Iterable
from typing import Protocol, Self

import numpy as np
import scipy.linalg
import scipy.spatial
import tensorflow as tf

from tfp_stgp.inference.data.rows import Queries
from tfp_stgp.inference.data.timeline import distinct_places
from tfp_stgp.inference.neighbours.lags import Radial
from tfp_stgp.inference.neighbours.places import hashes
from tfp_stgp.inference.neighbours.summands import Summand
from tfp_stgp.inference.sites.gaussian import NoisyValues
from tfp_stgp.inference.solvers.dense_kernel import cross_covariance
from tfp_stgp.inference.solvers.tiles import in_tiles
from tfp_stgp.inference.solvers.vecchia_posterior import local_posterior
from tfp_stgp.linalg.lanes import total

_JITTER = 1e-9
_NEIGHBOURS = 30
_ENTRIES_AT_ONCE = 2**20  # the most entries of a covariance between rows and levels


class Levels(Protocol):
    """The S levels over which an effect's coefficients vary. X is always rows [N, D]."""

    @property
    def root(self) -> np.ndarray:
        """A root [S, S] of the prior covariance among the levels."""

    def seen_in(self, X: np.ndarray) -> "Levels":
        """Return the levels that the rows X contain, or this same object if they are unchanged."""

    def index(self, X: np.ndarray) -> np.ndarray | None:
        """Return the level [N] of each fitted row, or None if some lie between the levels."""

    def interpolate(self, X: tf.Tensor, values: np.ndarray) -> tf.Tensor:
        """Return the conditional mean [N, k] at any rows, given values [S, k] at the levels."""

    def explain(self, X: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the weights [N, S] that `interpolate` applies, and the variance [N] left over."""

    def unexplained_covariance(self, X: tf.Tensor) -> tf.Tensor:
        """Return the covariance [N, N] of a coefficient at the rows, given it at the levels."""

    def unexplained_draws(
        self, X: tf.Tensor, sizes: tf.Tensor, count: int, seed: tf.Tensor
    ) -> tf.Tensor:
        """Return joint draws [N, count] of the part of the effect that the levels leave open.

        That part is a sum over k independent copies of the conditional process, each weighted by a
        column of `sizes` [N, k].
        """


@dataclasses.dataclass(frozen=True, eq=False)
class MaternLevels(abc.ABC):
    """Levels at S places, whose coefficients are a field with a sum of Matérn kernels."""

    places: np.ndarray  # [S, D], as rows of X
    columns: tuple[int, ...]

    @abc.abstractmethod
    def terms(self) -> Iterable[tuple[float, float, np.ndarray]]:
        """Return each term's share of the variance, its smoothness and its lengthscales."""

    def _summands(self) -> tuple[Summand, ...]:
        return tuple(
            Summand(0, tf.constant(share), (Radial(self.columns, tf.constant(x), float(order)),))
            for share, order, x in self.terms()
        )

    def _covariance(self, X: tf.Tensor, others: np.ndarray | tf.Tensor) -> tf.Tensor:
        others = tf.convert_to_tensor(others, tf.float64)
        # The jitter belongs to the place, so that at a station the field is exactly its level.
        here, there = (hashes(tf.gather(x, self.columns, axis=1)) for x in (X, others))
        covariance = cross_covariance(self._summands(), X, others)
        same = tf.where(here[:, None] == there)
        jitter = tf.fill(tf.shape(same)[:1], tf.constant(_JITTER, tf.float64))
        return tf.tensor_scatter_nd_add(covariance, same, jitter)

    @functools.cached_property
    def root(self) -> np.ndarray:
        with tf.init_scope():
            covariance = self._covariance(tf.constant(self.places), self.places).numpy()
        return np.linalg.cholesky(covariance)

    def seen_in(self, X: np.ndarray) -> Self:
        places = distinct_places(X, self.columns)[0]
        if np.array_equal(places[:, self.columns], self.places[:, self.columns]):
            return self
        return dataclasses.replace(self, places=places)

    def _nearest(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the distance from each row to the nearest level's place, and that level."""
        distances, index = scipy.spatial.KDTree(self.places[:, self.columns]).query(
            X[:, self.columns]
        )
        return np.asarray(distances), np.asarray(index)

    def _distinct_places(self, X: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the distinct places, as rows whose other columns are 0, and each row's index."""
        mask = np.isin(np.arange(X.shape[1]), self.columns).astype(float)
        places, index = tf.raw_ops.UniqueV2(x=tf.stop_gradient(X) * mask + 0.0, axis=[0])
        return tf.ensure_shape(places, [None, X.shape[1]]), tf.reshape(index, tf.shape(X)[:1])

    def interpolate(self, X: tf.Tensor, values: np.ndarray) -> tf.Tensor:
        places, index = self._distinct_places(X)
        weights = scipy.linalg.cho_solve((self.root, True), values)
        length = _ENTRIES_AT_ONCE // len(self.places)
        (kriged,) = in_tiles(lambda x: [self._covariance(x, self.places) @ weights], places, length)
        return tf.gather(kriged, index)

    def _whitened_covariance(self, X: tf.Tensor) -> tf.Tensor:
        """Return root⁻¹ K(places, X), of shape [S, N]."""
        return tf.linalg.triangular_solve(self.root, tf.transpose(self._covariance(X, self.places)))

    def explain(self, X: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        places, index = self._distinct_places(X)
        white = self._whitened_covariance(places)
        weights = tf.transpose(tf.linalg.triangular_solve(self.root, white, adjoint=True))
        return tf.gather(weights, index), tf.gather(
            tf.nn.relu(1 - tf.reduce_sum(white**2, 0)), index
        )

    def unexplained_covariance(self, X: tf.Tensor) -> tf.Tensor:
        white = self._whitened_covariance(X)
        return self._covariance(X, X) - tf.matmul(white, white, transpose_a=True)

    def unexplained_draws(
        self, X: tf.Tensor, sizes: tf.Tensor, count: int, seed: tf.Tensor
    ) -> tf.Tensor:
        (places, index), known = self._distinct_places(X), tf.constant(self.places)
        zeros = tf.zeros_like(known[:, 0])
        at_stations = NoisyValues(zeros, zeros + 1, zeros + _JITTER)
        given = local_posterior(self._summands(), known, at_stations, _NEIGHBOURS)
        draws = given.sample(Queries(places, places[:, 0], places), count * sizes.shape[1], seed)
        copies = tf.split(tf.transpose(draws[..., 0]), sizes.shape[1], 1)
        return total(tf.gather(x, index) * sizes[:, i, None] for i, x in enumerate(copies))


@dataclasses.dataclass(frozen=True, eq=False)
class Stations(MaternLevels):
    """Levels at stations, with a fixed kernel over space. Each fitted row belongs to one."""

    shares: np.ndarray  # [terms], each Matérn term's share of the variance
    smoothness: np.ndarray  # [terms]
    lengthscales: np.ndarray  # [terms, columns]

    def terms(self) -> Iterable[tuple[float, float, np.ndarray]]:
        return zip(self.shares, self.smoothness, self.lengthscales, strict=True)

    def index(self, X: np.ndarray) -> np.ndarray:
        return self._nearest(X)[1]


@dataclasses.dataclass(frozen=True, eq=False)
class Groups:
    """Levels for the groups of a categorical covariate.

    The groups' coefficients add up to zero, so the intercept is the average over the groups.
    """

    column: int  # the column of X that holds each row's code
    codes: np.ndarray  # [S], sorted
    unseen: float = 1.0  # the prior variance of a group that is not among `codes`

    @functools.cached_property
    def root(self) -> np.ndarray:
        return np.eye(len(self.codes)) - 1 / len(self.codes)

    def seen_in(self, X: np.ndarray) -> "Groups":
        codes = np.unique(X[:, self.column])
        return self if np.array_equal(codes, self.codes) else dataclasses.replace(self, codes=codes)

    def index(self, X: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.codes, X[:, self.column])

    def _find(self, X: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Return each row's level [N], and a mask [N] that is 0 where its group is unknown."""
        index = tf.searchsorted(self.codes, X[:, self.column])
        index = tf.minimum(index, len(self.codes) - 1)
        return index, tf.cast(tf.gather(self.codes, index) == X[:, self.column], tf.float64)

    def interpolate(self, X: tf.Tensor, values: np.ndarray) -> tf.Tensor:
        index, seen = self._find(X)
        return tf.gather(values, index) * seen[:, None]

    def explain(self, X: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        index, seen = self._find(X)
        weights = tf.one_hot(index, len(self.codes), dtype=tf.float64) * seen[:, None]
        return weights, self.unseen * (1 - seen)

    def unexplained_covariance(self, X: tf.Tensor) -> tf.Tensor:
        same = tf.cast(X[:, self.column, None] == X[:, self.column], tf.float64)
        return self.unseen * (1 - self._find(X)[1]) * same

    def unexplained_draws(
        self, X: tf.Tensor, sizes: tf.Tensor, count: int, seed: tf.Tensor
    ) -> tf.Tensor:
        codes, index = tf.unique(X[:, self.column])
        shape = [tf.size(codes), sizes.shape[1], count]
        draws = tf.gather(tf.random.stateless_normal(shape, seed, dtype=tf.float64), index)
        left = tf.sqrt(self.unseen * (1 - self._find(X)[1]))
        return left[:, None] * tf.reduce_sum(sizes[..., None] * draws, 1)
