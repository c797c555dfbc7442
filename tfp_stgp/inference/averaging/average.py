"""The posterior of separate series under an average of kernels.

A series is level + scale × (a draw from one kernel), or the exponential of that. Under flat priors
on the level and on the log of the scale, its n differences d have the marginal likelihood

    p(d | kernel) ∝ |C|^(-1/2) (d' C⁻¹ d)^(-n/2)

and each prediction is Student's t with n degrees of freedom. Here d holds the differences from the
series' last value, and C is their covariance. The models that are averaged are called *members*. Of
K kernels, member k applies kernel k to the values, and member K + k applies it to their logarithms.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import tensorflow as tf

from . import conditioning
from .conditioning import SeriesBatch
from .mixture import MIN_DEGREES_OF_FREEDOM, StudentMixture
from .panel import Panel
from .structural import StructuralKernels

_QUERIES_AT_ONCE = 128
_RESOLUTION = 1e-9  # the smallest scale that is allowed, as a fraction of a series' magnitude


@dataclasses.dataclass(frozen=True, eq=False)
class Average:
    """The posterior of S series, each of which keeps M weighted members out of the 2 K.

    The design has P columns, and the seasons have H harmonics.
    """

    panel: Panel
    kernels: StructuralKernels
    scales: tuple[bool, bool]  # whether there are members on the values, and on their logarithms
    shared: np.ndarray  # [2, P]: the prior mean of the design's coefficients, on each scale
    # [2, 2 H]: the shared season's coefficients on `waves`, or [2, 0] if there is none.
    season: np.ndarray
    sharing: np.ndarray  # [S]: whether each series takes those two as its prior mean
    prior: np.ndarray  # [2 K]: the members' prior weights
    members: np.ndarray  # [S, M], with the heaviest first
    weights: np.ndarray  # [S, M]
    power: float  # the power to which the marginal likelihoods were raised
    log_evidence: float = 0.0  # summed over the series that are not constant

    @property
    def kernel_count(self) -> int:
        return len(self.kernels.noise)

    def waves(self, times: Any) -> tf.Tensor:
        """Return the cosines and sines [..., 2 H] of the seasons' harmonics."""
        angles = times[..., None] * (self.kernels.frequencies / self.panel.step)
        return tf.concat([tf.cos(angles), tf.sin(angles)], -1)

    def offsets(self, series: Any, times: np.ndarray, design: np.ndarray) -> np.ndarray:
        """Return the shared effects [..., 2] on the values and on their logs. Series -1 is a new
        one.
        """
        offsets = design @ self.shared.T
        if self.season.size:
            offsets += self.waves(times).numpy() @ self.season.T
        return np.asarray(offsets * (self.sharing[series] | (series < 0))[..., None])

    def residuals(self, rows: np.ndarray) -> np.ndarray:
        """Return the values and their logarithms [..., 2] at some rows, less the shared effects."""
        panel, values = self.panel, self.panel.values[rows]
        both = np.stack([values, np.log(np.where(values > 0, values, 1))], -1)
        if self.shared.any() or self.season.size:
            series = np.searchsorted(panel.starts, rows, side="right") - 1
            both -= self.offsets(series, panel.times[rows], panel.design[rows])
        return np.asarray(both)

    @functools.cached_property
    def last_values(self) -> np.ndarray:
        """The `residuals` [S, 2] of each series' last row."""
        return self.residuals(self.panel.starts[:-1])

    @functools.cached_property
    def least_variances(self) -> np.ndarray:
        """A floor [S, 2] for the squared scale, which a constant series would put at zero."""
        sizes = np.abs(self.panel.ranges).max(0)
        sizes = np.where(sizes > 0, sizes, sizes.max() or 1)
        return (_RESOLUTION * np.column_stack([sizes, np.ones_like(sizes)])) ** 2

    @functools.cached_property
    def pooled(self) -> tuple[bool, float, float]:
        """The fallback for a new series: whether to use logs, and the mean and variance of all
        rows.
        """
        logged = bool(self.scales[1] and self.panel.ranges[0].min() > 0)
        values = self.residuals(np.arange(len(self.panel.values)))[:, int(logged)]
        floor = self.least_variances[:, int(logged)].max()
        return logged, float(values.mean()), float(max(values.var(), floor))

    def batch(self, series: np.ndarray) -> SeriesBatch:
        """Return the batch of some series that share their inputs, of which the first is the
        longest.

        Column 2 s has the differences of the values of series s, and the next those of their logs.
        """
        panel, counts = self.panel, self.panel.counts[series] - 1
        back = np.minimum(np.arange(1, 1 + counts[0])[:, None], counts)
        differences = self.residuals(panel.starts[series] + back) - self.last_values[series]
        arrays = panel.inputs(series[0]), differences.reshape(counts[0], -1), np.repeat(counts, 2)
        return SeriesBatch(*map(tf.constant, arrays))

    def squared_scales(self, series: np.ndarray, squares: np.ndarray, lost: int = 0) -> np.ndarray:
        """Return each member's squared scale [R, M]: `squares` = d' C⁻¹ d over the degrees of
        freedom.

        :param lost: the number of rows that were left out of each series.
        """
        floor = self.least_variances[series[:, None], self.members[series] // self.kernel_count]
        return np.asarray(np.maximum(squares / (self.panel.counts[series, None] - 1 - lost), floor))

    def _by_member(
        self, compute: Callable[..., Any], series: np.ndarray, queries: np.ndarray
    ) -> Iterator[tuple[np.ndarray, ...]]:
        """Yield, batch by batch, indices of queries and the results [rows, M] of `compute` for
        them.

        :param compute: `conditioning.marginals` or `conditioning.precisions`.
        :param series: the series of each query.
        """
        order = np.argsort(series, kind="stable")
        wanted, first, counts = np.unique(series[order], return_index=True, return_counts=True)
        for alike in self.panel.batches(wanted):
            index = np.searchsorted(wanted, alike)
            column = np.repeat(np.arange(len(alike)), counts[index])
            shifts = first[index] - np.cumsum(counts[index]) + counts[index]
            rows = order[np.arange(len(column)) + shifts[column]]
            logged, kernel = np.divmod(self.members[alike], self.kernel_count)
            used, kernel = np.unique(kernel, return_inverse=True)
            kernels, batch = self.kernels.take(used), self.batch(alike)
            distinct, query = np.unique(queries[rows], axis=0, return_inverse=True)
            for start in range(0, len(distinct), _QUERIES_AT_ONCE):
                found = compute(kernels, batch, tf.constant(distinct[start:][:_QUERIES_AT_ONCE]))
                here = np.flatnonzero(query // _QUERIES_AT_ONCE == start // _QUERIES_AT_ONCE)
                own = column[here]
                at = kernel.reshape(logged.shape)[own], 2 * own[:, None] + logged[own]
                squares, *others = map(np.asarray, found)
                yield rows[here], squares[at], *(x[*at, query[here, None] - start] for x in others)

    def fallback_prediction(
        self, series: np.ndarray, times: np.ndarray, design: np.ndarray
    ) -> StudentMixture:
        """Return the prediction for series with too few rows, which has the spread of all the rows.

        It is centred on a series' own value, or on the mean of all the rows for the new series -1.
        """
        shape = len(series), self.members.shape[1]
        if not len(series):
            return StudentMixture(*np.zeros([5, *shape]), np.zeros(shape, bool))  # type: ignore[call-arg]
        logged, mean, variance = self.pooled
        location = np.where(series < 0, mean, self.last_values[series, int(logged)])
        location = (location + self.offsets(series, times, design)[:, int(logged)])[:, None]
        parts = 1 / shape[1], location, variance, 0.0, MIN_DEGREES_OF_FREEDOM, logged
        return StudentMixture(*(np.broadcast_to(x, shape) for x in parts))

    def _joined(self, count: int, parts: Iterator[tuple[Any, StudentMixture]]) -> StudentMixture:
        """Assemble a mixture for `count` rows from (rows, mixture) pieces, and check that it is
        finite.
        """
        shape = count, self.members.shape[1]
        whole = StudentMixture(*np.empty([5, *shape]), np.empty(shape, bool))  # type: ignore[call-arg]
        for rows, part in parts:
            for target, source in zip(whole, part, strict=True):
                target[rows] = source
        if not all(np.isfinite(x).all() for x in whole):
            raise FloatingPointError("A prediction overflows. Predict nearer to the data.")
        return whole

    def predict(self, codes: np.ndarray, times: np.ndarray, design: np.ndarray) -> StudentMixture:
        """Return the distribution of a new observation at each of some rows."""
        panel, series = self.panel, self.panel.find(codes)
        is_known = (series >= 0) & (panel.counts[series] > 1)
        known = np.flatnonzero(is_known)
        queries = panel.relative(series[known], times[known], design[known])

        def parts() -> Iterator[tuple[Any, StudentMixture]]:
            yield (
                ~is_known,
                self.fallback_prediction(series[~is_known], times[~is_known], design[~is_known]),
            )
            found = self._by_member(conditioning.marginals, series[known], queries)
            for some, squares, mean, variance in found:
                rows, own = known[some], series[known[some]]
                logged, kernel = np.divmod(self.members[own], self.kernel_count)
                offsets = self.last_values[own] + self.offsets(own, times[rows], design[rows])
                location = mean + np.take_along_axis(offsets, logged, 1)
                scale, freedom = self.squared_scales(own, squares), panel.counts[own, None] - 1
                spreads = scale * variance, scale * self.kernels.noise[kernel]
                yield rows, StudentMixture(self.weights[own], location, *spreads, freedom, logged)

        return self._joined(len(codes), parts())

    def left_out(self, chosen: np.ndarray) -> StudentMixture:
        """Return the leave-one-out distribution of each chosen row, given its series' other rows.

        The members are reweighted to leave the row out too.
        """
        panel, places = self.panel, self.panel.places[chosen]
        series = np.searchsorted(panel.starts, places, side="right") - 1
        is_known = panel.counts[series] > 2
        known = np.flatnonzero(is_known)
        back = (places - panel.starts[series])[known]

        def parts() -> Iterator[tuple[Any, StudentMixture]]:
            unknown, as_new = places[~is_known], np.full(np.sum(~is_known), -1)
            yield (
                ~is_known,
                self.fallback_prediction(as_new, panel.times[unknown], panel.design[unknown]),
            )
            found = self._by_member(conditioning.precisions, series[known], back)
            for some, squares, shift, precision in found:
                rows, own = known[some], series[known[some]]
                logged, kernel = np.divmod(self.members[own], self.kernel_count)
                y = panel.values[places[rows]]
                values = np.where(logged, np.log(np.where(y > 0, y, 1))[:, None], y[:, None])
                scale = self.squared_scales(own, squares - shift**2 / precision, lost=1)
                noise = np.minimum(self.kernels.noise[kernel], 1 / precision)
                spreads = scale * (1 / precision - noise), scale * noise
                freedom, location = panel.counts[own, None] - 2.0, values - shift / precision
                part = StudentMixture(self.weights[own], location, *spreads, freedom, logged > 0)
                weights = tf.math.log(part.weights) - self.power * part.member_log_densities(y)
                yield rows, part._replace(weights=tf.nn.softmax(weights).numpy())

        return self._joined(len(chosen), parts())

    def coefficients(self, series: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a series' squared scale, and its coefficients' mean and covariance, for each
        member.

        Their shapes are [M], [M, P] and [M, P, P].
        """
        logged, kernel = np.divmod(self.members[series], self.kernel_count)
        kernels, batch = self.kernels.take(kernel), self.batch(np.array([series]))
        prior = np.asarray(kernels.effect_variance)[:, None, None]
        found = conditioning.project(kernels, batch, prior * np.asarray(batch.inputs)[:, 1:])
        (squares, mean, projected), at = map(np.asarray, found), (np.arange(len(kernel)), logged)
        scale = self.squared_scales(np.array([series]), squares[at][None])[0]
        covariance = prior * np.eye(mean.shape[2]) - projected.transpose(0, 2, 1) @ projected
        mean = mean[at] + self.sharing[series] * self.shared[logged]
        return scale, mean, scale[:, None, None] * covariance
