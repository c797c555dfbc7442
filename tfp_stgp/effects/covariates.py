"""The effects that a user asks for: curves and groups. These are never dropped."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ..neighbours.whitening import Whitening
from .bases import Plane, Spline
from .estimation import Estimate, estimate
from .levels import Groups
from .regression import Effect, spans

_MANY_GROUPS = 8  # Fewer say too little of their variance to be shrunk by it.
_WIDE = 10.0  # the prior variance of those, in the target's


def curve(name: str, X: np.ndarray, column: int, variance: float) -> Effect:
    """What a column's effect has besides its slope, for a target of that variance."""
    basis = Spline.through(X[:, column], column)
    zeros = np.zeros([1, len(basis.bands)])
    return Effect(f"{name} curve", basis, zeros[0] + variance, coefficients=zeros)


def groups(name: str, X: np.ndarray, column: int, variance: float) -> Effect:
    codes = np.unique(X[:, column])
    many = len(codes) >= _MANY_GROUPS
    size = 1.0 if many else _WIDE
    levels, zeros = Groups(column, codes, 1 / size), np.zeros([len(codes), 1])
    return Effect(name, Plane(), np.array([size * variance]), levels, many, zeros)


def _with_unseen(effect: Effect, root: np.ndarray) -> Effect:
    """A new group differs from the average as the known ones do, their own errors included."""
    count = effect.level_count
    if not isinstance(effect.levels, Groups) or count < 2:
        return effect
    squares = np.sum(np.asarray(effect.coefficients) ** 2) + np.sum(np.square(root))
    variance = squares / (count - 1) * (1 + 1 / count)
    levels = dataclasses.replace(effect.levels, unseen=float(variance / effect.variances[0]))
    return dataclasses.replace(effect, levels=levels)


def _revived(asked: Sequence[Effect], found: Sequence[Effect], precision: float) -> list[Effect]:
    """Curves and groups whose variance fell below what rows of this total precision can detect.

    The data cannot rule out that much, and a variance of zero would never grow again.
    """
    tuned, revived = {x.column: x.variances[0] for x in found}, []
    for effect in asked:
        least = np.sqrt(effect.level_count) / precision
        if effect.column is not None and effect.shrunk and tuned.get(effect.column, 0) < least:
            variances = np.full_like(effect.variances, least)
            revived.append(dataclasses.replace(effect, variances=variances))
    return revived


def estimate_all(
    effects: Sequence[Effect],
    X: np.ndarray,
    y: np.ndarray,
    whitening: Whitening,
    *,
    retune: bool = False,
    rescale: bool = False,
) -> Estimate:
    """`estimate`, for effects among which are curves and groups."""
    found = estimate(effects, X, y, whitening, retune=retune, rescale=rescale)
    precision = float(np.sum(whitening.weights[:, -1] ** 2))
    if retune and (revived := _revived(effects, found.effects, precision)):
        others = [x for x in found.effects if x.column not in [y.column for y in revived]]
        found = estimate([*others, *revived], X, y, whitening, rescale=rescale)
    pairs = zip(found.effects, spans(found.effects), strict=True)
    return found._replace(effects=[_with_unseen(x, found.root[span]) for x, span in pairs])
