"""The prior over kernels: a fixed Sobol sample of them, whose weights are partly learned.

There are three kinds of kernel. Most *wander*, with a random walk and short Matérn terms. A
*smooth* one has a Matérn-5/2 curve instead, and a *rigid* one has neither, and a fixed season.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special
from scipy.stats import qmc

from .structural import StructuralKernels

_MAX_HARMONICS = 26  # for each period
# Trends are scaled by the season's length in steps, up to this limit. A longer season says nothing
# more about how fast a trend moves.
_LONGEST_CYCLE = 24
# These are fractions of the kernels. The rest wander, as most economic series do.
_SMOOTH, _RIGID = 1 / 8, 1 / 8
_WITH_SEASON, _WITH_SLOPE = 0.75, 0.8
# Noise often looks smooth by chance, and a smooth kernel then extrapolates wildly. So its prior
# weight is low.
_SMOOTH_WEIGHT = 0.005
# This multiplies the prior weight of a straight line in the logarithms, since exponential growth
# seldom lasts.
_GROWTH_WEIGHT = 0.5
_LEARNED_SHARE = 0.15  # the fraction of a log prior weight that is learned
_EM_ITERATIONS = 30


def _harmonics(periods: Sequence[float]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the frequency, the multiple and the period's index [H] of each distinct harmonic."""
    found: dict[float, tuple[float, int, int]] = {}
    for index, period in enumerate(sorted(periods)):
        for multiple in range(1, 1 + int(np.clip(period / 2 + 0.05, 1, _MAX_HARMONICS))):
            frequency = 2 * np.pi * multiple / period
            found.setdefault(round(frequency, 9), (frequency, multiple, index))
    frequencies, multiples, owners = np.reshape(list(found.values()), [-1, 3]).T
    return frequencies, multiples, owners


def draw_kernels(count: int, periods: Sequence[float], trend: bool | None) -> StructuralKernels:
    """Return `count` kernels from the prior, for series whose periods in steps are given.

    :param trend: whether every kernel has a straight line, or none does. By default, some do.
    """
    points = qmc.Sobol(15 + 2 * len(periods), seed=0).random_base2(int(np.ceil(np.log2(count))))
    uniforms = iter(points[:count].T)
    kind = next(uniforms)
    smooth, rigid = kind < _SMOOTH, kind > 1 - _RIGID
    wanders = ~smooth & ~rigid
    cycle = np.clip(max(periods, default=1), 1, _LONGEST_CYCLE)

    def lognormal(centre: float, spread: float | np.ndarray) -> np.ndarray:
        return np.asarray(np.exp(centre + spread * special.ndtri(next(uniforms))))

    def log_uniform(low: float, high: float) -> np.ndarray:
        return np.asarray(low * (high / low) ** next(uniforms))

    # Standard deviations, and lengthscales in steps.
    walk, noise = wanders * lognormal(-1, 1.3), lognormal(-1.1, 1)
    passing, passing_length = wanders * lognormal(-1, 1.2), lognormal(0.7, 0.8)
    fading_slope = wanders * lognormal(-2.4, 1.2) / np.sqrt(cycle)
    fading_length = np.sqrt(cycle) * lognormal(2.8, 0.8)
    slope = lognormal(-1.8, np.where(wanders, 1, 2.5)) / np.sqrt(cycle)
    has_slope = next(uniforms) < _WITH_SLOPE
    slope *= has_slope if trend is None else trend
    curve, curve_length = smooth * noise * log_uniform(8, 3000), log_uniform(3, 100)
    effect = lognormal(0.5, np.where(wanders, 1.5, 2.5))

    frequencies, multiples, owners = _harmonics(periods)
    shape, change = multiples ** (-2 * next(uniforms)[:, None]), lognormal(-2, 1.2) * ~rigid
    harmonic_variances = np.zeros_like(shape)
    for index in range(len(periods)):
        size = lognormal(0, np.where(wanders, 1.2, 2.5)) * np.where(wanders, 1, 3)
        size *= next(uniforms) < _WITH_SEASON
        own = shape[:, owners == index]
        harmonic_variances[:, owners == index] = size[:, None] ** 2 * own / own.sum(1)[:, None]

    rates = np.sqrt([1, 3, 5]) / np.column_stack([passing_length, fading_length, curve_length])
    return StructuralKernels(
        noise=noise**2,
        walk=walk**2,
        slope=slope**2,
        matern_variances=np.column_stack([passing, fading_slope / rates[:, 1], curve]) ** 2,
        matern_rates=rates,
        harmonic_variances=harmonic_variances,
        harmonic_rate=np.minimum(change**2 / 2, 1) / max(periods, default=1),
        effect_variance=effect**2,
        frequencies=frequencies,
    )


def initial_weights(kernels: StructuralKernels, scales: tuple[bool, bool]) -> np.ndarray:
    """Return the members' prior weights [2 K], before any series is seen."""
    weights = np.outer(scales, np.where(kernels.matern_variances[:, 2] > 0, _SMOOTH_WEIGHT, 1))
    weights[1, kernels.slope > 0] *= _GROWTH_WEIGHT
    return np.asarray(weights.ravel() / weights.sum())


def learn_weights(first: np.ndarray, log_evidence: np.ndarray, strength: float) -> np.ndarray:
    """Return prior weights fitted by expectation-maximisation to log evidence [S, members].

    :param strength: the `first` weights count for as much as this many series.
    """
    if len(log_evidence) < 2:
        return first
    weights, evidence = first, special.softmax(log_evidence, 1)
    for _ in range(_EM_ITERATIONS):
        chosen = weights * ((1 / (evidence @ weights)) @ evidence)
        weights = (chosen + strength * first) / (len(evidence) + strength)
    # Weights that suit the past overfit it, so the prior moves only a part of the way to them.
    weights = first ** (1 - _LEARNED_SHARE) * weights**_LEARNED_SHARE
    return np.asarray(weights / weights.sum())


def resample_members(weights: np.ndarray, kept: int) -> tuple[np.ndarray, np.ndarray]:
    """Reduce weights [S, members] to `kept` members, and return their indices and weights [S,
    kept].

    Heavy members keep their weight, and light ones are resampled systematically (Fearnhead and
    Clifford, 2003). The heaviest comes first.
    """
    order = np.argsort(-weights, 1, kind="stable")
    weights = np.take_along_axis(weights, order, 1)
    if kept < weights.shape[1]:
        slots = np.arange(kept)
        rest = np.cumsum(weights[:, ::-1], 1)[:, ::-1][:, :kept]
        heavy = np.sum(weights[:, :kept] * (kept - slots) > rest, 1, keepdims=True).clip(
            1, kept - 1
        )
        share = np.take_along_axis(rest, heavy, 1) / (kept - heavy)
        # The light ones are laid out in the members' own order, which rounding cannot change.
        light = np.zeros_like(weights)
        np.put_along_axis(light, order, weights * (np.arange(weights.shape[1]) >= heavy), 1)
        ends = np.cumsum(light, 1)
        marks = (slots - heavy + 0.5) * share
        drawn = np.array([np.searchsorted(*x) for x in zip(ends, marks, strict=True)])
        order = np.where(slots < heavy, order[:, :kept], drawn)
        weights = np.where(slots < heavy, weights[:, :kept], share)
    # A member without weight may be one whose factorisation failed.
    return np.where(weights > 0, order, order[:, :1]), weights
