"""Caches for a model's search for neighbours, and for its pools.

A model keeps and saves only the few parameter values at which its neighbours were chosen. The
neighbours are found from those when they are first needed.
"""

import copy
import functools
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel

from .greedy import narrowed
from .lags import is_radial
from .pooling import Pools
from .rankings import rankings
from .search import Search
from .summands import split


def _leaves(kernel: Kernel) -> list[Any]:
    """Return a kernel's parameters and variables, each of them once."""
    return list({id(x): x for x in gpflow.utilities.leaf_components(kernel).values()}.values())


def kernel_values(kernel: Kernel) -> np.ndarray:
    """Return the values of a kernel's parameters and weights, as one vector."""
    return np.concatenate([[], *(np.ravel(tf.convert_to_tensor(x)) for x in _leaves(kernel))])


def _held_at(kernel: Kernel, values: np.ndarray) -> Kernel:
    """Return a copy of the kernel in which each parameter is a constant from `kernel_values`."""
    constants, start = {}, 0
    for leaf in _leaves(kernel):
        end = start + int(np.prod(leaf.shape))
        constants[id(leaf)] = tf.constant(values[start:end].reshape(leaf.shape), leaf.dtype)
        start = end
    return copy.deepcopy(kernel, constants)


def _search(kernel: Kernel, noise: float, X: tf.Tensor, count: int, seed: int) -> Search:
    """Return the search that suits a kernel, for rows X [N, D] with a typical noise variance."""
    summands, white = split(kernel, X.shape[1])
    noise += float(white.nugget_covariance(tf.cast(X[:1], gpflow.default_float()))[0, 0, 0])
    factors = [factor for summand in summands for factor in (*summand.forms, *summand.called)]
    # Under one kernel of distance, the nearest rows are about the best, and far quicker to find.
    plain = not factors or (len(factors) == 1 and is_radial(factors[0]))
    narrow = None if plain else functools.partial(narrowed, summands, noise, X)
    return Search(rankings(summands, X), X, count, seed, narrow)


class SearchCache:
    """A cache of the last search. A deep copy shares the search, and a pickled one starts empty."""

    def __init__(self) -> None:
        self._last: tuple[Any, Search] | None = None

    def __deepcopy__(self, memo: object) -> "SearchCache":
        other = SearchCache()
        other._last = self._last
        return other

    def __reduce__(self) -> tuple[Any, ...]:
        return SearchCache, ()  # The search is found again when it is needed.

    def get(
        self, kernel: Kernel, values: np.ndarray, X: tf.Tensor, count: int, seed: int
    ) -> Search:
        """Return the search among the rows X [N, D], under the kernel as it is at some values.

        :param values: the `kernel_values`, followed by the typical noise variance.
        """
        key = values.tobytes(), count, seed
        if self._last is None or self._last[0] != key or self._last[1].X is not X:
            self._last = key, _search(_held_at(kernel, values), values[-1], X, count, seed)
        return self._last[1]


class PoolCache:
    """A cache of the last pools, so that their centres and their search are computed only once."""

    def __init__(self) -> None:
        self._last: tuple[tf.Tensor, np.ndarray, Pools | None] | None = None

    def __deepcopy__(self, memo: object) -> "PoolCache":
        other = PoolCache()
        other._last = self._last
        return other

    def __reduce__(self) -> tuple[Any, ...]:
        return PoolCache, ()

    def get(self, X: tf.Tensor, values: np.ndarray) -> Pools | None:
        """Return the pools of the rows X, from each row's label and precision in values [2, N]."""
        if (
            self._last is None
            or self._last[0] is not X
            or not np.array_equal(self._last[1], values)
        ):
            labels = np.unique(values[0], return_inverse=True)[1].astype(np.int32)
            is_pooled = len(labels) == len(X) and labels.max() + 1 < len(X)
            self._last = X, values, Pools(X.numpy(), labels, values[1]) if is_pooled else None
        return self._last[2]
