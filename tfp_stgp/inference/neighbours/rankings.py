"""Deciding which rows are near: each summand ranks them, and the rankings take turns to name one.

So a row gets its own station's history from a summand that is long in time, and other stations from
one that is wide in space. In every list of rows, -1 stands for no row.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from .lags import LagForm, Radial
from .lookup_factors import Coregionalised
from .summands import Summand

_CANDIDATES = 3  # for each neighbour that is chosen by correlation


class Metric(NamedTuple):
    """The distance between rows that a product of forms implies."""

    forms: tuple[LagForm, ...]

    def coordinates(self, X: tf.Tensor) -> tf.Tensor:
        """Return coordinates [N, d] of rows X [N, D], in which the distance is Euclidean."""
        return tf.stack([column for form in self.forms for column in form.coordinates(X)], -1)


class Ranking(NamedTuple):
    """One summand's way to order the rows near a target.

    Each metric gives a list of nearest rows. With `ranked_by`, those are only candidates, and are
    merged into one list by their correlation with the target under that summand.
    """

    metrics: tuple[Metric, ...]
    ranked_by: Summand | None = None


def _plain_metrics(X: np.ndarray, columns: Sequence[int]) -> tuple[Metric, ...]:
    """Return metrics for a kernel that has no lengthscales, with the columns standardised.

    If time is among several columns, two more metrics stretch it and shrink it.
    """
    sample = X[:: len(X) // 10_000 + 1]
    spreads = np.array([np.std(sample[:, column]) or 1.0 for column in columns])
    stretch = math.sqrt(len(np.unique(sample[:, 0])))
    stretches = (1, stretch, 1 / stretch) if 0 in columns and len(columns) > 1 else (1,)
    lengths = (spreads * np.where(np.array(columns) == 0, x, 1) for x in stretches)
    return tuple(Metric((Radial(tuple(columns), tf.constant(x)),)) for x in lengths)


def rankings(summands: Sequence[Summand], X: tf.Tensor) -> tuple[Ranking, ...]:
    """Return the rankings of some summands. Their parameters and X [N, D] must have values now."""
    result = []
    for summand in summands:
        read = [factor.lengthscales() for factor in summand.called]
        forms = (*summand.forms, *filter(None, read))
        if all(read) and any(form.coordinates(X[:1]) for form in forms):
            # A target that is seldom measured would otherwise be crowded out by the others.
            own = [x.own_code_first() for x in summand.called if isinstance(x, Coregionalised)]
            result.append(Ranking((Metric(forms), *(Metric((*forms, x)) for x in own))))
        elif summand.called and not summand.forms:
            columns = sorted({column for x in summand.called for column in x.factor.reads()})
            result.append(Ranking(_plain_metrics(np.asarray(X), columns or [0]), summand))
        elif forms:
            result.append(Ranking(_plain_metrics(np.asarray(X), range(X.shape[1])), summand))
    # Under a constant kernel, any rows will do.
    if not result:
        return (Ranking(_plain_metrics(np.asarray(X), range(X.shape[1]))[:1]),)
    return distinct_rankings(result)


def distinct_rankings(rankings: Sequence[Ranking]) -> tuple[Ranking, ...]:
    """Keep only the first of the rankings that measure time alone, since they all agree."""

    def by_time(ranking: Ranking) -> bool:
        forms = [form for metric in ranking.metrics for form in metric.forms]
        return not ranking.ranked_by and all(
            isinstance(form, Radial) and form.columns == (0,) for form in forms
        )

    first = next(filter(by_time, rankings), None)
    return tuple(ranking for ranking in rankings if ranking is first or not by_time(ranking))


def take_turns(lists: Sequence[tf.Tensor], count: int) -> tf.Tensor:
    """Merge lists [B, k], best first, into [B, count] by turns and without repeats."""
    named = tf.reshape(tf.stack(lists, -1), [-1, lists[0].shape[1] * len(lists)])
    if len(lists) == 1 and named.shape[1] >= count:
        return named[:, :count]
    return without_repeats(named, count)


def without_repeats(named: tf.Tensor, count: int) -> tf.Tensor:
    """Return the first `count` distinct rows of each list [B, k], and -1 if they run out."""
    named = tf.pad(named, [(0, 0), (0, max(count - named.shape[1], 0) + 1)], constant_values=-1)
    rows, turns = tf.math.top_k(named, named.shape[1])  # Equal rows come earliest turn first.
    repeated = tf.pad(rows[:, 1:] == rows[:, :-1], [(0, 0), (1, 0)])
    turns = tf.where(repeated | (rows < 0), named.shape[1] - 1, turns)
    return tf.gather(named, -tf.math.top_k(-turns, count).values, batch_dims=1)


def _most_correlated(
    summand: Summand, targets: tf.Tensor, X: tf.Tensor, candidates: tf.Tensor, count: int
) -> tf.Tensor:
    """Return the `count` candidates, of [B, C], that explain the most of each target's variance."""
    rows = tf.gather(X, tf.maximum(candidates, 0))
    variances = tf.reshape(
        summand.variances(tf.reshape(rows, [-1, X.shape[1]])), tf.shape(candidates)
    )
    explained = tf.math.divide_no_nan(tf.square(summand.across(targets, rows)), variances)
    best = tf.math.top_k(tf.where(candidates >= 0, tf.stop_gradient(explained), -1), count)
    return tf.gather(candidates, best.indices, batch_dims=1)


def choose(
    rankings: Sequence[Ranking],
    nearest: Callable[[int, int], tf.Tensor],
    targets: tf.Tensor,
    X: tf.Tensor,
    count: int,
) -> tf.Tensor:
    """Return the neighbours [B, count] of targets [B, D] among the rows X [N, D].

    :param nearest: maps a metric's position in `all_metrics`, and k, to its nearest rows [B, k].
    """
    each, lists, number = min(count, math.ceil(2 * count / len(rankings))), [], 0
    for metrics, ranked_by in rankings:
        numbers, number = range(number, number + len(metrics)), number + len(metrics)
        if ranked_by is None:
            lists += [nearest(x, each) for x in numbers]
            continue
        wanted = _CANDIDATES * each
        candidates = take_turns([nearest(x, wanted // len(metrics)) for x in numbers], wanted)
        lists.append(_most_correlated(ranked_by, targets, X, candidates, each))
    return take_turns(lists, count)


def all_metrics(rankings: Sequence[Ranking]) -> list[Metric]:
    """Return the metrics of all the rankings, in one list."""
    return [metric for ranking in rankings for metric in ranking.metrics]
