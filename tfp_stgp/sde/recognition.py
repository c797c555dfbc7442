"""Finding which known kernel class a user's kernel behaves as, and which columns it reads."""

import contextlib
import contextvars
from collections.abc import Callable, Collection, Iterator
from typing import Any, TypeVar

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel

from tfp_stgp.foundations.subclasses import behaves_as, overrides
from tfp_stgp.kernels.common import selects_own_columns

_PERTURBATIONS = (np.nan, 1e30, -1e30)
_CACHE: contextvars.ContextVar[dict[Any, Any]] = contextvars.ContextVar("answers")

T = TypeVar("T")


@contextlib.contextmanager
def caching_kernel_checks() -> Iterator[None]:
    """Cache the results of `cached_call` inside this context, and no longer, as kernels change."""
    token = _CACHE.set({})
    try:
        yield
    finally:
        _CACHE.reset(token)


def cached_call(question: Callable[..., T], kernel: Kernel, *arguments: Any) -> T:
    """Return `question(kernel, *arguments)`, cached inside `caching_kernel_checks`."""
    answers, key = _CACHE.get({}), (question, id(kernel), *arguments)
    if key not in answers:
        answers[key] = question(kernel, *arguments)
    return answers[key]


def nearest_class(kernel: Kernel, known: Collection[type]) -> type | None:
    """Return the first of the `known` classes in the kernel's method resolution order, or None."""
    return next((cls for cls in type(kernel).__mro__ if cls in known), None)


def defining_class(
    kernel: Kernel,
    known: Collection[type],
    width: int | None = None,
    free: Collection[str] = (),
) -> type | None:
    """Return the kernel's `nearest_class` if it provably has that class's covariance, or None.

    :param width: the number of columns that it is called with; by default, the fewest possible.
    :param free: attributes that it may override, because the caller reads them from the kernel.
    """
    base = nearest_class(kernel, known)
    if base is None or not overrides(kernel, base):
        return base
    proven = cached_call(
        _has_covariance_of, kernel, base, width or _least_width(kernel), frozenset(free)
    )
    return base if proven else None


def _has_covariance_of(kernel: Kernel, base: type, width: int, free: Collection[str]) -> bool:
    inputs = [tf.TensorSpec([rows, width], gpflow.default_float()) for rows in (5, 7)]
    return behaves_as(kernel, base, _covariances, inputs, {"active_dims", *free})


def _covariances(kernel: Kernel, X: tf.Tensor, X2: tf.Tensor) -> tuple[tf.Tensor, ...]:
    return kernel(X, full_cov=True), kernel(X, X2, full_cov=True), kernel(X, full_cov=False)


def _least_width(kernel: Kernel) -> int:
    """Return the fewest columns that X needs for all the `active_dims` within the kernel."""
    width = 1
    for part in (kernel, *kernel.submodules):
        dims = getattr(part, "active_dims", slice(None))
        for column in [dims.start or 0] if isinstance(dims, slice) else dims:
            width = max(width, int(column) + 1, -int(column))
    return width


def influential_columns(kernel: Kernel, width: int) -> set[int]:
    """Return the columns that affect a kernel that may ignore its `active_dims`.

    For any other kernel the set is empty, since its `active_dims` can be trusted.
    """
    return cached_call(_perturb_columns, kernel, width) if selects_own_columns(kernel) else set()


def _perturb_columns(kernel: Kernel, width: int) -> set[int]:
    """Return the columns in which an extreme value changes the covariance of three random rows."""
    X = np.random.default_rng(0).uniform(0.1, 0.9, [3, width]).astype(gpflow.default_float())

    def changes(column: int, value: float) -> bool:
        moved = X.copy()
        moved[0, column] = value
        try:
            after = kernel(tf.constant(moved), full_cov=True)
        except tf.errors.InvalidArgumentError:
            return True
        return not np.array_equal(before, after, equal_nan=True)

    with tf.init_scope():
        before = kernel(tf.constant(X), full_cov=True)
        return {
            column for column in range(width) if any(changes(column, x) for x in _PERTURBATIONS)
        }
