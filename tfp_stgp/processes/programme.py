"""`Programme`, which joins named processes, its *components*, into one GP.

The last column of its inputs is the index of a component (Tebbutt, 2022, section 2.2.1).
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.conversion import (
    as_array,
    as_seed,
    as_tensor,
    finite,
    is_live,
    require_count,
    require_finite,
)
from tfp_stgp.foundations.tracing import call_users, unconverted
from tfp_stgp.linalg.factor import rounding

from .conditioning import Conditioner, is_conditioned, unconditioned
from .covariance import ComponentRows, covariance, variance
from .markov import markov_terms
from .process import Averaged, Process, ancestors_of, resolve, width_of


def _component_indices(X: tf.Tensor, count: int) -> tf.Tensor:
    """Return the last column of X as integers, after checking that each is below `count`."""
    message = (
        f"The last column of X must be the index of a component, from 0 to {count - 1}. "
        "Build X with `programme.inputs`."
    )
    known = tf.get_static_value(X)
    last = X[..., -1] if known is None else known[..., -1]
    fits = (last >= 0) & (last < count) & (last % 1 == 0)
    if X.shape[-1] < 2 or (known is not None and not fits.all()):
        raise ValueError(message)
    with tf.control_dependencies(
        [] if known is not None else [tf.Assert(tf.reduce_all(fits), [message])]
    ):
        return tf.cast(X[..., -1], tf.int32)


def _flatten_rows(X: tf.Tensor) -> tf.Tensor:
    return X if X.shape.rank == 2 else tf.reshape(X, [-1, X.shape[-1]])


def _restore_batch_shape(value: tf.Tensor, *inputs: tf.Tensor) -> tf.Tensor:
    """Reshape a result to the leading axes of each of the inputs in turn."""
    shaped = tf.reshape(value, tf.concat([tf.shape(X)[:-1] for X in inputs], 0))
    return tf.ensure_shape(shaped, [size for X in inputs for size in X.shape[:-1]])


def _by_row(
    function: Callable[[Any], tf.Tensor], parts: list[ComponentRows], X: tf.Tensor
) -> tf.Tensor:
    """Apply a function to the prior values of each part, and return it for each row of X [N, D]."""
    if not parts:
        return tf.zeros_like(X[:, 0])
    values = tf.concat([function(part.values)[:, 0] for part in unconditioned(parts)], 0)
    order = tf.concat([part.rows for part in parts], 0)
    return tf.math.unsorted_segment_sum(values, order, tf.shape(X)[0])


class ProgrammeKernel(gpflow.kernels.Kernel):
    """The covariance between any rows of any components of a programme."""

    def __init__(self, names: Iterable[str], processes: Iterable[Process]) -> None:
        super().__init__()
        self.names, self.processes = list(names), list(processes)
        # The number of columns that each component has been given, or 0 if it has had no inputs.
        self.widths = np.zeros(len(self.names), int)

    def index(self, name: str) -> int:
        if name not in self.names:
            raise ValueError(f"There is no component {name!r}. There are: {', '.join(self.names)}.")
        return self.names.index(name)

    def inputs(self, /, **rows: Any) -> np.ndarray:
        """Return X for some components, as `Programme.inputs` describes."""
        if not rows:
            raise ValueError(f"Give the inputs of a component, as in inputs({self.names[0]}=t).")
        blocks, widths = {}, self.widths.copy()
        for name, given in rows.items():
            index, X = self.index(name), np.atleast_1d(as_array(given, f"`{name}`"))
            require_finite(X, name)
            blocks[index] = X = X[:, None] if X.ndim == 1 else X
            least = widths[index] or width_of(self.processes[index]) or 1
            if X.ndim != 2 or X.shape[1] < least or widths[index] not in (0, X.shape[1]):
                raise ValueError(f"`{name}` takes inputs of shape [N, {least}], not {X.shape}.")
            widths[index] = X.shape[1]
        self.widths = widths
        width = max(*widths, *(width_of(x) or 1 for x in self.processes))
        padded = (
            np.column_stack([X, np.zeros([len(X), width - X.shape[1]]), np.full(len(X), index)])
            for index, X in blocks.items()
        )
        return np.vstack(list(padded))

    def _known_width(self, number: int) -> int:
        return int(self.widths[number] or width_of(self.processes[number]) or 0)

    def _width_beside_averages(self, number: int) -> int:
        """Guess a component's width from another that averages one of its processes, or return 0.

        That other component has one more column, for the end of its interval.
        """
        own = ancestors_of(self.processes[number])
        for other, process in enumerate(self.processes):
            for part in ancestors_of(process):
                if isinstance(part, Averaged) and part.by is None and own & ancestors_of(part):
                    return max(self._known_width(other) - 1, 0)
        return 0

    def width_of_component(self, number: int, columns: int) -> int:
        """Return how many columns a component reads, of an X with `columns` columns in all."""
        width = self._known_width(number) or self._width_beside_averages(number) or columns - 1
        if width >= columns:
            raise ValueError(
                f"{self.names[number]!r} takes {width} column(s), but X has {columns - 1} before "
                "the index. Build X again with `programme.inputs`."
            )
        return width

    def parts(self, X: tf.Tensor) -> list[ComponentRows]:
        """Split X [N, D] by component, and return each component's rows in terms of atoms."""
        index, parts = _component_indices(X, len(self.names)), []
        for number, process in enumerate(self.processes):
            rows = tf.cast(tf.where(index == number)[:, 0], tf.int32)
            if rows.shape[0] == 0:
                continue
            width = self.width_of_component(number, X.shape[1])
            parts.append(ComponentRows(rows, resolve(process, tf.gather(X[:, :width], rows), {})))
        return parts

    @unconverted
    def K_diag(self, X: tf.Tensor) -> tf.Tensor:
        X = tf.convert_to_tensor(X)
        rows = _flatten_rows(X)
        parts = self.parts(rows)
        variances = _by_row(variance, parts, rows)
        if is_conditioned(parts):
            change = Conditioner(parts, X.dtype).change_in_variance(parts, tf.shape(rows)[0])
            variances = tf.nn.relu(variances + change)
        return _restore_batch_shape(variances, X)

    @unconverted
    def K(self, X: tf.Tensor, X2: tf.Tensor | None = None) -> tf.Tensor:
        X = tf.convert_to_tensor(X)
        if X2 is not None:
            both = X, tf.convert_to_tensor(X2)
            left, right = map(_flatten_rows, both)
            shape = tf.shape(left)[0], tf.shape(right)[0]
            ours, theirs = self.parts(left), self.parts(right)
            matrix = covariance(unconditioned(ours), unconditioned(theirs), shape, X.dtype)
            if is_conditioned(ours + theirs):
                matrix += Conditioner(ours + theirs, X.dtype).change_in_covariance(
                    ours, theirs, shape
                )
            return _restore_batch_shape(matrix, *both)
        if X.shape.rank > 2:
            return tf.map_fn(self.K, X)
        parts, square = self.parts(X), [tf.shape(X)[0]] * 2
        matrix = covariance(unconditioned(parts), None, square, X.dtype)
        variances = _by_row(variance, parts, X)
        if is_conditioned(parts):
            change = Conditioner(parts, X.dtype).change_in_covariance(parts, None, square)
            matrix += (change + tf.transpose(change)) / 2
            variances = tf.nn.relu(variances + tf.linalg.diag_part(change))
        return _restore_batch_shape(tf.linalg.set_diag(matrix, variances), X, X)

    def as_markov_terms(self, component: int, width: int) -> Any:
        return markov_terms(self, component, width)


