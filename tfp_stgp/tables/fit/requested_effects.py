"""The effects that the user requests by name: a trend, holidays, and effects that vary."""

import numpy as np

from ..data.clock import local_days
from ..data.durations import usual_step
from ..data.scaling import Scaling
from ..data.varying import SPACE
from . import default_effects
from .choices import Choices
from .effects.calendar_bases import Holidays
from .effects.products import Ramps
from .effects.regression import Effect
from .holiday_effects import holiday_effect
from .seasons import Seasons
from .varying_effects import VaryingEffects


def response_time(scaling: Scaling, choices: Choices) -> float:
    """Return how far a holiday or a varying effect may lag its cause, in X's unit of time.

    It is 0 if the table has no such effect, or if its times are not dates.
    """
    is_asked = choices.holidays is not None or any(x != SPACE for _, x in choices.varying)
    return choices.settings.response_days if is_asked and scaling.columns.dated else 0.0


def requested_effects(
    X: np.ndarray, scaling: Scaling, choices: Choices, variance: float
) -> list[Effect]:
    """Return the effects that `trend`, `holidays` and `varying` request, with no coefficients yet.

    :param X: the fitted rows, [N, D].
    :param variance: the variance of the target, which scales the priors.
    """
    effects, times, settings = [], X[:, 0], choices.settings
    if choices.trend in (True, "local"):
        if not np.ptp(times):
            raise ValueError("All rows have one time, so they show no trend. Leave `trend` out.")
        effects.append(default_effects.trend(X, variance))
    if choices.holidays is None and not choices.varying and choices.trend != "local":
        return effects
    unit, holidays = scaling.spreads[0], None
    step = usual_step(scaling.columns.times(scaling.offsets[0] + unit * times)).length / unit
    if step < response_time(scaling, choices) < np.ptp(times):
        # A row's neighbours then span only hours, and cannot show how the level moves over weeks.
        ramps = Ramps.over(times, settings.level_ramps)
        effects.append(Effect("slow level", ramps, np.full(len(ramps.bands), variance)))
    if choices.holidays is not None:
        days = local_days(scaling, times)
        effects.append(holiday_effect(choices.holidays, days, X, step, variance, settings))
        holidays = effects[-1].basis
    assert holidays is None or isinstance(holidays, Holidays)
    varying = VaryingEffects(X, scaling, Seasons(step, scaling, times), holidays, settings)
    if choices.trend == "local":
        effects.append(varying.by_place("trend by space", effects[0].basis, variance))
    return effects + [x for variation in choices.varying for x in varying.of(variation, variance)]
