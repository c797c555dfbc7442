"""A posterior that also counts what is not known of the mean's coefficients (universal kriging).

If a prediction weighs the rows by w, an error d in the coefficients moves it by (φ(x) - w'Φ) d.
The weights are always those of the nearest rows, so under a Markov solver they are approximate.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from .._trees import as_variables, map_tensors
from ..data.rows import Queries
from ..solvers.neighboured import NeighbouredPosterior, Weighed
from ..solvers.solver import Conditioned
from .estimation import at_fitted_rows
from .regression import Effect

_QUERIES_AT_ONCE = 1024


class WithUncertainMean(Conditioned):
    def __init__(
        self,
        base: Conditioned,
        local: NeighbouredPosterior,
        effects: Sequence[Effect],
        root: np.ndarray,
        levels: tuple[Any, ...] | None = None,
    ) -> None:
        """`local` has the same rows as `base`, and may be it. `levels` are those rows'."""
        self.base, self.local, self.effects, self.root = base, local, effects, root
        self.components = base.components
        if levels is None:
            X = local.X.numpy()
            levels = tuple(x.levels and tf.constant(x.levels.index(X), tf.int32) for x in effects)
        self.levels = levels

    def require_defined_at(self, times: tf.Tensor) -> None:
        self.base.require_defined_at(times)

    def for_export(self) -> Conditioned:
        local = self.local.for_export()
        base = local if self.base is self.local else self.base.for_export()
        return WithUncertainMean(base, local, self.effects, self.root, as_variables(self.levels))

    def _moves_of_block(self, X: tf.Tensor, index: tf.Tensor, weights: tf.Tensor) -> Any:
        count, index = tf.shape(X)[0], tf.maximum(index, 0)
        neighbours, weights = tf.gather(self.local.X, index), tf.cast(weights, tf.float64)
        parts, unexplained = [], tf.zeros_like(X[:, 0])
        for effect, levels in zip(self.effects, self.levels, strict=True):
            own = effect.basis(X)
            theirs = weights[..., None] * at_fitted_rows(effect.basis, neighbours)
            if effect.levels is None:
                parts.append(own - tf.reduce_sum(theirs, 1))
                continue
            on_levels, left = effect.levels.explain(X)
            unexplained += left * tf.linalg.matvec(own**2, effect.variances)
            size = effect.level_count
            cells = tf.range(count)[:, None] * size + tf.gather(levels, index)
            shape = [count, size * len(effect.variances)]
            summed = tf.reshape(tf.math.unsorted_segment_sum(theirs, cells, count * size), shape)
            parts.append(tf.reshape(on_levels[..., None] * own[:, None], shape) - summed)
        return tf.cast(tf.concat(parts, 1), self.root.dtype), unexplained

    def _in_blocks(self, function: Any, X: tf.Tensor, weighed: Weighed) -> Any:
        """`function(moves [B, p], unexplained variance [B])`, where moves times standard normal
        draws are the errors that the coefficients make."""
        root = tf.constant(self.root)

        def of_block(part: slice) -> Any:
            moves, left = self._moves_of_block(X[part], weighed.index[part], weighed.weights[part])
            return function(tf.cast(moves @ root, tf.float64), left)

        if not tf.executing_eagerly():
            return of_block(slice(None))
        starts = range(0, max(len(X), 1), _QUERIES_AT_ONCE)
        blocks = [of_block(slice(start, start + _QUERIES_AT_ONCE)) for start in starts]
        return map_tensors(lambda *parts: tf.concat(parts, 0), *blocks)

    def parts(self, rows: Queries) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor, Weighed]:
        """The base's marginals, the variance [N] that the mean adds, and the weights used."""
        weighed, every = self.local.weighed(rows), range(self.components)
        if self.base is self.local:
            mean, covariance = self.local.marginals_from(rows, weighed)
        else:
            mean, covariance = self.base.marginals(rows, every)
        added = self._in_blocks(
            lambda moves, left: tf.reduce_sum(moves**2, 1) + left, rows.exact, weighed
        )
        return mean, covariance, tf.cast(added, mean.dtype), weighed

    def marginals(self, rows: Queries, components: Sequence[int]) -> tuple[tf.Tensor, tf.Tensor]:
        if len(components) < self.components:
            return self.base.marginals(rows, components)
        mean, covariance, added, _ = self.parts(rows)
        return mean, covariance + added[:, None, None, None]

    def covariance(self, rows: Queries) -> tf.Tensor:
        X = rows.exact
        moves = self._in_blocks(lambda moves, _: moves, X, self.local.weighed(rows))
        added = tf.matmul(moves, moves, transpose_b=True)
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
        added = self._in_blocks(lambda moves, _: moves @ white, X, self.local.weighed(rows))
        for effect, key in zip(self.effects, seeds[2:], strict=True):
            if effect.levels is not None:
                sizes = effect.basis(X) * np.sqrt(effect.variances)
                added += effect.levels.unexplained_draws(X, sizes, number, key)
        draws = self.base.sample(rows, count, seeds[1])
        return draws + tf.cast(tf.transpose(added), draws.dtype)[..., None]
