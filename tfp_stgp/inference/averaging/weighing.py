"""Fitting an `Average`: weighting the kernels for each series, and learning what the
series share.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy import special
from tqdm import tqdm

from .average import Average
from .conditioning import SeriesBatch, evidence_terms, whiten
from .panel import Panel
from .prior import initial_weights, learn_weights, resample_members
from .structural import StructuralKernels

_SERIES_AT_ONCE = 2048
# This fraction of the mean precision is added to the diagonal, because a sine can be nearly zero at
# every row.
_RIDGE = 1e-3


class AveragingSettings(NamedTuple):
    """The sample sizes and thresholds of an average."""

    kernels: int = 256
    members: int = 32  # how many members each series keeps
    # No kernel is exactly right, so marginal likelihoods are overconfident. They are raised to this
    # power.
    power: float = 0.5
    prior_strength: float = 50.0  # The initial prior weights count as this many series.
    prior_series: int = 5000  # The prior weights are learned from at most this many series.
    effect_series: int = 200  # The shared coefficients are learned from at most this many.
    season_series: int = 64  # A shared season is learned from at most this many.
    effect_members: int = 4  # members of each series, while the shared coefficients are estimated
    own_cycles: float = 5.0  # If every series has this many cycles, no season is shared.
    season_nats: float = 2.0  # Each coefficient of a shared season must gain this much.
    sharing_nats: float = 3.0  # A series that does this much better alone drops the shared effects.


def evenly_spaced(series: np.ndarray, most: int) -> np.ndarray:
    """Return no more than `most` of the series, evenly spaced."""
    return series[:: max(-(-len(series) // most), 1)]


def _log_evidence(average: Average, series: np.ndarray, sharings: list[bool]) -> np.ndarray:
    """Return log p(values | member), [sharings, series, 2 K]. A constant series favours no kernel.

    :param sharings: whether the series take the shared effects, in each case that is wanted. The
        cases have one covariance, so they share its factorisation.
    """
    panel, count = average.panel, average.kernel_count
    cases = [dataclasses.replace(average, sharing=np.full(len(panel.codes), x)) for x in sharings]
    result = np.zeros([len(cases), len(series), 2, count])
    kernels, varies = average.kernels.take(np.arange(count)), ~panel.is_constant[series]
    for alike in panel.batches(series[varies]):
        inputs, differences, counts = zip(*(case.batch(alike) for case in cases), strict=True)
        batch = SeriesBatch(inputs[0], tf.concat(differences, 1), tf.concat(counts, 0))
        terms = evidence_terms(kernels, batch)
        squares, log_root = (np.asarray(x).T.reshape(len(cases), -1, 2, count) for x in terms)
        half = (panel.counts[alike, None, None] - 1) / 2
        squares = np.maximum(squares, 2 * half * average.least_variances[alike, :, None])
        found = special.gammaln(half) - log_root - half * np.log(np.pi * squares)
        for index, one in enumerate(alike):
            # This is the logarithm's Jacobian. The flat prior on the level cancels that of one
            # average row.
            logs = np.log(np.abs(panel.values[panel.starts[one] : panel.starts[one + 1]]) + 1e-300)
            found[:, index, 1] -= logs.sum() - logs.mean()
        result[:, np.searchsorted(series, alike)] = np.where(np.isfinite(found), found, -np.inf)
    on_values, on_logs = average.scales
    has_twins = on_logs & (panel.ranges[0][series] > 0) & (varies | (not on_values))
    result[:, ~has_twins, 1] = -np.inf
    if not on_values:
        result[:, :, 0] = -np.inf
    if not np.isfinite(result).any((2, 3)).all():
        raise FloatingPointError("No kernel fits one of the series. Check it for absurd values.")
    return result.reshape(len(cases), len(series), 2 * count)


def _with_best_sharing(
    average: Average, series: np.ndarray, settings: AveragingSettings
) -> tuple[np.ndarray, np.ndarray]:
    """Return the log evidence [series, 2 K], and whether each series takes the shared effects."""
    if not (average.shared.any() or average.season.size):
        return _log_evidence(average, series, [False])[0], np.zeros(len(series), bool)
    alone, shared = _log_evidence(average, series, [False, True])
    loss = np.subtract(*(special.logsumexp(x, 1, average.prior) for x in (alone, shared)))
    panel = average.panel
    shares = (loss < settings.sharing_nats) & (~panel.is_constant | (panel.counts == 1))[series]
    return np.where(shares[:, None], shared, alone), shares


def weigh(
    average: Average,
    series: np.ndarray,
    settings: AveragingSettings,
    learn: bool,
    progress: bool = False,
) -> Average:
    """Return the average with new members and weights for `series`, which are sorted indices.

    :param learn: whether the prior's weights are learned again too.
    """
    panel, prior, total = average.panel, average.prior, 0.0
    members, weights = average.members.copy(), average.weights.copy()
    first, sharing = evenly_spaced(series, settings.prior_series), average.sharing.copy()
    rest = np.setdiff1d(series, first)
    pieces = [rest[start:][:_SERIES_AT_ONCE] for start in range(0, len(rest), _SERIES_AT_ONCE)]
    with tqdm(desc="average", total=len(series), unit=" series", disable=not progress) as bar:
        for some in (first, *pieces):
            evidence, sharing[some] = _with_best_sharing(average, some, settings)
            varies = ~panel.is_constant[some]
            if learn and some is first:
                prior = initial_weights(average.kernels, average.scales)
                prior = learn_weights(
                    prior,
                    average.power * evidence[panel.is_informative[some]],
                    settings.prior_strength,
                )
                average = dataclasses.replace(average, prior=prior)
            total += (
                float(special.logsumexp(evidence[varies], 1, prior).sum()) if varies.any() else 0
            )
            joint = average.power * evidence + np.log(prior.clip(1e-300))
            members[some], weights[some] = resample_members(
                special.softmax(joint, 1), members.shape[1]
            )
            bar.update(len(some))
    found = {"members": members, "weights": weights, "sharing": sharing, "log_evidence": total}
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
        np.add.at(shifts, logged, weights[:, 0] * mean)
        # The small multiple of the identity keeps a coefficient at zero if no series has
        # information on it.
        np.add.at(precisions, logged, weights * ((1 + 1e-6) * np.eye(size) - covariance / prior))
    steps = [np.linalg.lstsq(*x, rcond=None)[0] for x in zip(precisions, shifts, strict=True)]
    return np.array(steps)


def _shared_season(average: Average, series: np.ndarray) -> np.ndarray:
    """Return the generalised least squares estimate [2, 2 H] of a season that the series share."""
    panel, size = average.panel, 2 * len(average.kernels.frequencies)
    shifts, precisions = np.zeros([2, size]), np.zeros([2, size, size])
    for alike in panel.batches(series):  # Each series is whitened by its heaviest kernel.
        batch, counts = average.batch(alike), panel.counts[alike, None] - 1
        back = np.minimum(np.arange(1 + counts[0, 0]), counts)
        waves = average.waves(panel.times[panel.starts[alike, None] + back]).numpy()
        differences = batch.differences.numpy().reshape(-1, len(alike), 2).transpose(1, 0, 2)
        columns = np.concatenate([differences, waves[:, 1:] - waves[:, :1]], 2)
        kernels = average.kernels.take(average.members[alike, 0] % average.kernel_count)
        white = whiten(kernels, batch.inputs, columns)[0].numpy()
        white *= (np.arange(counts[0, 0]) < counts)[..., None]
        values, waves = white[..., :2], white[..., 2:]
        weights = 1 / np.maximum(np.sum(values**2, 1) / counts, average.least_variances[alike])
        weights[panel.ranges[0][alike] <= 0, 1] = 0
        shifts += np.einsum("sl,snl,snh->lh", weights, values, waves)
        precisions += np.tensordot(weights.T, waves.transpose(0, 2, 1) @ waves, 1)
    ridges = _RIDGE * np.trace(precisions, axis1=1, axis2=2) / size + 1e-300
    precisions += ridges[:, None, None] * np.eye(size)
    return np.linalg.solve(precisions, shifts[..., None])[..., 0]


def _with_shared_season(
    average: Average, varying: np.ndarray, settings: AveragingSettings
) -> Average:
    """Return the average with a shared season, if that makes some of its series far likelier."""
    panel, frequencies = average.panel, average.kernels.frequencies
    some = evenly_spaced(varying, settings.season_series)
    if len(some) < 2 or not len(frequencies):
        return average
    ends = panel.times[panel.starts[some]], panel.times[panel.starts[some + 1] - 1]
    period = 2 * np.pi / frequencies.min()
    if np.ptp(ends) / panel.step < period:  # Part of the cycle was never observed.
        return average
    if panel.counts[varying].min() >= settings.own_cycles * period:
        return average
    without = weigh(average, some, settings, learn=True)
    candidate = dataclasses.replace(average, season=_shared_season(without, some))
    gain = weigh(candidate, some, settings, learn=True).log_evidence - without.log_evidence
    return candidate if gain > settings.season_nats * candidate.season.shape[1] else average


def _unweighed(panel: Panel, like: Average) -> Average:
    """Return an average like another, over this panel, with empty members and weights."""
    shape = len(panel.codes), like.members.shape[1]
    members, weights, sharing = np.zeros(shape, np.int32), np.zeros(shape), np.zeros(shape[0], bool)
    return dataclasses.replace(like, panel=panel, members=members, weights=weights, sharing=sharing)


def fit_average(
    panel: Panel,
    kernels: StructuralKernels,
    scales: tuple[bool, bool],
    settings: AveragingSettings,
    progress: bool = False,
) -> Average:
    """Fit the average of the kernels to a panel, and learn all that its series share.

    :param scales: whether there are members on the values, and on their logarithms.
    """
    prior, everything = initial_weights(kernels, scales), np.arange(len(panel.codes))
    shared, none = (
        np.zeros([2, panel.design.shape[1]]),
        np.zeros([0, len(prior)])[:, : settings.members],
    )
    average = Average(
        panel, kernels, scales, shared, np.zeros([2, 0]), none, prior, none, none, settings.power
    )
    average, varying = _unweighed(panel, average), everything[panel.is_informative]
    some = evenly_spaced(varying, settings.effect_series)
    if shared.size and len(some) > 1:
        rough = _unweighed(
            panel, dataclasses.replace(average, members=none[:, : settings.effect_members])
        )
        shared = _shared_coefficients(weigh(rough, some, settings, learn=True), some)
        average = dataclasses.replace(average, shared=shared)
    average = _with_shared_season(average, varying, settings)
    return weigh(average, everything, settings, learn=True, progress=progress)


def reweigh_on_panel(average: Average, panel: Panel, settings: AveragingSettings) -> Average:
    """Return the average over other rows, with the same prior and shared coefficients."""
    return weigh(_unweighed(panel, average), np.arange(len(panel.codes)), settings, learn=False)
