"""The solver that factors the covariance of all the rows at once, as `gpflow.models.GPR` does.

With K the prior covariance of the rows, and C and the weights α as in `dense_factor`,

    mean(x) = k(x, X) α,    covariance(x, x') = k(x, x') - k(x, X) C⁻¹ k(X, x').

Its time is cubic in the rows, but it takes any kernel with one output and compiles nothing but for
large maps.
"""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import gpflow
import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.gradients import may_be_differentiated
from tfp_stgp.foundations.trees import as_variables, map_tensors
from tfp_stgp.linalg.factor import semidefinite_cholesky
from tfp_stgp.linalg.lanes import total
from tfp_stgp.sde.terms import Decomposition

from ..data.rows import Queries
from ..data.timeline import Origin, Timeline
from ..neighbours.summands import Summand
from ..neighbours.threads import in_threads, one_blas_thread
from ..sites.gaussian import LOG_2PI, NoisyValues, RowSites
from ..sites.remainder import RowMoments
from ..spaces.placement import Placement
from . import dense_maps
from .dense_factor import (
    Factorisation,
    ScaledSites,
    factorise,
    flat,
    mean_weights,
    outweighs_prior,
    scaled_sites,
)
from .dense_kernel import (
    COMPILED_ROWS,
    covariance_matrix,
    cross_covariance,
    in_float64,
    training_covariance,
    variances,
)
from .solver import ChainSites, Conditioned, Solver
from .tiles import in_tiles

_ENTRIES_IN_A_TILE = 2**20  # queries × rows
_SHORTCUT_ERROR = 1e-8  # that a skeleton may leave in a mean, in prior standard deviations


def _in_default_float(tree: Any) -> Any:
    return map_tensors(lambda x: tf.cast(x, gpflow.default_float()), tree)


class DenseSolver(Solver):
    """The solver for `engine="dense"`. `variables` gives all that the kernel may read."""

    def __init__(
        self,
        timeline: Timeline,
        placement: Placement,
        variables: Callable[[], Sequence[tf.Variable]],
    ) -> None:
        self.timeline, self.placement, self._variables = timeline, placement, variables
        self.X = timeline.exact_rows
        self.summands = in_float64(placement.decomposition.summands)

    def _covariance(self) -> tf.Tensor:
        """Return the prior covariance K [n, n] of the rows, in float64."""
        # Only called factors read variables. The others have their parameters as tensors.
        variables = self._variables() if any(x.called for x in self.summands) else ()
        return training_covariance(self.summands, self.X, variables)

    @functools.cached_property
    def _priors(self) -> list[tuple[tf.Tensor, tf.Tensor]]:
        """The mean [n] and covariance [n, n] before the sites, for each column of Y."""
        if self.timeline.origin is not None:
            (earlier,) = self.timeline.origin.states
            return earlier.joint_moments(self.X)
        mean = tf.zeros(self.X.shape[:1], tf.float64)
        return [(mean, self._covariance())] * self.timeline.Y.shape[1]

    def residual(self) -> tf.Tensor:
        _ = self._priors  # Cache them now, outside any branch or loop of a graph.
        return tf.zeros([self.X.shape[0], 1, 1], self.timeline.X.dtype)

    def log_z(self, sites: ChainSites) -> tf.Tensor:
        if not isinstance(sites[0], NoisyValues):
            return super().log_z(sites)
        K, parts = self._covariance(), []
        for chain in sites:
            rows = scaled_sites(chain, tf.linalg.diag_part(K))
            factor = factorise(K, rows)
            misfit = factor.quadratic_forms(rows.values[:, None])[0]
            parts.append(misfit + factor.log_determinant() + LOG_2PI * tf.reduce_sum(rows.scale))
        return _in_default_float(-0.5 * total(parts))

    def _sweep(self, sites: RowSites, index: int, constant: bool) -> tuple[tf.Tensor, RowMoments]:
        (prior_mean, K), (given_shift, precision) = self._priors[index], flat(*sites[:2])
        prior_variance = tf.linalg.diag_part(K)
        shift = given_shift - precision * prior_mean  # of the site on f less its prior mean
        rows = scaled_sites(RowSites(shift, precision, sites.log_scale), prior_variance)
        factor = factorise(K, rows)
        weights = mean_weights(K, rows, factor)
        # At a strong site, K - K C⁻¹ K would cancel. The equal J⁻¹ - J⁻¹ C⁻¹ J⁻¹ does not.
        strong = outweighs_prior(precision, prior_variance)
        noise = 1 / tf.where(strong, precision, tf.ones_like(precision))
        mean = tf.where(strong, noise * (shift - weights[:, 0]), (K @ weights)[:, 0])
        explained = factor.quadratic_forms(tf.where(strong, tf.linalg.diag(noise), K))
        variance = tf.where(strong, noise, prior_variance) - explained
        exponent = tf.reduce_sum(shift * mean + (given_shift + shift) * prior_mean)
        log_z = 0.5 * (exponent - factor.log_determinant())
        return _in_default_float((log_z, ((prior_mean + mean)[:, None], variance[:, None, None])))

    def scaled(self, sites: ChainSites) -> tuple[ScaledSites, ...]:
        """Return each chain's sites in the form that a posterior keeps."""
        prior_variance = variances(self.summands, self.X)
        return tuple(scaled_sites(chain, prior_variance) for chain in sites)

    def condition(self, sites: ChainSites) -> "DensePosterior":
        return DensePosterior(self.placement.decomposition, self.X, self.scaled(sites))


