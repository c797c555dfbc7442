"""A posterior that includes the uncertainty of the mean's coefficients (universal kriging).

Let φ(x) be the design at a query, Φ the design at the fitted rows, and w the kriging weights. An
error d in the coefficients then moves the prediction by (φ(x) - w'Φ) d. With d = root × z for
standard normal z, the query's *loadings* on z are (φ(x) - w'Φ) root.

The dense solver's weights are exact. Otherwise they are those of the nearest rows, which under a
Markov solver is an approximation.
"""

import abc
import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.trees import as_variables, map_tensors
from tfp_stgp.inference.data.rows import Queries
from tfp_stgp.inference.neighbours.pooling import Pools
from tfp_stgp.inference.neighbours.shared_kriging import SparseColumns
from tfp_stgp.inference.solvers.dense import DensePosterior
from tfp_stgp.inference.solvers.dense_kernel import COMPILED_ROWS
from tfp_stgp.inference.solvers.solver import Conditioned
from tfp_stgp.inference.solvers.tiles import in_eager_blocks
from tfp_stgp.inference.solvers.vecchia_posterior import VecchiaPosterior

from ..fit.effects.estimation import at_fitted_rows, design_matrix, kriged_design
from ..fit.effects.regression import Effect, spans

# The most queries × coefficients in a block. Smaller blocks stay in cache, but the dense solver's
# patches need many queries.
_NEIGHBOURED_ENTRIES, _DENSE_ENTRIES = 2**21, 2**23
_ROWS_OF_A_POOL = 4

# A function of the loadings [B, p] of a block of queries, and of the variance [B] that the effects'
# levels leave unexplained. It lets each block's loadings be dropped once they are used.
Reduction = Callable[[tf.Tensor, tf.Tensor], tf.Tensor]


class Kriging(NamedTuple):
    """The base posterior's marginals at N queries, and a `Reduction` of their loadings."""

    mean: tf.Tensor
    covariance: tf.Tensor
    reduced: tf.Tensor


def added_variance(loadings: tf.Tensor, unexplained: tf.Tensor) -> tf.Tensor:
    """Return the variance [B] that the uncertain coefficients add at each query."""
    return tf.reduce_sum(loadings**2, 1) + unexplained