class ProgrammeMean(gpflow.functions.MeanFunction):
    """The mean of any row of any component of a programme."""

    def __init__(self, kernel: ProgrammeKernel) -> None:
        super().__init__()
        self.kernel = kernel

    @unconverted
    def __call__(self, X: tf.Tensor) -> tf.Tensor:
        X = tf.convert_to_tensor(X)
        rows = _flatten_rows(X)
        parts = self.kernel.parts(rows)
        means = _by_row(lambda values: values.offset, parts, rows)
        if is_conditioned(parts):
            means += Conditioner(parts, X.dtype).change_in_mean(parts, tf.shape(rows)[0])
        return _restore_batch_shape(means, X)[..., None]


class ComponentNoise(gpflow.functions.Function):
    """A noise variance for each component. A variance of zero is a constant, and is not trained."""

    def __init__(self, names: Sequence[str], variances: Sequence[Any]) -> None:
        super().__init__()
        self.variances = dict(zip(names, variances, strict=True))
        self.names = list(names)

    @property
    def has_zeros(self) -> bool:
        return not all(map(is_live, self.variances.values()))

    @unconverted
    def __call__(self, X: tf.Tensor) -> tf.Tensor:
        X = tf.convert_to_tensor(X)
        variances = tf.stack([tf.cast(self.variances[name], X.dtype) for name in self.names])
        return tf.gather(variances, _component_indices(X, len(self.names)))[..., None]


