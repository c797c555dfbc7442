"""One factor of the mixing model: J independent processes under Gaussian sites.

A `MarkovFactor` is filtered over time, and a `DenseFactor` goes through pseudo-points. They have
the same methods for conditioning and prediction. Arrays have a leading axis for S draws of the
other factor, which may be 1 and broadcast, and then an axis for the K keys: distinct times or
places.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import gpflow
import tensorflow as tf
from gpflow.kernels import Kernel

from tfp_stgp.foundations.tracing import call_users
from tfp_stgp.foundations.trees import map_tensors
from tfp_stgp.linalg.factor import semidefinite_cholesky
from tfp_stgp.sde.combinations import DirectSum
from tfp_stgp.sde.terms import Decomposition, decompose

from ..engines import engine as engines
from ..engines import marginals, paths
from ..engines.chain import Block, Chain, Prior
from ..engines.choices import Engine
from ..engines.sites import Potentials
from ..solvers.copies import sweep_copies

_JITTER = 1e-10


class FactorMoments(NamedTuple):
    """The mean and the covariance of the J processes at each key."""

    mean: tf.Tensor  # [S, K, J]
    covariance: tf.Tensor  # [S, K, J, J]

    @classmethod
    def at(cls, values: tf.Tensor) -> "FactorMoments":
        """Return the moments of known values [S, K, J], whose covariance is zero."""
        return cls(values, tf.zeros_like(values[:1, ..., None] * values[:1, :, None]))

    @property
    def second(self) -> tf.Tensor:
        """The second moment E[x x'], as [S, K, J, J]."""
        return self.covariance + self.mean[..., None] * self.mean[..., None, :]

    def plus_variances(self, variances: tf.Tensor) -> "FactorMoments":
        return FactorMoments(self.mean, self.covariance + tf.linalg.diag(variances))

    def mixture_moments(self) -> "FactorMoments":
        """Return the moments of the equal mixture over the S draws, with S = 1."""
        mean = tf.reduce_mean(self.mean, 0, keepdims=True)
        about = FactorMoments(self.mean - mean, self.covariance)
        return FactorMoments(mean, tf.reduce_mean(about.second, 0, keepdims=True))


class FactorSites(NamedTuple):
    """The Gaussian sites exp(shift' x - x' precision x / 2) on the J processes at each key."""

    shift: tf.Tensor  # [S, K, J]
    precision: tf.Tensor  # [S, K, J, J]

    def slope(self, at: tf.Tensor) -> tf.Tensor:
        """Return the gradient [S, K, J] of the log sites at these values."""
        return self.shift - tf.reduce_sum(self.precision * at[..., None, :], -1)

    def expected(self, moments: FactorMoments) -> tf.Tensor:
        """Return the expected log of the sites, summed over the keys and averaged over
        the draws.
        """
        linear = tf.reduce_sum(self.shift * moments.mean, (1, 2))
        return tf.reduce_mean(
            linear - 0.5 * tf.reduce_sum(self.precision * moments.second, (1, 2, 3))
        )

    def transformed(self, matrix: tf.Tensor) -> "FactorSites":
        """Return sites whose value at x is that of these sites at matrix' x."""
        return FactorSites(
            self.shift @ tf.transpose(matrix), matrix @ self.precision @ tf.transpose(matrix)
        )


class Whitened(NamedTuple):
    """A Gaussian posterior over the whitened pseudo-points of all J processes."""

    mean: tf.Tensor  # [S, size]
    root: tf.Tensor  # [S, size, size]; the covariance is root' root


class DenseFactor(NamedTuple):
    """Processes as their values at pseudo-points, plus residuals that the sites do not affect."""

    kernels: Sequence[Kernel]
    points: Sequence[tf.Tensor]
    roots: Sequence[tf.Tensor]
    weights: Sequence[tf.Tensor]  # [K, points] for each process, on its whitened pseudo-points
    residual: tf.Tensor  # [K, J]: the residuals' variances

    @classmethod
    def of(
        cls, kernels: Sequence[Kernel], points: Sequence[tf.Tensor], keys: tf.Tensor
    ) -> "DenseFactor":
        def root(kernel: Kernel, at: tf.Tensor) -> tf.Tensor:
            diagonal = tf.linalg.diag_part(covariance := call_users(kernel, at))
            raised = diagonal + _JITTER * tf.reduce_mean(diagonal)
            return semidefinite_cholesky(tf.linalg.set_diag(covariance, raised))

        return cls(
            tuple(kernels), tuple(points), tuple(map(root, kernels, points)), (), None
        ).at_keys(keys)

    def at_keys(self, keys: tf.Tensor) -> "DenseFactor":
        """Return the same factor, with its weights and residuals computed at other keys."""
        weights, residual = [], []
        for kernel, points, root in zip(self.kernels, self.points, self.roots, strict=True):
            white = tf.linalg.triangular_solve(root, call_users(kernel, points, keys))
            weights.append(tf.transpose(white))
            residual.append(
                call_users(kernel, keys, full_cov=False) - tf.reduce_sum(tf.square(white), 0)
            )
        return self._replace(weights=weights, residual=tf.nn.relu(tf.stack(residual, 1)))

    @property
    def sizes(self) -> list[int]:
        return [x.shape[0] for x in self.points]

    def solve(self, sites: FactorSites) -> tuple[tf.Tensor, Whitened]:
        """Return the log normaliser, averaged over the S sets of sites, and the posterior."""
        W, every = self.weights, range(len(self.weights))
        shift = tf.concat([sites.shift[..., j] @ W[j] for j in every], 1)

        def lower(precision: tf.Tensor) -> tf.Tensor:
            def block(i: int, j: int) -> tf.Tensor:
                if j > i:
                    return tf.zeros([self.sizes[i], self.sizes[j]], shift.dtype)
                return tf.matmul(W[i] * precision[:, i, j, None], W[j], transpose_a=True)

            return tf.concat([tf.concat([block(i, j) for j in every], 1) for i in every], 0)

        half = tf.linalg.band_part(tf.stack(list(map(lower, tf.unstack(sites.precision)))), -1, 0)
        system = tf.linalg.set_diag(
            half + tf.linalg.matrix_transpose(half), 1 + tf.linalg.diag_part(half)
        )
        factor = tf.linalg.cholesky(system)
        white = tf.linalg.triangular_solve(factor, shift[..., None])
        value = 0.5 * tf.reduce_sum(tf.square(white), (1, 2))
        value -= tf.reduce_sum(tf.math.log(tf.linalg.diag_part(factor)), 1)
        root = tf.linalg.triangular_solve(factor, tf.eye(shift.shape[1], dtype=shift.dtype))
        return tf.reduce_mean(value), Whitened(
            tf.matmul(root, white, transpose_a=True)[..., 0], root
        )

    def values(self, whitened: tf.Tensor) -> tf.Tensor:
        """Return the values [S, K, J] at the keys, from whitened pseudo-points [S, size]."""
        parts = zip(tf.split(whitened, self.sizes, 1), self.weights, strict=True)
        return tf.stack([tf.matmul(v, w, transpose_b=True) for v, w in parts], 2)

    def moments(self, posterior: Whitened) -> FactorMoments:
        """Return the posterior moments at the keys, without the residual."""
        W, parts = self.weights, tf.split(posterior.root, self.sizes, 2)
        lower = [
            [
                tf.reduce_sum(W[i] @ tf.matmul(parts[i], parts[j], transpose_a=True) * W[j], 2)
                for j in range(i + 1)
            ]
            for i in range(len(W))
        ]
        rows = [[lower[max(i, j)][min(i, j)] for j in range(len(W))] for i in range(len(W))]
        return FactorMoments(
            self.values(posterior.mean), tf.stack([tf.stack(x, 2) for x in rows], 2)
        )

    def condition(self, sites: FactorSites, constant: bool) -> tuple[tf.Tensor, FactorMoments]:
        """Return the mean log normaliser, and the moments, which have no gradient if `constant`."""
        value, posterior = self.solve(sites)
        moments = self.moments(posterior)
        return value, map_tensors(tf.stop_gradient, moments) if constant else moments

    def posterior(self, sites: FactorSites) -> Whitened:
        return self.solve(sites)[1]

    def predict(self, posterior: Whitened, keys: tf.Tensor) -> FactorMoments:
        there = self.at_keys(keys)
        return there.moments(posterior).plus_variances(there.residual)

    def residual_draws(self, keys: tf.Tensor, count: int, seed: tf.Tensor) -> tf.Tensor:
        """Return draws [count, K, J] of the residual, which are joint over the keys."""
        there, draws = self.at_keys(keys), []
        white = tf.random.stateless_normal(
            [len(self.sizes), count, tf.shape(keys)[0]], seed, dtype=keys.dtype
        )
        for kernel, weights, noise in zip(
            self.kernels, there.weights, tf.unstack(white), strict=True
        ):
            whole = call_users(kernel, keys)
            rest = whole - tf.matmul(weights, weights, transpose_b=True)
            draws.append(
                tf.matmul(
                    noise, semidefinite_cholesky(rest, tf.reduce_max(whole)), transpose_b=True
                )
            )
        return tf.stack(draws, 2)

    def draw(self, posterior: Whitened, keys: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        """Return one draw [K, J] without the residual, from a posterior with S = 1."""
        white = tf.random.stateless_normal(posterior.mean.shape, seed, dtype=keys.dtype)
        return self.at_keys(keys).values(posterior.mean + white @ posterior.root[0])[0]


def decompose_in_time(kernel: Kernel, outputs: int = 1) -> Decomposition:
    """Return the terms of a kernel over time, if a `MarkovFactor` can hold them."""
    decomposition = decompose(kernel, 1, outputs)
    if decomposition.has_change_points:
        raise ValueError("The mixing model's Kalman filter does not support a ChangePoints kernel.")
    return decomposition


class MarkovFactor(NamedTuple):
    """Processes over time as one state-space model, with no residual. Its keys are times [K, 1]."""

    engine: Engine
    chain: Chain

    @classmethod
    def of(cls, engine: Engine, kernels: Sequence[Kernel], keys: tf.Tensor) -> "MarkovFactor":
        def form_of(kernel: Kernel) -> DirectSum:
            return DirectSum(tuple(term.state_space() for term in decompose_in_time(kernel).terms))

        form = DirectSum(tuple(map(form_of, kernels)), apart=True)
        prior = Prior((Block(form),), stacked=True)
        return cls(engine, Chain.at(prior, keys[:, 0], gpflow.default_float()))

    @property
    def residual(self) -> tf.Tensor:
        return tf.zeros([1, self.chain.prior.blocks[0].features], self.chain.gaps.dtype)

    def _potentials(self, sites: FactorSites) -> Potentials:
        shift, precision = sites
        return Potentials(shift, tf.broadcast_to(precision, [*shift.shape, shift.shape[2]]))

    def condition(self, sites: FactorSites, constant: bool) -> tuple[tf.Tensor, FactorMoments]:
        def swapped(tree: Any) -> Any:
            return map_tensors(lambda x: tf.experimental.numpy.swapaxes(x, 0, 1), tree)

        value, at_keys = sweep_copies(
            self.engine, self.chain, swapped(self._potentials(sites)), constant
        )
        return value / sites.shift.shape[0], swapped(FactorMoments(*at_keys[:2]))

    def posterior(self, sites: FactorSites) -> tuple[engines.Smoothed, ...]:
        each = map(Potentials, *map(tf.unstack, self._potentials(sites)))
        return tuple(engines.smooth(self.engine, self.chain, x) for x in each)

    def _each_process(self, keys: tf.Tensor) -> tf.Tensor:
        return tf.eye(
            self.residual.shape[1], batch_shape=tf.shape(keys)[:1], dtype=self.residual.dtype
        )

    def predict(self, posterior: Sequence[engines.Smoothed], keys: tf.Tensor) -> FactorMoments:
        each = (marginals.marginals(x, keys[:, 0], self._each_process(keys)) for x in posterior)
        return FactorMoments(*map(tf.stack, zip(*each, strict=True)))

    def residual_draws(self, keys: tf.Tensor, count: int, seed: tf.Tensor) -> tf.Tensor:
        return self.residual

    def draw(
        self, posterior: Sequence[engines.Smoothed], keys: tf.Tensor, seed: tf.Tensor
    ) -> tf.Tensor:
        size = self.residual.shape[1]
        cells = tf.repeat(keys[:, 0], size), tf.reshape(self._each_process(keys), [-1, size])
        return tf.reshape(paths.sample_posterior(posterior[0], *cells, 1, seed), [-1, size])
