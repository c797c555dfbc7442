"""The search for a model's neighbours, as a function of the values at which they were chosen.

A model keeps and saves only those few numbers. The neighbours follow from them when first needed.
"""

import copy
import functools
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel

from .choosing import voters
from .greedy import narrowed
from .lags import is_radial
from .search import Search
from .summands import split


def _leaves(kernel: Kernel) -> list[Any]:
    return list({id(x): x for x in gpflow.utilities.leaf_components(kernel).values()}.values())


def kernel_values(kernel: Kernel) -> np.ndarray:
    """Those of its parameters and weights, in a row."""
    return np.concatenate([[], *(np.ravel(tf.convert_to_tensor(x)) for x in _leaves(kernel))])


def _held_at(kernel: Kernel, values: np.ndarray) -> Kernel:
    constants, start = {}, 0
    for leaf in _leaves(kernel):
        end = start + int(np.prod(leaf.shape))
        constants[id(leaf)] = tf.constant(values[start:end].reshape(leaf.shape), leaf.dtype)
        start = end
    return copy.deepcopy(kernel, constants)


def _search(kernel: Kernel, noise: float, X: tf.Tensor, count: int, seed: int) -> Search:
    summands, white = split(kernel, X.shape[1])
    noise += float(white.nugget_covariance(tf.cast(X[:1], gpflow.default_float()))[0, 0, 0])
    factors = [factor for summand in summands for factor in (*summand.forms, *summand.called)]
    # Under one kernel of distance, the nearest rows are about the best, and far quicker to find.
    plain = not factors or (len(factors) == 1 and is_radial(factors[0]))
    narrow = None if plain else functools.partial(narrowed, summands, noise, X)
    return Search(voters(summands, X), X, count, seed, narrow)


class SearchMemo:
    """It holds the last search."""

    def __init__(self) -> None:
        self._last: tuple[Any, Search] | None = None

    def __deepcopy__(self, memo: object) -> "SearchMemo":
        other = SearchMemo()
        other._last = self._last
        return other

    def __reduce__(self) -> tuple[Any, ...]:
        return SearchMemo, ()  # The key holds an address, which means nothing in another process.

    def get(
        self, kernel: Kernel, values: np.ndarray, X: tf.Tensor, count: int, seed: int
    ) -> Search:
        """`values` are the kernel's, and then the typical noise."""
        key = values.tobytes(), id(X), count, seed
        if self._last is None or self._last[0] != key:
            self._last = key, _search(_held_at(kernel, values), values[-1], X, count, seed)
        return self._last[1]
