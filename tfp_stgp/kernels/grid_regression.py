"""Regression on a grid with missing cells, using only products with the covariance matrix.

As in Gardner et al. (2018), systems are solved by conjugate gradients, and the log-determinant is
estimated by stochastic Lanczos quadrature. A vector has one row for each cell and output.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import gpflow
import numpy as np
import scipy.linalg
import tensorflow as tf

from tfp_stgp.foundations.conversion import as_array, as_tensor, require_count, require_finite
from tfp_stgp.foundations.tracing import off_tape, traced
from tfp_stgp.foundations.trees import map_tensors

from .grids import GridCovariance

_ENTRIES_AT_ONCE = 2**21


def _noise_covariance(
    noise: Any, shape: tuple[int, ...], outputs: int, dtype: tf.DType
) -> tf.Tensor:
    """Return the covariance of the noise in each cell, as [cells or 1, outputs, outputs]."""
    if isinstance(noise, gpflow.likelihoods.Likelihood):
        return _shared_covariance(noise, outputs, dtype)[None]
    variance = as_tensor(noise, "`noise_variance`", dtype)
    try:
        values = np.broadcast_to(variance, shape)
    except ValueError:
        raise ValueError(
            f"`noise_variance` has shape {variance.shape}, which does not broadcast to Y's "
            f"{shape}. For noise that is correlated between outputs, pass "
            "stgp.likelihoods.MultivariateGaussian(Lambda)."
        ) from None
    if not np.all((values > 0) & (values < np.inf)):
        raise ValueError("`noise_variance` must be positive and finite.")
    return tf.linalg.diag(tf.reshape(tf.broadcast_to(variance, shape), [-1, outputs]))


def _shared_covariance(likelihood: Any, outputs: int, dtype: tf.DType) -> tf.Tensor:
    """Return the covariance of a `MultivariateGaussian`, which this package cannot import."""
    if not hasattr(likelihood, "covariance"):
        raise TypeError(
            "`noise_variance` must be numbers or a stgp.likelihoods.MultivariateGaussian, but it "
            f"is a {type(likelihood).__name__}. For a Gaussian likelihood, pass its `variance`."
        )
    covariance = tf.cast(likelihood.covariance, dtype)
    if covariance.shape != (outputs, outputs):
        raise ValueError(
            f"The kernel has {outputs} output(s), so the noise's `Lambda` must have shape "
            f"{(outputs, outputs)}, but it has shape {covariance.shape}."
        )
    if not np.isfinite(covariance).all() or np.linalg.matrix_rank(covariance) < outputs:
        raise ValueError("The noise's `Lambda` must be finite and invertible.")
    return covariance


def _block_diagonal_matmul(matrices: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
    """Multiply x [rows, columns] by the block diagonal of [cells or 1, outputs, outputs]."""
    by_cell = tf.reshape(x, [-1, 1, matrices.shape[-1], tf.shape(x)[1]])
    # A batched matmul of such small matrices would be several times slower.
    return tf.reshape(tf.reduce_sum(matrices[..., None] * by_cell, 2), tf.shape(x))


class ObservedCovariance(NamedTuple):
    """The covariance of y at the observed cells, which is the prior's plus the noise's.

    The vectors that it multiplies are zero at the other cells, and so are the products.
    """

    covariance: GridCovariance
    seen: tf.Tensor  # [rows, 1]: 1 where observed, and 0 elsewhere
    noise: tf.Tensor  # [cells or 1, outputs, outputs]

    def matmul(self, x: tf.Tensor) -> tf.Tensor:
        return self.seen * (self.covariance.matmul(x) + _block_diagonal_matmul(self.noise, x))


class _ConjugateGradientState(NamedTuple):
    """An iterate of conjugate gradients. The vectors are [rows, columns], one column a system."""

    solution: tf.Tensor
    residual: tf.Tensor
    direction: tf.Tensor
    squared_residual: tf.Tensor  # [columns]


@traced()
def _conjugate_gradient_step(
    system: ObservedCovariance, at: _ConjugateGradientState
) -> tuple[_ConjugateGradientState, tf.Tensor, tf.Tensor]:
    """Return the next iterate, with the step length α and the direction's coefficient β."""
    product = system.matmul(at.direction)
    length = tf.math.divide_no_nan(at.squared_residual, tf.reduce_sum(at.direction * product, 0))
    residual = at.residual - length * product
    squared_residual = tf.reduce_sum(tf.square(residual), 0)
    share = tf.math.divide_no_nan(squared_residual, at.squared_residual)
    solution, direction = at.solution + length * at.direction, residual + share * at.direction
    return _ConjugateGradientState(solution, residual, direction, squared_residual), length, share


def _lanczos_log_quadrature(lengths: np.ndarray, shares: np.ndarray) -> float:
    """Return an estimate of z' log(K) z / z'z, from the α and β of the steps that solved K x = z.

    Those coefficients determine the Lanczos tridiagonal matrix of K.
    """
    lengths, shares = lengths[lengths > 0], shares[lengths > 0]
    diagonal = 1 / lengths + np.append(0, shares / lengths)[:-1]
    values, vectors = scipy.linalg.eigh_tridiagonal(diagonal, (np.sqrt(shares) / lengths)[:-1])
    return float(vectors[0] ** 2 @ np.log(values))


