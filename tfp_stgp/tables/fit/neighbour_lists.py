"""Choosing the neighbours on which each row is conditioned, under a sum of terms.

Each term lists the nearest earlier rows in its own metric, and the lists are merged in turn.
"""

import dataclasses
import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from tfp_stgp.inference.neighbours.rankings import Ranking, take_turns
from tfp_stgp.inference.neighbours.search import Search

from .settings import Sample
from .term_sum import TermSum
from .terms import SameSeries, Term

_MOST_CACHED_LISTS = 24


class _CachedList(NamedTuple):
    key: Hashable  # the inputs that the term reads, and how many rows are sampled
    log_search_lengthscales: np.ndarray
    members: np.ndarray  # [R, k + 1]: each sampled row's nearest earlier rows, and then itself


class NeighbourLists:
    """A cache of each term's neighbours among the rows X [N, D].

    A term keeps its list until its lengthscales have moved by more than `Sample.stale_ratio`. That
    saves most searches, and keeps chance differences between lists out of the comparison of two
    plans.

    :param balanced_in: values [N] whose distribution the sampled rows must share, if any.
    """

    def __init__(self, X: np.ndarray, step: float, balanced_in: np.ndarray | None = None) -> None:
        self._balanced_in = balanced_in
        # Times are jittered to break ties, such as between a day before and a day after. Otherwise
        # rounding would break them, and differently in each unit of time.
        jittered = X.copy()
        jittered[:, 0] += 1e-4 * step * np.random.default_rng(1).random(len(X))
        self._X, self._kept = tf.constant(jittered), list[_CachedList]()

    def _list_for(self, term: Term, sample: Sample, count: int) -> _CachedList:
        """Return a term's list of at least `count` neighbours, from the cache or a new search."""
        key, reaches = (
            (term.inputs, min(sample.conditionals, len(self._X))),
            term.log_search_lengthscales(),
        )
        for index, kept in enumerate(self._kept):  # The one that was last used comes first.
            fits = kept.key == key and kept.members.shape[1] > count
            if fits and np.ptp(kept.log_search_lengthscales - reaches) < math.log(
                sample.stale_ratio
            ):
                found = self._kept.pop(index)
                break
        else:
            search = Search((Ranking((term.metric(),)),), self._X, count, seed=0)
            targets = search.sample(sample.conditionals, self._balanced_in)
            found = _CachedList(key, reaches, search.earlier(targets))
        self._kept = [found, *self._kept[: _MOST_CACHED_LISTS - 1]]
        return found

    def members(self, covariance: TermSum, sample: Sample) -> np.ndarray:
        """Return [R, n]: each sampled row's neighbours, with -1 for none, and then itself."""
        count = max(min(sample.neighbours, len(self._X) - 1), 1)
        # Terms over time alone all list the same rows. So unless more than two terms read other
        # inputs, each list must be long enough to fill the result.
        others = sum(len(term.factors) > 1 for term in covariance.terms)
        each = count if others <= 2 else math.ceil(2 * count / 3)
        terms = list(covariance.terms)
        if covariance.targets is not None:  # Each term also gets a list from the row's own target.
            own = SameSeries.of(covariance.targets.column)
            terms += [dataclasses.replace(x, factors=(*x.factors, own)) for x in terms]
        found = [self._list_for(term, sample, each).members for term in terms]
        lists = {id(members): tf.constant(members[:, :each]) for members in found}
        return np.column_stack([take_turns(list(lists.values()), count), found[0][:, -1]])
