"""Finding neighbours among rows that are known in advance, with SciPy's k-d trees."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import scipy.spatial
import tensorflow as tf

from tfp_stgp.foundations.conversion import aligned_tensor
from tfp_stgp.foundations.runtime import available_cores

from .greedy import CANDIDATES
from .rankings import Ranking, all_metrics, choose

_TARGETS_AT_ONCE = 2**15
_MOST_KEPT_ROWS = 2**18  # whose coordinates are worked out once, and not for each tree

Narrow = Callable[[np.ndarray, np.ndarray, int], np.ndarray]


def _tree(points: np.ndarray) -> scipy.spatial.KDTree:
    if not np.isfinite(points).all():
        raise ValueError(
            "The rows cannot be measured in the kernel's lengthscales, because one is zero or not "
            "finite. Set it again, or rescale X."
        )
    return scipy.spatial.KDTree(points, 24, balanced_tree=False, compact_nodes=False)


def _nearest(
    tree: scipy.spatial.KDTree, points: np.ndarray, count: int, before: np.ndarray | None
) -> np.ndarray:
    """Return the positions [B, count] of the tree's points nearest to points [B, d], or -1.

    :param before: if given, each target may only have neighbours at positions below its entry [B].
    """
    result, lacking = np.full([len(points), count], -1, np.int32), np.arange(len(points))
    limits = np.full(len(points), tree.n) if before is None else before
    asked = count if before is None else int(1.15 * count * tree.n / np.mean(limits)) + 4
    while len(lacking):
        asked = min(asked, tree.n)
        _, rows = tree.query(points[lacking], asked, workers=available_cores())
        rows = rows.reshape(len(lacking), asked)
        allowed = rows < limits[lacking, None]
        slots = np.cumsum(allowed, 1) - 1
        target, column = np.nonzero(allowed & (slots < count))
        result[lacking[target], slots[target, column]] = rows[target, column]
        lacking = lacking[slots[:, -1] + 1 < np.minimum(count, limits[lacking])]
        asked *= 2
    return result


class Search:
    """A search for the neighbours of the rows X [N, D] among themselves.

    :param count: how many neighbours each row gets, if there are that many.
    :param seed: seeds the random order of the rows.
    :param narrow: maps target rows [R], their candidates [R, C] and `count` to the neighbours that
        are kept. Without it, the nearest are kept.
    """

    def __init__(
        self,
        rankings: Sequence[Ranking],
        X: tf.Tensor,
        count: int,
        seed: int,
        narrow: Narrow | None = None,
    ) -> None:
        self.rankings, self.X, self.count = rankings, X, min(count, max(len(X) - 1, 1))
        self._seed, self._narrow = seed, narrow
        self._answers: dict[object, tf.Tensor] = {}

    def order(self) -> np.ndarray:
        """Return the rows [N] in their random order. A row is conditioned only on earlier ones."""
        return np.random.default_rng(self._seed).permutation(len(self.X)).astype(np.int32)

    def sample(self, size: int, balanced_in: np.ndarray | None = None) -> np.ndarray:
        """Return a sorted sample of the rows.

        A fifth of it is the very earliest rows, since only they have neighbours that are far away.

        :param balanced_in: values [N]. If they are given, the rest is a systematic sample, so that
            the values are distributed in the sample as they are in all the rows.
        """
        order = self.order()
        if size >= len(order):
            return np.sort(order)
        early = size // 5
        if balanced_in is None:
            random = np.random.default_rng(self._seed)
            later = random.choice(order[early:], size - early, replace=False)
        else:
            ranks = np.argsort(balanced_in[order], kind="stable")
            # Going up the values, a row is taken whenever the sample has fallen one row behind.
            owed = np.floor(np.cumsum(size / len(order) - (ranks < early)) + 0.5)
            taken = np.maximum.accumulate(owed.clip(0, size - early))
            later = order[ranks[np.diff(taken, prepend=0) > 0]]
        return np.sort(np.append(order[:early], later))

    def _coordinates_of(self, X: tf.Tensor) -> list[np.ndarray]:
        return [np.asarray(metric.coordinates(X)) for metric in all_metrics(self.rankings)]

    @functools.cached_property
    def _all_coordinates(self) -> list[np.ndarray]:
        return self._coordinates_of(self.X)

    def _coordinates(self, rows: np.ndarray) -> list[np.ndarray]:
        """Return the coordinates [R, d] of some rows under each metric."""
        if len(self.X) > _MOST_KEPT_ROWS:
            return self._coordinates_of(tf.gather(self.X, rows))
        return [coordinates[rows] for coordinates in self._all_coordinates]

    def _among(
        self, pool: np.ndarray, targets: np.ndarray, count: int, before: np.ndarray | None
    ) -> np.ndarray:
        """Return the neighbours [R, count] of the target rows [R], from among a pool of rows.

        :param before: if given, each target may only use this many rows [R] from the pool's start.
        """
        trees = list(map(_tree, self._coordinates(pool)))
        rows_of_pool, result = np.append(pool, np.int32(-1)), []
        for start in range(0, len(targets), _TARGETS_AT_ONCE):
            part = slice(start, start + _TARGETS_AT_ONCE)
            points, limits = (
                self._coordinates(targets[part]),
                None if before is None else before[part],
            )

            def nearest(
                metric: int, k: int, points: list = points, limits: object = limits
            ) -> tf.Tensor:
                return tf.constant(rows_of_pool[_nearest(trees[metric], points[metric], k, limits)])  # type: ignore[arg-type]

            at = tf.gather(self.X, targets[part])
            result.append(choose(self.rankings, nearest, at, self.X, count).numpy())
        return np.concatenate(result)

    def earlier(self, rows: np.ndarray) -> np.ndarray:
        """Return [R, count + 1]: each row's nearest earlier rows or -1, and then the row itself."""
        order, count = self.order(), self.count
        ranks = np.empty_like(order)
        ranks[order] = np.arange(len(order), dtype=np.int32)
        ranks = ranks[rows]
        result = np.full([len(rows), count + 1], -1, np.int32)
        result[:, -1] = rows
        first = np.flatnonzero(ranks <= count)
        leading = np.resize(order, count)
        result[first, :-1] = np.where(np.arange(count) < ranks[first, None], leading, -1)
        # Each tree holds the rows up to some rank, and serves the later half of them.
        end = len(order)
        while end > count + 1:
            start = max(end // 2, count + 1)
            if len(served := np.flatnonzero((start <= ranks) & (ranks < end))):
                wanted = CANDIDATES * count if self._narrow else count
                nearest = self._among(order[:end], rows[served], wanted, ranks[served])
                if self._narrow:
                    nearest = self._narrow(rows[served], nearest, count)
                result[served, :-1] = nearest
            end = start
        return result

    def around(self, rows: np.ndarray) -> np.ndarray:
        """Return [R, count + 1]: each row's nearest other rows, earlier or not, and then itself."""
        everything = np.arange(len(self.X), dtype=np.int32)
        if self.count + 1 >= len(everything):
            return itself_last(np.tile(everything, [len(rows), 1]), rows, self.count)
        return itself_last(self._among(everything, rows, self.count + 1, None), rows, self.count)

    def kept(self, kind: str, start: int, stop: int) -> tf.Tensor:
        """Return the cached result of `earlier` or `around`, by name, for a range of rows."""
        if (kind, start, stop) not in self._answers:
            with tf.init_scope():
                index = getattr(self, kind)(np.arange(start, stop, dtype=np.int32))
                self._answers[kind, start, stop] = aligned_tensor(index, np.int32)
        return self._answers[kind, start, stop]


def itself_last(nearest: np.ndarray, rows: np.ndarray, count: int) -> np.ndarray:
    """Return [R, count + 1]: each row's first `count` neighbours, and then the row itself.

    :param nearest: [R, k], lists of neighbours that may hold the row itself anywhere.
    """
    others = np.where(nearest == rows[:, None], -1, nearest)
    present_first = np.argsort(others < 0, axis=1, kind="stable")[:, :count]
    return np.column_stack([np.take_along_axis(others, present_first, 1), rows]).astype(np.int32)