class GridRegression:
    """The posterior and the marginal likelihood of Y on a grid. `KLEG` documents the arguments."""

    def __init__(
        self, prior: GridCovariance, Y: Any, noise_variance: Any, tolerance: float, max_steps: int
    ) -> None:
        if not tf.executing_eagerly():
            raise TypeError(
                "The grid methods of a KLEG loop in Python, so call them outside the tf.function."
            )
        require_count(max_steps, "max_steps")
        Y, cells = as_array(Y, "Y"), tuple(axis.length for axis in prior.terms[0])
        if Y.shape != (*cells, prior.outputs) and (Y.shape != cells or prior.outputs > 1):
            raise ValueError(
                f"`Y` must have shape {(*cells, prior.outputs)} to match the grid, not {Y.shape}."
            )
        dtype = prior.terms[0][0].steps.dtype
        noise = _noise_covariance(noise_variance, Y.shape, prior.outputs, dtype)
        values = np.where(np.isnan(Y), 0, Y)
        require_finite(values, "Y")
        seen, self.values = (tf.reshape(tf.cast(x, dtype), [-1, 1]) for x in (~np.isnan(Y), values))
        self.prior, self.system = prior, ObservedCovariance(prior.for_many_products(), seen, noise)
        self.shape, self.tolerance, self.max_steps = Y.shape, tolerance, max_steps

    def _solve(self, right_hand_sides: tf.Tensor) -> tuple[tf.Tensor, np.ndarray]:
        """Return the solutions [rows, columns], and each step's α and β as [columns, 2, steps].

        No gradient flows through either.
        """
        right_hand_sides = tf.stop_gradient(right_hand_sides)
        at = _ConjugateGradientState(
            tf.zeros_like(right_hand_sides),
            right_hand_sides,
            right_hand_sides,
            tf.reduce_sum(tf.square(right_hand_sides), 0),
        )
        sizes = np.maximum(at.squared_residual, np.finfo("float32").tiny)
        steps: list[np.ndarray] = []
        while not (residual := np.sqrt(np.max(at.squared_residual / sizes))) <= self.tolerance:
            if len(steps) == self.max_steps or np.isnan(residual):
                raise ArithmeticError(
                    f"Conjugate gradients left a relative residual of {residual:.2g} after "
                    f"{len(steps)} steps. Raise `max_steps`, `tolerance` or `noise_variance`."
                )
            at, *step = off_tape(_conjugate_gradient_step, self.system, at)
            steps.append(np.array(step))
        return at.solution, np.transpose(steps)

    def _posterior_means(self, observations: tf.Tensor) -> tf.Tensor:
        """Return the posterior mean of f for each column of observations [rows, columns]."""
        return self.system.covariance.matmul(self._solve(self.system.seen * observations)[0])

    def mean(self) -> tf.Tensor:
        return tf.stop_gradient(tf.reshape(self._posterior_means(self.values), self.shape))

    def _simulations(self, count: int, random: np.random.Generator) -> Iterator[Any]:
        """Yield batches of prior draws of f, and the posterior means given noisy copies of them."""
        rows = self.values.shape[0]
        groups = min(-(-count * rows // _ENTRIES_AT_ONCE), count)
        noise_root = tf.linalg.cholesky(self.system.noise)
        for size in map(len, np.array_split(range(count), groups)):
            f = self.prior.draws(size, random)
            y = f + _block_diagonal_matmul(
                noise_root, tf.constant(random.normal(size=f.shape), f.dtype)
            )
            yield map_tensors(tf.stop_gradient, (f, self._posterior_means(y)))

    def samples(self, count: int, random: np.random.Generator) -> tf.Tensor:
        """Return posterior draws [count, *Y.shape], by Matheron's rule.

        A prior draw minus its own posterior mean has the posterior's covariance, whatever Y is.
        """
        errors = tf.concat([f - mean for f, mean in self._simulations(count, random)], 1)
        return self.mean() + tf.reshape(tf.transpose(errors), [count, *self.shape])

    def variance(self, prior: tf.Tensor, count: int, random: np.random.Generator) -> tf.Tensor:
        """Return a Monte Carlo estimate of the posterior variance, from the prior
        variance [rows].
        """
        remaining = explained = 0.0
        for f, mean in self._simulations(count, random):
            remaining += tf.reduce_sum(tf.square(f - mean), 1) / count
            explained += tf.reduce_sum(tf.square(mean), 1) / count
        # `remaining` and `prior - explained` are independent estimates of the same variance. They
        # are weighted inversely to their own variances.
        weight = tf.math.divide_no_nan(remaining**2, remaining**2 + explained**2)
        variance = (1 - weight) * remaining + weight * tf.nn.relu(
            tf.stop_gradient(prior) - explained
        )
        return tf.reshape(variance, self.shape)

    def log_likelihood(self, probes: int, random: np.random.Generator) -> tf.Tensor:
        """Return an estimate of log p(Y) from `probes` random sign vectors, with its own
        gradient.
        """
        seen, count = self.system.seen, float(tf.reduce_sum(self.system.seen))
        if not count:
            raise ValueError("Every cell of `Y` is NaN, so there is nothing to learn from.")
        signs = seen * random.choice([-1.0, 1.0], (seen.shape[0], probes))
        solved, steps = self._solve(tf.concat([self.values, signs], 1))
        weights = solved[:, :1]
        log_determinant = count * np.mean(
            [_lanczos_log_quadrature(*column) for column in steps[1:]]
        )
        fit = tf.reduce_sum(self.values * weights)
        value = -0.5 * (fit + log_determinant + count * np.log(2 * np.pi))
        # The gradient is (a' dK a - trace(K⁻¹ dK)) / 2, where a = K⁻¹ y. The probes give the trace.
        products = self.system.matmul(tf.concat([weights, -signs / probes], 1))
        slope = 0.5 * tf.reduce_sum(solved * products)
        return value + (slope - tf.stop_gradient(slope))
