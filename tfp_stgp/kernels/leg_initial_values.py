"""Initial values for LEG matrices: a sum of damped oscillators and decays, weakly coupled."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.signal

_MAX_BINS = 2**16
_COUPLING = 0.1
_MIN_PEAK_HEIGHT = 12  # This is a multiple of the median power near the line.


class Matrices(NamedTuple):
    N: np.ndarray
    R: np.ndarray
    B: np.ndarray


class Mode(NamedTuple):
    """One component of an initial kernel, whose correlation is exp(-decay τ) cos(frequency τ).

    It takes two entries of the state, or one if `frequency` is None.
    """

    decay: float
    frequency: float | None
    share: float  # its fraction of the variance


def assemble(modes: list[Mode], deviations: np.ndarray, random: np.random.Generator) -> Matrices:
    """Return matrices for the sum of these modes, scaled to the outputs' `deviations` [P]."""
    sizes = [1 if mode.frequency is None else 2 for mode in modes]
    rates = np.repeat([2 * mode.decay for mode in modes], sizes)
    turn = np.array([[0.0, 1], [-1, 0]])
    R = scipy.linalg.block_diag(
        *(0.0 if m.frequency is None else m.frequency * turn for m in modes)
    )
    # Uncoupled modes are a saddle point of the likelihood, which gradients would never leave.
    slower = np.minimum.outer(rates, rates)
    N = np.diag(np.sqrt(rates)) + _COUPLING * np.sqrt(slower) * random.normal(size=R.shape)
    R = R + _COUPLING * slower * random.normal(size=R.shape)
    B = random.normal(size=(len(deviations), len(rates)))
    B = np.hstack(
        [
            np.sqrt(mode.share) * part / np.linalg.norm(part, axis=1, keepdims=True)
            for mode, part in zip(modes, np.hsplit(B, np.cumsum(sizes)[:-1]), strict=True)
        ]
    )
    return Matrices(N, R, B * (deviations / np.linalg.norm(B, axis=1))[:, None])


def log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def from_series(
    times: np.ndarray, Y: np.ndarray, rank: int, random: np.random.Generator
) -> Matrices:
    """Return matrices for data Y [N, P] at `times` [N].

    The oscillators go to the periodogram's peaks, and any further modes are random.
    """
    distinct = np.unique(times)
    gap = float(np.median(np.diff(distinct))) if len(distinct) > 1 else 1.0
    span = max(np.ptp(times), 2 * gap)
    seen = np.isfinite(Y)
    values = np.where(seen, Y, 0)
    counts = np.maximum(seen.sum(0), 1)
    values = seen * (values - values.sum(0) / counts)
    deviations = np.sqrt((values**2).sum(0) / counts)
    deviations[deviations == 0] = 1

    # One state is kept for whatever does not oscillate, unless that would leave no oscillator.
    oscillators = 1 if rank == 2 else (rank - 1) // 2
    peaks, typical = _periodogram_peaks(times - times.min(), values / deviations, seen, gap)
    modes = [
        mode._replace(decay=mode.decay * log_uniform(random, 0.3, 3))
        for mode in peaks[:oscillators]
    ]
    left = rank - 2 * len(modes)
    share = max(1 - sum(mode.share for mode in modes), 0.05) / max((left + 1) // 2, 1)
    while left:
        decay = np.clip(typical * log_uniform(random, 0.2, 5), 1 / span, 1 / gap)
        modes.append(Mode(decay, decay * random.uniform(0.5, 2) if left > 1 else None, share))
        left -= min(left, 2)
    return assemble(modes, deviations, random)


def _periodogram_peaks(
    times: np.ndarray, values: np.ndarray, seen: np.ndarray, gap: float
) -> tuple[list[Mode], float]:
    """Return a mode for each peak, most prominent first, and the spectrum's median frequency.

    :param times: [N], from 0. They are rounded to multiples of `gap`.
    :param values: [N, P], standardised.
    :param seen: [N, P], whether each value is observed.
    """
    bins = np.round(times / gap)
    rows = bins < _MAX_BINS
    bins, values, seen = bins[rows].astype(int), values[rows], seen[rows]
    size = max(bins.max() + 1, 8)
    power = np.zeros(2 * size + 1)
    for column, mask in zip(values.T, seen.T, strict=True):
        counts = np.bincount(bins, mask, size)
        filled = np.flatnonzero(counts)
        if filled.size:
            # Gaps are interpolated, because their edges would leak low-frequency power into all the
            # other frequencies.
            means = np.bincount(bins, column, size)[filled] / counts[filled]
            series = np.interp(np.arange(size), filled, means)
            power += scipy.signal.periodogram(series, window="hann", nfft=4 * size)[1]
    frequencies = np.linspace(0, np.pi / gap, len(power))
    if not power.any():
        return [], 1 / gap
    typical = max(frequencies[np.searchsorted(np.cumsum(power), power.sum() / 2)], frequencies[1])
    # Smoothing over a fixed fraction of the frequency leaves lines, and removes the scatter.
    total = np.concatenate([[0], np.cumsum(power)])
    index = np.arange(len(power))
    reach = np.maximum(index // 50, 4)
    low, high = np.maximum(index - reach, 0), np.minimum(index + reach + 1, len(power))
    smooth = np.log((total[high] - total[low]) / (high - low) + 1e-12 * power.max())
    peaks, shape = scipy.signal.find_peaks(smooth, prominence=2.5)
    modes = []
    for peak in peaks[np.argsort(-shape["prominences"])]:
        # At the lowest frequencies little is smoothed, and a chance dip makes a peak prominent.
        nearby = smooth[peak // 2 : 2 * peak + 64]
        if smooth[peak] - np.median(nearby) < np.log(_MIN_PEAK_HEIGHT):
            continue
        window = slice(low[peak], high[peak])
        centre = np.average(frequencies[window], weights=power[window])
        share = max(power[window].sum() / power.sum(), 1e-4)
        modes.append(Mode(frequencies[reach[peak]], centre, share))
    return modes, typical
