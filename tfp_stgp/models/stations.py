"""Refusing more stations than a full state covariance can hold."""

import bisect
from typing import Any

import numpy as np

from ..engines.choices import Size, get_engine
from ..sde import forms
from .base import Setting
from .knots import Paired

# How many arrays of the sites' size the sites and their gradients take.
_DIAGONAL_ARRAYS, _FULL_ARRAYS = 24, 10


def require_room(model: Any, setting: Setting, alternative: str, full_sites: bool) -> None:
    """`alternative` opens the call of the model to use instead."""
    (times, places), terms = setting.timeline.grid_shape, setting.decomposition.terms
    forms_of = [(term.state_space(), bool(term.space)) for term in terms]
    if (knots := getattr(model, "inducing_times", None)) is not None:
        times = len(knots) if np.ndim(knots) else min(knots, times)
        forms_of = [(Paired(form), spatial) for form, spatial in forms_of]

    def needed(places: int) -> float:
        counted = [(form, places if spatial else 1) for form, spatial in forms_of]
        state = sum(forms.size(form) * copies for form, copies in counted)
        if getattr(model, "mean_field", False):
            return float(8 * _FULL_ARRAYS * (places**2 + times * state))
        if full_sites:
            site = sum(form.emission.shape[0] * copies for form, copies in counted)
            entries = _FULL_ARRAYS * site**2
        else:
            site = places * setting.decomposition.outputs
            entries = _DIAGONAL_ARRAYS * site
        matrices = get_engine(model.engine).matrices_held(Size(state, site, times, noisy=True))
        return float(8 * (matrices * state**2 + times * entries))

    if places > 1 and needed(places) > model.memory_limit:
        most = bisect.bisect_right(range(1, places), model.memory_limit, key=needed)
        raise ValueError(
            f"The data have {places:,} distinct places (columns "
            f"{setting.timeline.space_columns} of X), for which exact inference needs about "
            f"{needed(places) / 1e9:,.0f} GB. With this kernel, engine and {times:,} "
            f"times, the limit is {most:,} places ({type(model).__name__}.memory_limit is "
            f"{model.memory_limit / 1e9:g} GB). Use {alternative} "
            "inducing_variable=50), which takes data anywhere."
        )
