"""Processes, and their operators."""

from collections.abc import Callable, Iterator
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

from .._conversion import require_count
from .._subclasses import overrides
from ..sde.factors import outputs
from .operands import left_operand, operand, read
from .values import Probe, Values, per_row

Memo = dict[tuple[int, int], tuple[tf.Tensor, Values]]


def _transformations() -> Any:
    from . import transformations  # They subclass `Process`.

    return transformations


class Process(gpflow.Module):
    """A Gaussian process. For a transformation of your own, subclass it and define `expand`."""

    __array_ufunc__ = None
    _LABEL = ""

    def expand(self, X: tf.Tensor) -> Values:
        """The process at rows X [N, d], as sums and multiples of calls of other processes."""
        raise NotImplementedError(f"{type(self).__name__} must define `expand`.")

    def __call__(self, X: tf.Tensor, weights: tf.Tensor | None = None) -> Values:
        """Inside `expand`: the values at X [N, d], or sums over X [N, Q, d] with weights [N, Q]."""
        if not tf.is_tensor(X):
            raise TypeError("A process is called only inside `expand`. Put it in a Programme.")
        zeros = tf.zeros_like(X[..., 0] if X.shape.rank == 3 else X[:, :1])
        return Values([Probe(self, X, zeros + (1 if weights is None else weights))], zeros[:, :1])

    def _resolve(self, X: tf.Tensor, memo: Memo) -> Values:
        """Down to atoms. A part that is met twice at the same rows is worked out once."""
        if (id(self), id(X)) not in memo:
            memo[id(self), id(X)] = X, self._resolved(X, memo)
        return memo[id(self), id(X)][1]

    def _resolved(self, X: tf.Tensor, memo: Memo) -> Values:
        own = self.expand(X)
        found = Values([], own.offset)
        for source, points, weights, _ in own.probes:
            if points.shape.rank == 2:
                found += source._resolve(points, memo) * weights
            else:
                flat = tf.reshape(points, [-1, points.shape[2]])
                found += source._resolve(flat, memo).summed(weights)
        return found

    def _parents(self) -> Iterator["Process"]:
        own = (x for name, x in vars(self).items() if not name.startswith("_self_"))
        return (x for x in tf.nest.flatten(list(own)) if isinstance(x, Process))

    def _own_width(self, inherited: int | None) -> int | None:
        """How many columns it needs, if its structure says."""
        return inherited

    def __add__(self, other: Any) -> "Process":
        return (
            _transformations().Sum(self, other)
            if isinstance(other, Process)
            else _transformations().Offset(self, other)
        )

    def __radd__(self, other: Any) -> "Process":
        return self + left_operand(other)

    def __mul__(self, other: Any) -> "Process":
        return _transformations().Scaled(self, other)

    def __rmul__(self, other: Any) -> "Process":
        return self * left_operand(other)

    def __neg__(self) -> "Process":
        return self * -1

    def __sub__(self, other: Any) -> "Process":
        return self + -other if isinstance(other, Process) else -(-self + other)

    def __rsub__(self, other: Any) -> "Process":
        return -self + left_operand(other)

    def __truediv__(self, other: Any) -> "Process":
        return _transformations().Scaled(self, other, divide=True)

    def stretch(self, factor: Any) -> "Process":
        """f(x / factor), for a positive number or parameter, or one for each column."""
        return _transformations().Stretched(self, factor)

    def shift(self, amount: Any) -> "Process":
        """f(x - amount)."""
        return _transformations().Shifted(self, amount)

    def select(self, *columns: int) -> "Process":
        """f of some columns of a wider input."""
        return _transformations().Selected(self, columns)

    def periodic(self, period: Any) -> "Process":
        """f(sin θ, cos θ) for θ = 2π x / period, so f sees twice as many columns."""
        return _transformations().Periodic(self, period)

    def transform(self, function: Callable[[tf.Tensor], tf.Tensor]) -> "Process":
        """f(function(x)). The function takes and returns rows, and treats each on its own."""
        return _transformations().Mapped(self, function)

    def derivative(self, axis: int = 0) -> "Process":
        """With respect to one column of the input."""
        return _transformations().Derivative(self, axis)

    def convolve(
        self, filter: Any = 1.0, support: Any = None, *, nodes: int = 24, axis: int = 0
    ) -> "Process":
        """∫ filter(y) f(x - y) dy along one column, by quadrature.

        :param filter: the standard deviation of a Gaussian of unit area, or a function of y.
        :param support: (low, high), outside which such a function is zero.
        """
        return _transformations().Convolved(self, filter, support, nodes, axis)

    def average(self, width: Any = None, *, nodes: int = 16, axis: int = 0) -> "Process":
        """The mean of f over an interval of one column, by quadrature.

        :param width: of the interval, which is centred on x. Without it, each row gives its own
            start and end, in two columns where f has one.
        """
        return _transformations().Averaged(self, width, nodes, axis)


class GP(Process):
    """An atom: a process that is independent of every other atom.

    :param mean_function: a number, a parameter, or a function of the inputs.
    :param dimensions: the number of input columns, where a programme could not tell.
    """

    def __init__(
        self,
        kernel: gpflow.kernels.Kernel,
        mean_function: Any = None,
        *,
        dimensions: int | None = None,
    ) -> None:
        if not isinstance(kernel, gpflow.kernels.Kernel) or outputs(kernel) > 1:
            raise TypeError(f"`kernel` must be a GPflow kernel with one output, not {kernel!r}.")
        require_count(1 if dimensions is None else dimensions, "dimensions")
        super().__init__()
        self.kernel, self.dimensions = kernel, dimensions
        self.mean_function = operand(0 if mean_function is None else mean_function, "mean", True)

    def _resolved(self, X: tf.Tensor, memo: Memo) -> Values:
        if "expand" in overrides(self, GP):
            raise TypeError(
                f"{type(self).__name__} defines `expand`, but a GP is an atom, which is not made "
                "of other processes. Subclass Process instead, and let it hold a GP."
            )
        probe = Probe(self, X[:, None], tf.ones_like(X[:, :1]))
        return Values([probe], per_row(read(self.mean_function, X), X))

    def _own_width(self, inherited: int | None) -> int | None:
        scales = getattr(self.kernel, "lengthscales", np.ones(()))
        whole = isinstance(self.kernel.active_dims, slice) and self.kernel.active_dims == slice(
            None
        )
        return self.dimensions or (scales.shape[0] if whole and len(scales.shape) else None)


def width_of(process: Process, memo: dict[int, int | None] | None = None) -> int | None:
    memo = {} if memo is None else memo
    if id(process) not in memo:
        inherited = filter(None, (width_of(x, memo) for x in process._parents()))
        memo[id(process)] = process._own_width(max(inherited, default=None))
    return memo[id(process)]
