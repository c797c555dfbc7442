"""`Process`, and the transformations that its operators and methods return.

These are the affine transformations of Tebbutt (2022, section 2.3). They share a file with
`Process` because each is a subclass of it. Their names and attributes are part of the saved format.
"""

from collections.abc import Callable
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.conversion import require_count
from tfp_stgp.foundations.networks import wrapped

from .covariance import variance
from .kernel_derivatives import NotDifferentiable
from .observed import Observed
from .operands import evaluate_operand, is_function, left_operand, operand, positive
from .values import Values, WeightedEvaluation, differentiated, per_row

# The results of `resolve`, by the ids of the process and of its inputs.
Memo = dict[tuple[int, int], tuple[tf.Tensor, Values]]


class Process(gpflow.Module):
    """A Gaussian process. For a transformation of your own, subclass it and define `expand`.

    :param name: the name of the TensorFlow module.
    """

    __array_ufunc__ = None

    def expand(self, X: tf.Tensor) -> Values:
        """Return the process at the rows X, as sums and multiples of calls of other processes.

        :param X: the inputs [N, d].
        """
        raise NotImplementedError(f"{type(self).__name__} must define `expand`.")

    def __call__(self, X: tf.Tensor, weights: tf.Tensor | None = None) -> Values:
        """Return the values at X [N, d], for use inside `expand`.

        With X [N, Q, d] and weights [N, Q], each row is a weighted sum over its Q points.
        """
        if not tf.is_tensor(X):
            raise TypeError("A process is called only inside `expand`. Put it in a Programme.")
        zeros = tf.zeros_like(X[..., 0] if X.shape.rank == 3 else X[:, :1])
        return Values(
            [WeightedEvaluation(self, X, zeros + (1 if weights is None else weights))], zeros[:, :1]
        )

    def in_terms_of_atoms(self, X: tf.Tensor, memo: Memo) -> Values:
        """Return the values at X [N, d], expanded until only atoms are left."""
        expansion = self.expand(X)
        values = Values([], expansion.offset)
        for source, points, weights, _ in expansion.evaluations:
            if points.shape.rank == 2:
                values += resolve(source, points, memo) * weights
            else:
                flat = tf.reshape(points, [-1, points.shape[2]])
                values += resolve(source, flat, memo).summed(weights)
        return values

    def implied_width(self, inherited: int | None) -> int | None:
        """Return the number of input columns, given what its parents need. None means unknown."""
        return inherited

    def __add__(self, other: Any) -> "Process":
        return Sum(self, other) if isinstance(other, Process) else Offset(self, other)

    def __radd__(self, other: Any) -> "Process":
        return self + left_operand(other)

    def __mul__(self, other: Any) -> "Process":
        return Scaled(self, other)

    def __rmul__(self, other: Any) -> "Process":
        return self * left_operand(other)

    def __neg__(self) -> "Process":
        return self * -1

    def __sub__(self, other: Any) -> "Process":
        return self + -other if isinstance(other, Process) else -(-self + other)

    def __rsub__(self, other: Any) -> "Process":
        return -self + left_operand(other)

    def __truediv__(self, other: Any) -> "Process":
        return Scaled(self, other, divide=True)

    def stretch(self, factor: Any) -> "Process":
        """Return the process f(x / factor).

        :param factor: a positive number or parameter, or one for each column. Above 1, the process
            changes more slowly.
        """
        return Stretched(self, factor)

    def shift(self, amount: Any) -> "Process":
        """Return the process f(x - amount).

        :param amount: a number or parameter, or one for each column.
        """
        return Shifted(self, amount)

    def select(self, *columns: int) -> "Process":
        """Return a process with a wider input, which is f of the chosen columns.

        :param columns: the indices of those columns.
        """
        return Selected(self, columns)

    def periodic(self, period: Any) -> "Process":
        """Return the process f(sin θ, cos θ) for θ = 2π x / period. f gets twice as many columns.

        :param period: a positive number or parameter.
        """
        return Periodic(self, period)

    def transform(self, function: Callable[[tf.Tensor], tf.Tensor]) -> "Process":
        """Return the process f(function(x)).

        :param function: a TensorFlow function from rows [N, d] to rows [N, d'], which treats each
            row on its own.
        """
        return Mapped(self, function)

    def derivative(self, axis: int = 0, *, direction: Any = None) -> "Process":
        """Return the derivative with respect to one column of the input, or along a direction.

        :param axis: the index of the column, where 0 is time.
        :param direction: in place of `axis`, the vector v of v · ∇f, which is not normalised. It is
            a number for each column, a parameter of that shape, or a function from the inputs [N,
            d] to a vector [N, d] for each row.
        """
        if direction is None:
            return Derivative(self, axis)
        if axis != 0:
            raise ValueError("`derivative` takes an `axis` or a `direction`, but not both.")
        return DirectionalDerivative(self, direction)

    def given(self, *observed: Observed) -> "Process":
        """Return the posterior of this process, as a process to build further on.

        The result is also conditioned on any earlier observations that were given to a part of this
        process, or to a part of an observed one.

        :param observed: values of this process or of any others.
        """
        return Given(self, observed)

    def convolve(
        self, filter: Any = 1.0, support: Any = None, *, nodes: int = 24, axis: int = 0
    ) -> "Process":
        """Return the process ∫ filter(y) f(x - y) dy along one column, computed by quadrature.

        :param filter: the standard deviation of a Gaussian of unit area, or a function of y.
        :param support: (low, high), outside which such a function is zero.
        :param nodes: the number of quadrature nodes. Raise it if the interval spans many
            lengthscales.
        :param axis: the index of the column, where 0 is time.
        """
        return Convolved(self, filter, support, nodes, axis)

    def average(self, width: Any = None, *, nodes: int = 16, axis: int = 0) -> "Process":
        """Return the mean of f over an interval of one column.

        The Markov models integrate over time exactly, and all others use quadrature.

        :param width: the width of the interval, which is centred on x. Without it, each row gives
            its own start and end, in two columns where f has one.
        :param nodes: the number of quadrature nodes. Raise it if the interval spans many
            lengthscales.
        :param axis: the index of the column, where 0 is time.
        """
        return Averaged(self, width, nodes, axis)