class Programme(gpflow.Module):
    """Named processes as one GP, for any GPflow model and for `MarkovGPR` and `MarkovVGP`.

        >>> level = stgp.processes.GP(gpflow.kernels.Matern52())
        >>> programme = stgp.processes.Programme(level=level, rate=level.derivative())
        >>> programme.inputs(level=[0.5], rate=[2.0])
        array([[0.5, 0. ],
               [2. , 1. ]])

    :param processes: the components, by name.
    """

    def __init__(self, /, **processes: Process) -> None:
        if not processes:
            raise ValueError("A programme needs a component, as in Programme(f=GP(kernel)).")
        for name, process in processes.items():
            if not isinstance(process, Process):
                raise TypeError(f"`{name}` must be a process, such as GP(kernel), not {process!r}.")
        super().__init__()
        self.kernel = ProgrammeKernel(processes, processes.values())
        self.mean_function = ProgrammeMean(self.kernel)

    def inputs(self, /, **rows: Any) -> np.ndarray:
        """Return X for some components, by stacking their inputs [N] or [N, d] in the order given.

        The last column is the component's index. Zeros pad the narrower components.

        :param rows: the inputs of each component, by name.
        """
        return self.kernel.inputs(**rows)

    def likelihood(self, /, **variances: Any) -> gpflow.likelihoods.Gaussian:
        """Return a Gaussian likelihood with a trainable variance for each component.

        A variance of 0 is fixed, and makes that component's observations exact.

        :param variances: the initial variances, by component. Any that is not given starts at 1.
        """
        initial: list[Any] = [1.0] * len(self.kernel.names)
        for name, value in variances.items():
            if not isinstance(value, gpflow.Parameter) and not (
                np.ndim(value) == 0 and 0 <= value < np.inf
            ):
                raise ValueError(
                    f"The noise of `{name}` must be a number from 0 up, not {value!r}."
                )
            initial[self.kernel.index(name)] = value

        def trainable(value: Any) -> Any:
            if isinstance(value, gpflow.Parameter):
                return value
            if not value:
                return 0.0
            floor = min(1e-6, value / 10)
            return gpflow.Parameter(value, transform=gpflow.utilities.positive(floor))

        noise = ComponentNoise(self.kernel.names, list(map(trainable, initial)))
        return gpflow.likelihoods.Gaussian(noise, variance_lower_bound=0.0)

    def sample(self, X: Any, num_samples: int | None = None, *, seed: Any = None) -> tf.Tensor:
        """Return joint draws from the prior, [S, N, 1] or [N, 1], in time cubic in the rows.

        :param X: rows that `inputs` returned.
        :param num_samples: how many draws. None gives one, without the leading axis.
        :param seed: the same seed gives the same draws. None gives new ones each time.
        """
        count = 1 if num_samples is None else num_samples
        require_count(count, "num_samples")
        X = as_tensor(X, "X", gpflow.default_float())
        # Jitter would break the identities between components, so the null space is kept.
        matrix = finite(call_users(self.kernel, X), "The covariance is not finite")
        scale = tf.sqrt(tf.linalg.diag_part(matrix))
        values, vectors = tf.linalg.eigh(tf.math.divide_no_nan(matrix, scale * scale[:, None]))
        values = tf.where(values > 8 * rounding(X.dtype) * tf.reduce_max(values), values, 0)
        white = tf.random.stateless_normal([count, tf.shape(X)[0]], as_seed(seed), dtype=X.dtype)
        draws = scale * tf.matmul(white * tf.sqrt(values), vectors, transpose_b=True)
        draws = draws[..., None] + call_users(self.mean_function, X)
        return draws[0] if num_samples is None else draws