class _Chain(NamedTuple):
    """The factor of C and the weights of the posterior mean, for one column of Y."""

    factor: Factorisation
    weights: tf.Tensor  # α, [n, 1]


class DensePosterior(Conditioned):
    """The posterior given rows X [n, D] in float64, which are factored once, as it is built.

    `solve` and `whiten` are those of the first chain, with the rows in the order of X. They treat
    a row that is not observed as absent, and return zeros for it.
    """

    def __init__(
        self, decomposition: Decomposition, X: tf.Tensor, sites: tuple[ScaledSites, ...]
    ) -> None:
        self.decomposition, self.X, self.sites = decomposition, X, sites
        self.components = decomposition.components
        self.summands: tuple[Summand, ...] = in_float64(decomposition.summands)
        K = covariance_matrix(self.summands, X)
        factors = [factorise(K, rows) for rows in sites]
        self.chains = tuple(
            _Chain(factor, mean_weights(K, rows, factor))
            for rows, factor in zip(sites, factors, strict=True)
        )

    def solve(self, columns: tf.Tensor) -> tf.Tensor:
        """Return C⁻¹ columns, for columns [n, p]."""
        return tf.cast(self.chains[0].factor.solve(_as_float64(columns)), columns.dtype)

    def whiten(self, columns: tf.Tensor) -> tf.Tensor:
        """Return L⁻¹ columns, for columns [n, p] and Gaussian noise with C = L L'."""
        return tf.cast(self.chains[0].factor.whiten(_as_float64(columns)), columns.dtype)

    def require_defined_at(self, times: tf.Tensor) -> None:
        self.decomposition.require_defined_at(times)

    def marginals(self, rows: Queries, components: Sequence[int]) -> tuple[tf.Tensor, tf.Tensor]:
        return self._marginals(rows, components, tf.zeros([self.X.shape[0], 0], tf.float64))[:2]

    def marginals_and_products(
        self, rows: Queries, solved: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """Return the `marginals` of all components, and k(rows, X) @ solved for solved [n, p]."""
        mean, covariance, products = self._marginals(
            rows, range(self.components), _as_float64(solved)
        )
        return mean, covariance, tf.cast(products, solved.dtype)

    def _marginals(
        self, rows: Queries, components: Sequence[int], solved: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """Return `marginals`, and k(rows, X) @ solved. A large map goes through `dense_maps`."""
        wanted = [summand for summand in self.summands if summand.component in components]
        weights = tf.concat([chain.weights for chain in self.chains], 1)

        def of_tile(queries: tf.Tensor) -> list[tf.Tensor]:
            cross = cross_covariance(wanted, queries, self.X)
            columns = tf.transpose(cross)
            explained = tf.stack([x.factor.quadratic_forms(columns) for x in self.chains], 1)
            variance = variances(wanted, queries)[:, None] - explained
            return [cross @ weights, variance, cross @ solved]

        def directly(queries: tf.Tensor) -> list[tf.Tensor]:
            length = max(1, _ENTRIES_IN_A_TILE // self.X.shape[0])
            return in_tiles(
                of_tile, queries, COMPILED_ROWS if 2 * length > COMPILED_ROWS else length
            )

        def of_patch(positions: np.ndarray) -> list[tf.Tensor]:
            queries = tf.gather(rows.exact, positions)
            T, cross, errors = dense_maps.skeleton(wanted, self.X, queries)
            prior = variances(wanted, queries)
            inexact = tf.where(~(errors <= self._tolerance(prior)))
            if 2 * len(inexact) > len(queries):
                return directly(queries)
            explained = [
                tf.reduce_sum(cross * (cross @ x.factor.inner_products(T)), 1) for x in self.chains
            ]
            means, products = (cross @ tf.matmul(T, x, transpose_a=True) for x in (weights, solved))
            results = [means, prior[:, None] - tf.stack(explained, 1), products]
            pairs = zip(results, directly(tf.gather_nd(queries, inexact)), strict=True)
            return [tf.tensor_scatter_nd_update(x, inexact, exact) for x, exact in pairs]

        if may_be_differentiated() or not dense_maps.is_worthwhile(len(self.X), len(rows.exact)):
            mean, variance, products = directly(rows.exact)
        else:
            patches = dense_maps.patches(np.asarray(rows.exact), np.asarray(self.X))
            with one_blas_thread():
                parts = zip(*in_threads(of_patch, patches), strict=True)
            places = np.argsort(np.concatenate(patches))
            mean, variance, products = (tf.gather(tf.concat(x, 0), places) for x in parts)
        mean, variance = _in_default_float((mean, variance))
        nugget = self.decomposition.nugget_covariance(rows.X, components)
        return mean, variance[..., None, None] + nugget[:, None], products

    def _tolerance(self, prior_variances: tf.Tensor) -> tf.Tensor:
        """Return the error in each query's covariances that would not show in its answers."""
        spreads = tf.sqrt(prior_variances)
        largest = tf.reduce_max([tf.norm(chain.weights) for chain in self.chains])
        return _SHORTCUT_ERROR * spreads / tf.maximum(largest, 100 / spreads)

    def joint_moments(self, X: tf.Tensor) -> list[tuple[tf.Tensor, tf.Tensor]]:
        """Return each chain's mean [N] and covariance [N, N] in float64, without White terms."""
        prior = covariance_matrix(self.summands, X)
        cross = cross_covariance(self.summands, X, self.X)
        return [
            ((cross @ weights)[:, 0], prior - factor.inner_products(tf.transpose(cross)))
            for factor, weights in self.chains
        ]

    def _joint(self, rows: Queries) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the means [chains, N] and covariances [chains, N, N], with any White terms."""
        means, covariances = map(tf.stack, zip(*self.joint_moments(rows.exact), strict=True))
        nugget = in_float64(self.decomposition.nugget_covariance(rows.X)[:, 0, 0])
        return means, covariances + tf.linalg.diag(nugget)

    def covariance(self, rows: Queries) -> tf.Tensor:
        return _in_default_float(self._joint(rows)[1][:, :, None, :, None])

    def sample(self, rows: Queries, count: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        means, covariances = self._joint(rows)
        # The covariance is a difference, so its rounding error is on the scale of the prior's.
        roots = semidefinite_cholesky(
            covariances, tf.reduce_max(variances(self.summands, rows.exact))
        )
        shape = [len(self.chains), tf.shape(rows.X)[0], count]
        draws = means[..., None] + roots @ tf.random.stateless_normal(shape, seed, dtype=tf.float64)
        return _in_default_float(tf.transpose(draws))

    def for_export(self) -> "DensePosterior":
        held = copy.copy(self)
        held.X, held.chains = as_variables((self.X, self.chains))
        return held

    @property
    def origin(self) -> Origin:
        """Later rows may lie at any time."""
        return Origin(-np.inf, (self,))

    def extend(self, solver: Any, sites: ChainSites) -> "DensePosterior":
        X, joined = map_tensors(
            lambda old, new: tf.concat([old, new], 0),
            (self.X, self.sites),
            (solver.X, solver.scaled(sites)),
        )
        return DensePosterior(self.decomposition, X, joined)


def _as_float64(columns: Any) -> tf.Tensor:
    return tf.cast(tf.convert_to_tensor(columns), tf.float64)


def dense_posterior(summands: Sequence[Summand], X: tf.Tensor, rows: NoisyValues) -> DensePosterior:
    """Return the posterior for rows X [n, D] that belong to no model. Each of `rows` is [n]."""
    X, summands = _as_float64(X), tuple(summands)
    components = 1 + max((summand.component for summand in summands), default=0)
    decomposition = Decomposition((), (), components, 1, False, -np.inf, summands)
    sites = scaled_sites(rows, variances(in_float64(summands), X))
    return DensePosterior(decomposition, X, (sites,))