def resolve(process: Process, X: tf.Tensor, memo: Memo) -> Values:
    """Return the process at X [N, d] in terms of atoms. `memo` saves repeating a shared part."""
    key = id(process), id(X)
    if key not in memo:
        memo[key] = X, process.in_terms_of_atoms(X, memo)  # Holding X keeps its id from reuse.
    return memo[key][1]


def parents_of(process: Process) -> list[Process]:
    """Return the processes that this one is directly made of."""
    attributes = [x for name, x in vars(process).items() if not name.startswith("_self_")]
    return [x for x in tf.nest.flatten(attributes) if isinstance(x, Process)]


def ancestors_of(process: Process) -> set[Process]:
    """Return the process and all that it is made of."""
    found, waiting = set(), [process]
    while waiting:
        if (part := waiting.pop()) not in found:
            found.add(part)
            waiting += parents_of(part)
    return found


def width_of(process: Process, memo: dict[int, int | None] | None = None) -> int | None:
    """Return how many input columns the process needs, or None if its structure does not say."""
    memo = {} if memo is None else memo
    if id(process) not in memo:
        widths = [width_of(parent, memo) for parent in parents_of(process)]
        memo[id(process)] = process.implied_width(max(filter(None, widths), default=None))
    return memo[id(process)]


class Sum(Process):
    """The sum of some processes."""

    def __init__(self, *parts: Process) -> None:
        super().__init__()
        self.parts = list(parts)

    def expand(self, X: tf.Tensor) -> Values:
        return sum((part(X) for part in self.parts[1:]), self.parts[0](X))


class Transformed(Process):
    """The base of transformations of one `process`, whose argument is stored as `by`."""

    method = ""  # the method of `Process` that makes it, for messages

    def __init__(self, process: Process, by: Any) -> None:
        if isinstance(by, Process):
            raise TypeError(
                "A product of processes is not Gaussian. Multiply their kernels instead."
            )
        super().__init__()
        self.process, self.by = process, by


class Offset(Transformed):
    """A process plus a number, a parameter or a function of the inputs."""

    def __init__(self, process: Process, by: Any) -> None:
        super().__init__(process, operand(by, "offset", functions=True))

    def expand(self, X: tf.Tensor) -> Values:
        return self.process(X) + evaluate_operand(self.by, X)


class Scaled(Transformed):
    """A process multiplied or divided by a number, a parameter or a function of the inputs."""

    def __init__(self, process: Process, by: Any, divide: bool = False) -> None:
        super().__init__(process, operand(by, "scale", functions=True))
        if divide and isinstance(self.by, np.ndarray) and not self.by:
            raise ZeroDivisionError("A process cannot be divided by zero.")
        self.divide = divide

    def expand(self, X: tf.Tensor) -> Values:
        scale = evaluate_operand(self.by, X)
        return self.process(X) * (1 / scale if self.divide else scale)