class WithUncertainMean(Conditioned):
    """The posterior `base`, which takes the mean as known, plus the coefficients' uncertainty.

    :param root: [p, p], a root of the posterior covariance of all the effects' coefficients.
    """

    def __init__(self, base: Conditioned, effects: Sequence[Effect], root: np.ndarray) -> None:
        self.base, self.effects, self.root = base, effects, root
        self.components, self.width = base.components, len(root)

    @abc.abstractmethod
    def krige(self, rows: Queries, reduce: Reduction) -> Kriging:
        """Return the base's marginals at the rows, and the reduction of their loadings."""

    def _reduced(self, rows: Queries, reduce: Reduction) -> tf.Tensor:
        return self.krige(rows, reduce).reduced

    def require_defined_at(self, times: tf.Tensor) -> None:
        self.base.require_defined_at(times)

    def _design(self, X: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Return φ(x) [B, p], and the variance [B] that the fitted levels leave unexplained."""
        parts, unexplained = [], tf.zeros_like(X[:, 0])
        for effect in self.effects:
            basis = effect.basis(X)
            if effect.levels is not None:
                on_levels, left = effect.levels.explain(X)
                unexplained += left * tf.linalg.matvec(basis**2, effect.variances)
                size = effect.level_count * len(effect.variances)
                basis = tf.reshape(on_levels[..., None] * basis[:, None], [-1, size])
            parts.append(basis)
        return tf.concat(parts, 1), unexplained

    def _reduce_loadings(self, X: tf.Tensor, kriged: tf.Tensor, reduce: Reduction) -> tf.Tensor:
        """Return the reduction at the queries X [N, D], given their kriged design w'Φ [N, p]."""
        root = tf.constant(self.root)

        def of_block(part: slice) -> tf.Tensor:
            design, unexplained = self._design(X[part])
            loadings = design - tf.cast(kriged[part], tf.float64)
            return reduce(tf.cast(tf.cast(loadings, root.dtype) @ root, tf.float64), unexplained)

        # Larger blocks would fall out of the cache, and smaller ones spend their time in Python.
        length = COMPILED_ROWS * max(1, 64 // self.width)
        return in_eager_blocks(of_block, X, length, side_by_side=True)

    def marginals(self, rows: Queries, components: Sequence[int]) -> tuple[tf.Tensor, tf.Tensor]:
        if len(components) < self.components:
            return self.base.marginals(rows, components)
        mean, covariance, added = self.krige(rows, added_variance)
        return mean, covariance + tf.cast(added, mean.dtype)[:, None, None, None]

    def covariance(self, rows: Queries) -> tf.Tensor:
        X = rows.exact
        loadings = self._reduced(rows, lambda loadings, _: loadings)
        added = tf.matmul(loadings, loadings, transpose_b=True)
        for effect in self.effects:
            if effect.levels is not None:
                own = effect.basis(X)
                shared = tf.matmul(own * effect.variances, own, transpose_b=True)
                added += effect.levels.unexplained_covariance(X) * shared
        return self.base.covariance(rows) + tf.cast(added, rows.X.dtype)[None, :, None, :, None]

    def sample(self, rows: Queries, count: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        X, number = rows.exact, int(count)
        seeds = tf.unstack(tf.random.experimental.stateless_split(seed, 2 + len(self.effects)))
        white = tf.random.stateless_normal([len(self.root), number], seeds[0], dtype=tf.float64)
        added = self._reduced(rows, lambda loadings, _: loadings @ white)
        for effect, key in zip(self.effects, seeds[2:], strict=True):
            if effect.levels is not None:
                sizes = effect.basis(X) * np.sqrt(effect.variances)
                added += effect.levels.unexplained_draws(X, sizes, number, key)
        draws = self.base.sample(rows, count, seeds[1])
        return draws + tf.cast(tf.transpose(added), draws.dtype)[..., None]


class ThroughAllRows(WithUncertainMean):
    """Universal kriging with the dense solver's exact weights."""

    base: DensePosterior

    def __init__(self, base: DensePosterior, effects: Sequence[Effect], root: np.ndarray) -> None:
        super().__init__(base, effects, root.astype(np.float64))
        self.solved = base.solve(tf.constant(design_matrix(effects, base.X.numpy())))

    def for_export(self) -> Conditioned:
        held = copy.copy(self)
        held.base, held.solved = self.base.for_export(), as_variables(self.solved)
        return held

    def krige(self, rows: Queries, reduce: Reduction) -> Kriging:
        def of_block(part: slice) -> Kriging:
            X = rows.exact[part]
            mean, covariance, kriged = self.base.marginals_and_products(Queries.of(X), self.solved)
            return Kriging(mean, covariance, self._reduce_loadings(X, kriged, reduce))

        return in_eager_blocks(of_block, rows.exact, max(1, _DENSE_ENTRIES // self.width))


class ThroughNeighbours(WithUncertainMean):
    """Universal kriging with weights from each query's nearest rows.

    :param local: a posterior through neighbours, of the same rows as `base`. It may be `base`.
    :param pools: the pools whose centres are the rows of `local`, if the rows are pooled.
    """

    def __init__(
        self,
        base: Conditioned,
        local: VecchiaPosterior,
        effects: Sequence[Effect],
        root: np.ndarray,
        pools: Pools | None = None,
    ) -> None:
        super().__init__(base, effects, root)
        X, self.local, self.pooled = local.X.numpy(), local, None
        if pools is not None:  # A centre has no station or group, so some of its rows stand for it.
            X = pools.rows
            self.pooled = tf.constant(X), tf.constant(pools.representatives(_ROWS_OF_A_POOL))
        indices = (x.levels and x.levels.index(X) for x in effects)
        self.levels = tuple(None if x is None else tf.constant(x, tf.int32) for x in indices)

    def for_export(self) -> Conditioned:
        held = copy.copy(self)
        held.local, held.levels = self.local.for_export(), as_variables(self.levels)
        held.pooled = self.pooled and as_variables(self.pooled)
        held.base = held.local if self.base is self.local else self.base.for_export()
        return held

    def at_rows(self, index: tf.Tensor) -> SparseColumns:
        """Return the design Φ at the rows of `local` that have that index."""
        if self.pooled is None:
            return self._at_fitted_rows(self.local.X, index)
        X, representatives = self.pooled
        rows = tf.cast(tf.gather(representatives, index), tf.int32)
        each = [self._at_fitted_rows(X, x) for x in tf.unstack(rows, _ROWS_OF_A_POOL, -1)]
        values, columns = (tf.concat(x, -1) for x in zip(*each, strict=True))
        return SparseColumns(values / _ROWS_OF_A_POOL, columns)

    def _at_fitted_rows(self, every_row: tf.Tensor, index: tf.Tensor) -> SparseColumns:
        """Return the design at `every_row[index]`, as each row's nonzero values and columns."""
        X, values, columns = tf.gather(every_row, index), [], []
        for effect, levels, span in zip(
            self.effects, self.levels, spans(self.effects), strict=True
        ):
            is_between = effect.levels is not None and levels is None
            values.append(
                kriged_design(effect, X) if is_between else at_fitted_rows(effect.basis, X)
            )
            size = (
                effect.level_count * len(effect.variances) if is_between else len(effect.variances)
            )
            level = tf.zeros_like(index) if levels is None else tf.gather(levels, index)
            columns.append(int(span.start) + level[..., None] * size + tf.range(size))
        return SparseColumns(tf.concat(values, -1), tf.concat(columns, -1))

    def _krige_locally(self, rows: Queries, reduce: Reduction, weighed: Any = None) -> Kriging:
        def of_block(part: slice) -> Kriging:
            queries = Queries.of(rows.exact[part])
            if weighed is None:
                mean, covariance, kriged = self.local.marginals_and_products(queries, self)
            else:
                own = map_tensors(lambda x: x[part], weighed)
                mean, covariance = self.local.marginals_from(queries, own)
                kriged = own.products(self)
            return Kriging(mean, covariance, self._reduce_loadings(queries.exact, kriged, reduce))

        return in_eager_blocks(of_block, rows.exact, max(1, _NEIGHBOURED_ENTRIES // self.width))

    def _reduced(self, rows: Queries, reduce: Reduction) -> tf.Tensor:
        return self._krige_locally(rows, reduce).reduced

    def krige(self, rows: Queries, reduce: Reduction, weighed: Any = None) -> Kriging:
        """Return the base's marginals at the rows, and the reduction of their loadings.

        :param weighed: each row's own neighbours and weights, in place of those that near queries
            share.
        """
        local = self._krige_locally(rows, reduce, weighed)
        if self.base is self.local:
            return local
        return Kriging(*self.base.marginals(rows, range(self.components)), local.reduced)
