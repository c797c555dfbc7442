"""The transformations behind the operators and methods of `Process`."""

from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

from .._conversion import require_count
from .._networks import wrapped
from .covariance import variance
from .operands import LIVE, operand, positive, read
from .pairs import NotDifferentiable
from .process import Memo, Process, width_of
from .values import Values, differentiated, per_row


class Sum(Process):
    def __init__(self, *parts: Process) -> None:
        super().__init__()
        self.parts = list(parts)

    def expand(self, X: tf.Tensor) -> Values:
        return sum((part(X) for part in self.parts[1:]), self.parts[0](X))


class Transformed(Process):
    """One process, and one thing that is done to it."""

    def __init__(self, process: Process, by: Any) -> None:
        if isinstance(by, Process):
            raise TypeError(
                "A product of processes is not Gaussian. Multiply their kernels instead."
            )
        super().__init__()
        self.process, self.by = process, by


class Offset(Transformed):
    def __init__(self, process: Process, by: Any) -> None:
        super().__init__(process, operand(by, "offset", functions=True))

    def expand(self, X: tf.Tensor) -> Values:
        return self.process(X) + read(self.by, X)


class Scaled(Transformed):
    def __init__(self, process: Process, by: Any, divide: bool = False) -> None:
        super().__init__(process, operand(by, "scale", functions=True))
        if divide and isinstance(self.by, np.ndarray) and not self.by:
            raise ZeroDivisionError("A process cannot be divided by zero.")
        self.divide = divide

    def expand(self, X: tf.Tensor) -> Values:
        scale = read(self.by, X)
        return self.process(X) * (1 / scale if self.divide else scale)


class Mapped(Transformed):
    _LABEL = "transform"

    def __init__(self, process: Process, by: Any) -> None:
        if not callable(by):
            raise TypeError(f"`transform` takes a function of the inputs, not {by!r}.")
        super().__init__(process, wrapped(by))

    def expand(self, X: tf.Tensor) -> Values:
        found = read(self.by, X)
        return self.process(found[:, None] if found.shape.rank == 1 else found)

    def _own_width(self, inherited: int | None) -> int | None:
        return None


class Stretched(Transformed):
    _LABEL = "stretch"

    def __init__(self, process: Process, by: Any) -> None:
        super().__init__(process, positive(by, "stretch"))

    def expand(self, X: tf.Tensor) -> Values:
        return self.process(X / read(self.by, X))


class Shifted(Transformed):
    _LABEL = "shift"

    def __init__(self, process: Process, by: Any) -> None:
        super().__init__(process, operand(by, "shift"))

    def expand(self, X: tf.Tensor) -> Values:
        return self.process(X - read(self.by, X))


class Selected(Transformed):
    _LABEL = "select"

    def __init__(self, process: Process, by: Any) -> None:
        columns = np.ravel(by).tolist()
        for column in columns or [None]:
            require_count(column, "columns", least=0)
        super().__init__(process, np.array(columns, "int32"))

    def expand(self, X: tf.Tensor) -> Values:
        return self.process(tf.gather(X, _within(self.by, X, "select"), axis=1))

    def _own_width(self, inherited: int | None) -> int | None:
        return 1 + int(self.by.max())


class Periodic(Transformed):
    _LABEL = "periodic"

    def __init__(self, process: Process, by: Any) -> None:
        super().__init__(process, positive(by, "period"))

    def expand(self, X: tf.Tensor) -> Values:
        angles = 2 * np.pi * X / read(self.by, X)
        return self.process(tf.concat([tf.sin(angles), tf.cos(angles)], 1))

    def _own_width(self, inherited: int | None) -> int | None:
        return inherited and inherited // 2


def _within(columns: Any, X: tf.Tensor, what: str) -> Any:
    if np.max(columns) >= X.shape[1]:
        raise ValueError(
            f"`{what}` needs column {np.max(columns)}, but the inputs have {X.shape[1]}."
        )
    return columns


class Derivative(Transformed):
    _LABEL = "derivative"

    def __init__(self, process: Process, by: int) -> None:
        require_count(by, "axis", least=0)
        super().__init__(process, int(by))
        try:
            row = np.full([1, width_of(self) or by + 1], 0.37, gpflow.default_float())
            variance(self._resolve(tf.constant(row), {}))
        except NotDifferentiable:
            raise
        except (ValueError, tf.errors.InvalidArgumentError):
            pass  # The row's width was a guess. Real inputs will raise this again if it is real.

    def _resolved(self, X: tf.Tensor, memo: Memo) -> Values:
        axis = _within(self.by, X, "derivative")
        return differentiated(lambda rows: self.process._resolve(rows, {}), X, axis)


class _Integral(Transformed):
    def __init__(self, process: Process, by: Any, nodes: int, axis: int) -> None:
        require_count(nodes, "nodes")
        require_count(axis, "axis", least=0)
        super().__init__(process, by)
        self.nodes, self.axis = int(nodes), int(axis)

    def _sum(self, X: tf.Tensor, steps: Any, weights: Any) -> Values:
        """Over X moved by steps [N or 1, Q] along the axis."""
        along = tf.one_hot(_within(self.axis, X, self._LABEL), X.shape[1], dtype=X.dtype)
        return self.process(X[:, None] + steps[..., None] * along, tf.cast(weights, X.dtype))

    def _legendre(self, dtype: tf.DType) -> tuple[tf.Tensor, tf.Tensor]:
        """On the interval from 0 to 1."""
        nodes, weights = np.polynomial.legendre.leggauss(self.nodes)
        return tf.constant((nodes + 1) / 2, dtype), tf.constant(weights / 2, dtype)


class Convolved(_Integral):
    _LABEL = "convolve"

    def __init__(self, process: Process, by: Any, support: Any, nodes: int, axis: int) -> None:
        is_function = callable(by) and not isinstance(by, LIVE)
        ordered = np.shape(support) == (2,) and 0 < support[1] - support[0] < np.inf
        if not (ordered if is_function else support is None):
            raise ValueError(
                "`convolve` takes a Gaussian's standard deviation alone, or a function with its "
                f"`support` as (low, high), but the support is {support!r}."
            )
        super().__init__(
            process, wrapped(by) if is_function else positive(by, "filter's width"), nodes, axis
        )
        self.support = None if support is None else np.array(support, float)

    def expand(self, X: tf.Tensor) -> Values:
        if self.support is None:
            nodes, weights = np.polynomial.hermite_e.hermegauss(self.nodes)
            return self._sum(X, read(self.by, X) * nodes[None], weights / weights.sum())
        (nodes, weights), length = self._legendre(X.dtype), np.ptp(self.support)
        lags = self.support[0] + length * nodes[:, None]
        heights = per_row(read(self.by, lags), lags)[:, 0]
        return self._sum(X, -tf.transpose(lags), length * weights * heights)


class Averaged(_Integral):
    _LABEL = "average"

    def __init__(self, process: Process, by: Any, nodes: int, axis: int) -> None:
        super().__init__(process, by if by is None else positive(by, "width"), nodes, axis)

    def expand(self, X: tf.Tensor) -> Values:
        nodes, weights = self._legendre(X.dtype)
        if self.by is not None:
            return self._sum(X, read(self.by, X) * (nodes[None] - 0.5), weights)
        end = _within(self.axis + 1, X, "average")
        starts = tf.concat([X[:, :end], X[:, end + 1 :]], 1)
        return self._sum(starts, (X[:, end, None] - X[:, end - 1, None]) * nodes, weights)

    def _own_width(self, inherited: int | None) -> int | None:
        return inherited if self.by is not None else (inherited or self.axis + 1) + 1