class Mapped(Transformed):
    """The process f(by(x))."""

    method = "transform"

    def __init__(self, process: Process, by: Any) -> None:
        if not callable(by):
            raise TypeError(f"`transform` takes a function of the inputs, not {by!r}.")
        super().__init__(process, wrapped(by))

    def expand(self, X: tf.Tensor) -> Values:
        inputs = evaluate_operand(self.by, X)
        return self.process(inputs[:, None] if inputs.shape.rank == 1 else inputs)

    def implied_width(self, inherited: int | None) -> int | None:
        return None


class Stretched(Transformed):
    """The process f(x / by)."""

    method = "stretch"

    def __init__(self, process: Process, by: Any) -> None:
        super().__init__(process, positive(by, "stretch"))

    def expand(self, X: tf.Tensor) -> Values:
        return self.process(X / evaluate_operand(self.by, X))


class Shifted(Transformed):
    """The process f(x - by)."""

    method = "shift"

    def __init__(self, process: Process, by: Any) -> None:
        super().__init__(process, operand(by, "shift"))

    def expand(self, X: tf.Tensor) -> Values:
        return self.process(X - evaluate_operand(self.by, X))


class Selected(Transformed):
    """The process f of the columns `by` of x."""

    method = "select"

    def __init__(self, process: Process, by: Any) -> None:
        columns = np.ravel(by).tolist()
        for column in columns or [None]:
            require_count(column, "columns", least=0)
        super().__init__(process, np.array(columns, "int32"))

    def expand(self, X: tf.Tensor) -> Values:
        return self.process(tf.gather(X, _require_columns(self.by, X, "select"), axis=1))

    def implied_width(self, inherited: int | None) -> int | None:
        return 1 + int(self.by.max())


class Periodic(Transformed):
    """The process f(sin θ, cos θ), where θ = 2π x / by."""

    method = "periodic"

    def __init__(self, process: Process, by: Any) -> None:
        super().__init__(process, positive(by, "period"))

    def expand(self, X: tf.Tensor) -> Values:
        angles = 2 * np.pi * X / evaluate_operand(self.by, X)
        return self.process(tf.concat([tf.sin(angles), tf.cos(angles)], 1))

    def implied_width(self, inherited: int | None) -> int | None:
        return inherited and inherited // 2


def _require_columns(columns: Any, X: tf.Tensor, what: str) -> Any:
    """Return the column indices, after checking that X has them."""
    if np.max(columns) >= X.shape[1]:
        raise ValueError(
            f"`{what}` needs column {np.max(columns)}, but the inputs have {X.shape[1]}."
        )
    return columns


class Derivative(Transformed):
    """The derivative of a process with respect to the column `by`."""

    method = "derivative"

    def __init__(self, process: Process, by: int) -> None:
        require_count(by, "axis", least=0)
        super().__init__(process, int(by))
        _require_differentiable(self, width_of(self) or by + 1)

    def in_terms_of_atoms(self, X: tf.Tensor, memo: Memo) -> Values:
        along = tf.one_hot(_require_columns(self.by, X, "derivative"), X.shape[1], dtype=X.dtype)
        return differentiated(lambda rows: resolve(self.process, rows, {}), X, along)


class DirectionalDerivative(Transformed):
    """The process by · ∇f."""

    method = "derivative"

    def __init__(self, process: Process, by: Any) -> None:
        super().__init__(process, wrapped(by) if callable(by) else operand(by, "direction"))
        if not is_function(self.by) and (len(self.by.shape) != 1 or not self.by.shape[0]):
            raise ValueError(
                "The direction must have one number for each column of the inputs, but its shape "
                f"is {self.by.shape}."
            )
        if width := width_of(self):
            _require_differentiable(self, width)

    def in_terms_of_atoms(self, X: tf.Tensor, memo: Memo) -> Values:
        along = evaluate_operand(self.by, X)
        if along.shape.rank != 1 + is_function(self.by) or along.shape[-1] != X.shape[1]:
            raise ValueError(
                f"The direction must have one number for each of the {X.shape[1]} column(s) of the "
                f"inputs, in each row if it is a function, but its shape is {along.shape}."
            )
        return differentiated(lambda rows: resolve(self.process, rows, {}), X, along)

    def implied_width(self, inherited: int | None) -> int | None:
        return inherited if is_function(self.by) else int(self.by.shape[0])


def _require_differentiable(derivative: Process, width: int) -> None:
    """Try one row, so that a derivative that does not exist is reported where it is written."""
    row = np.full([1, width], 0.37, gpflow.default_float())
    try:
        variance(resolve(derivative, tf.constant(row), {}).given(()))
    except NotDifferentiable:
        raise
    except (ValueError, tf.errors.InvalidArgumentError):
        # The row's width was a guess. If the error is genuine, real inputs will raise it again.
        pass


