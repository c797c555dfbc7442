"""Weighing the kernels for each series, and learning what the series share."""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import special
from tqdm import tqdm

from .average import Average
from .conditioning import evidence_terms
from .panel import Panel
from .prior import first_weights, learn_weights, thin
from .structural import StructuralKernels

_SERIES_AT_ONCE = 4096


class Weighing(NamedTuple):
    """The sizes that shape an average."""

    kernels: int = 256
    members: int = 32  # that stand for each series' posterior over kernels
    prior_strength: float = 50.0  # Equal prior weights count for as much as this many series.
    prior_series: int = 5000  # The prior is learned from no more than this many,
    effect_series: int = 200  # and the shared coefficients from this many.


def _spread_over(series: np.ndarray, most: int) -> np.ndarray:
    return series[:: max(-(-len(series) // most), 1)]


def _log_evidence(average: Average, series: np.ndarray, bar: tqdm) -> np.ndarray:
    """Return log p(values | member), [series, 2 K]. A constant series favours no kernel."""
    panel, count = average.panel, average.kernel_count
    result, kernels = np.zeros([len(series), 2, count]), average.kernels.take(np.arange(count))
    varies = ~panel.is_constant[series]
    bar.update(np.count_nonzero(~varies))
    for alike in panel.batches(series[varies]):
        terms = evidence_terms(kernels, average.batch(alike))
        squares, log_root = (np.asarray(x).T.reshape(-1, 2, count) for x in terms)
        half = (panel.counts[alike, None, None] - 1) / 2
        squares = np.maximum(squares, 2 * half * average.least_variances[alike, :, None])
        found = special.gammaln(half) - log_root - half * np.log(np.pi * squares)
        for row, one in zip(found, alike, strict=True):
            # The Jacobian of the logarithm. The level's flat prior takes up one average row's.
            logs = np.log(np.abs(panel.values[panel.starts[one] : panel.starts[one + 1]]) + 1e-300)
            row[1] -= logs.sum() - logs.mean()
        result[np.searchsorted(series, alike)] = np.where(np.isfinite(found), found, -np.inf)
        bar.update(len(alike))
    on_values, on_logs = average.scales
    result[~(on_logs & (panel.ranges[0][series] > 0) & (varies | (not on_values))), 1] = -np.inf
    if not on_values:
        result[:, 0] = -np.inf
    if not np.isfinite(result).any((1, 2)).all():
        raise FloatingPointError("No kernel fits one of the series. Check it for absurd values.")
    return result.reshape(len(series), 2 * count)


def weigh(
    average: Average, series: np.ndarray, sizes: Weighing, learn: bool, progress: bool = False
) -> Average:
    """Return the average with the members of some series, which are sorted, chosen afresh.

    :param learn: whether the prior's weights are learned again too.
    """
    panel, prior, total = average.panel, average.prior, 0.0
    members, weights = average.members.copy(), average.weights.copy()
    first = _spread_over(series, sizes.prior_series)
    rest = np.setdiff1d(series, first)
    with tqdm(desc="average", total=len(series), unit=" series", disable=not progress) as bar:
        for some in (first, *np.split(rest, range(_SERIES_AT_ONCE, len(rest), _SERIES_AT_ONCE))):
            if not len(some):
                continue
            evidence, varies = _log_evidence(average, some, bar), ~panel.is_constant[some]
            if learn and some is first:
                prior = first_weights(average.kernels, average.scales)
                prior = learn_weights(prior, evidence[varies], sizes.prior_strength)
            joint = evidence + np.log(prior.clip(1e-300))
            total += float(special.logsumexp(joint, 1)[varies].sum())
            members[some], weights[some] = thin(special.softmax(joint, 1), members.shape[1])
    found = {"prior": prior, "members": members, "weights": weights, "log_evidence": total}
    return dataclasses.replace(average, **found)  # type: ignore[arg-type]


def _shared_coefficients(average: Average, series: np.ndarray) -> np.ndarray:
    """Return the generalised least squares estimate [2, P] of the coefficients' common mean."""
    size = average.shared.shape[1]
    shifts, precisions = np.zeros([2, size]), np.zeros([2, size, size])
    for one in series:
        scale, mean, covariance = average.coefficients(one)
        logged, kernel = np.divmod(average.members[one], average.kernel_count)
        prior = (scale * average.kernels.effect_variance[kernel])[:, None, None]
        weights = average.weights[one, :, None, None] / prior
        np.add.at(shifts, logged, weights[:, 0] * (mean - average.shared[logged]))
        # The small multiple of the identity holds a coefficient that no series shows at zero.
        np.add.at(precisions, logged, weights * ((1 + 1e-6) * np.eye(size) - covariance / prior))
    steps = [np.linalg.lstsq(*x, rcond=None)[0] for x in zip(precisions, shifts, strict=True)]
    return np.asarray(average.shared + steps)


def _unweighed(panel: Panel, like: Average) -> Average:
    shape = len(panel.codes), like.members.shape[1]
    return dataclasses.replace(
        like, panel=panel, members=np.zeros(shape, np.int32), weights=np.zeros(shape)
    )


def fit_average(
    panel: Panel,
    kernels: StructuralKernels,
    scales: tuple[bool, bool],
    sizes: Weighing,
    progress: bool = False,
) -> Average:
    """Return the average of the kernels over a panel, with all that its series share learned."""
    count, everything = 2 * len(kernels.noise), np.arange(len(panel.codes))
    shared, none = np.zeros([2, panel.design.shape[1]]), np.zeros([0, min(sizes.members, count)])
    average = Average(panel, kernels, scales, shared, first_weights(kernels, scales), none, none)
    average = _unweighed(panel, average)
    some = _spread_over(everything[~panel.is_constant], sizes.effect_series)
    if shared.size and len(some) > 1:
        shared = _shared_coefficients(weigh(average, some, sizes, learn=True), some)
        average = dataclasses.replace(average, shared=shared)
    return weigh(average, everything, sizes, learn=True, progress=progress)


def on_panel(average: Average, panel: Panel, sizes: Weighing) -> Average:
    """Return the average over other rows, with the same prior and shared coefficients."""
    return weigh(_unweighed(panel, average), np.arange(len(panel.codes)), sizes, learn=False)