class Given(Transformed):
    """A process conditioned on the list of observations `by`."""

    method = "given"

    def __init__(self, process: Process, by: Any) -> None:
        if not by or not all(isinstance(x, Observed) for x in by):
            raise TypeError(
                "`given` takes one or more observations, as in f.given(Observed(f, X, Y, 0.1))."
            )
        super().__init__(process, list(by))

    def in_terms_of_atoms(self, X: tf.Tensor, memo: Memo) -> Values:
        return resolve(self.process, X, memo).given(_evidence_within(self))


def _evidence_within(process: Process) -> tuple[Observed, ...]:
    """Return each observation that the process or any part of it is given, once."""
    evidence: list[Observed] = []
    waiting, visited = [process], set()
    while waiting:
        if (part := waiting.pop()) not in visited:
            visited.add(part)
            own = list(part.by) if isinstance(part, Given) else []
            evidence += own
            waiting += [*parents_of(part), *(observed.process for observed in own)]
    return tuple(observed for observed in dict.fromkeys(evidence) if len(observed.seen))


class _Integral(Transformed):
    """The base of integrals along one column, by Gaussian quadrature with Q `nodes`."""

    def __init__(self, process: Process, by: Any, nodes: int, axis: int) -> None:
        require_count(nodes, "nodes")
        require_count(axis, "axis", least=0)
        super().__init__(process, by)
        self.nodes, self.axis = int(nodes), int(axis)

    def _sum(self, X: tf.Tensor, steps: Any, weights: Any) -> Values:
        """Return the weighted sum of the process at X moved along the axis by `steps` [N
        or 1, Q].
        """
        along = tf.one_hot(_require_columns(self.axis, X, self.method), X.shape[1], dtype=X.dtype)
        return self.process(X[:, None] + steps[..., None] * along, tf.cast(weights, X.dtype))

    def _legendre(self, dtype: tf.DType) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the Gauss-Legendre nodes [Q] and weights [Q] for the interval from 0 to 1."""
        nodes, weights = np.polynomial.legendre.leggauss(self.nodes)
        return tf.constant((nodes + 1) / 2, dtype), tf.constant(weights / 2, dtype)


class Convolved(_Integral):
    """A process convolved with a Gaussian of standard deviation `by`, or with the function `by`."""

    method = "convolve"

    def __init__(self, process: Process, by: Any, support: Any, nodes: int, axis: int) -> None:
        ordered = np.shape(support) == (2,) and 0 < support[1] - support[0] < np.inf
        if not (ordered if is_function(by) else support is None):
            raise ValueError(
                "`convolve` takes a Gaussian's standard deviation alone, or a function with its "
                f"`support` as (low, high), but the support is {support!r}."
            )
        super().__init__(
            process, wrapped(by) if is_function(by) else positive(by, "filter's width"), nodes, axis
        )
        self.support = None if support is None else np.array(support, float)

    def expand(self, X: tf.Tensor) -> Values:
        if self.support is None:
            nodes, weights = np.polynomial.hermite_e.hermegauss(self.nodes)
            return self._sum(X, evaluate_operand(self.by, X) * nodes[None], weights / weights.sum())
        nodes, weights = self._legendre(X.dtype)
        length = np.ptp(self.support)
        lags = self.support[0] + length * nodes[:, None]
        heights = per_row(evaluate_operand(self.by, lags), lags)[:, 0]
        return self._sum(X, -tf.transpose(lags), length * weights * heights)


class Averaged(_Integral):
    """The mean of a process over an interval of width `by` or, if that is None, each row's own."""

    method = "average"

    def __init__(self, process: Process, by: Any, nodes: int, axis: int) -> None:
        super().__init__(process, by if by is None else positive(by, "width"), nodes, axis)

    def expand(self, X: tf.Tensor) -> Values:
        nodes, weights = self._legendre(X.dtype)
        if self.by is not None:
            return self._sum(X, evaluate_operand(self.by, X) * (nodes[None] - 0.5), weights)
        end = _require_columns(self.axis + 1, X, "average")
        starts = tf.concat([X[:, :end], X[:, end + 1 :]], 1)
        return self._sum(starts, (X[:, end, None] - X[:, end - 1, None]) * nodes, weights)

    def implied_width(self, inherited: int | None) -> int | None:
        if self.by is not None:
            return inherited
        return (inherited or self.axis + 1) + 1  # The interval's end takes one more column.
