"""The lines of a summary that describe the parameters: what was learned, and what was not."""

import itertools
from collections.abc import Callable
from typing import Any

import gpflow
import numpy as np
from gpflow.kernels import Coregion

from tfp_stgp.files.reading.dates import DAY
from tfp_stgp.foundations.wording import counted, joined, rounded

from ..fit.effects.bases import Harmonics
from ..fit.effects.regression import Regression
from .coefficients import named_effects
from .quantities import (
    AZIMUTH,
    DAYS,
    POSITIVE,
    WANDER,
    YEAR,
    Quantity,
    Units,
    factor_kinds,
    named_terms,
)
from .summary import Lines

_LEVEL = 0.95
INTERVALS = "intervals", f"{_LEVEL:.0%}, in brackets"
AVERAGE_OVER_ROWS = "average over the rows"  # the `Quantity.what` of a level
_MOST_LOG_ERROR = 1.0  # At this standard error of its log, a size's interval spans a factor of 50.
_MOST_AZIMUTH_ERROR = 30.0  # degrees. The interval then holds two thirds of all directions.
_LONG_RANGE, _SHORT_RANGE = 3.0, 0.5  # in extents of the data, and in gaps between their times
_MOST_IN_A_LINE = 7
_IN_TIME = "range in time"
# Each has the least length in days that is given in it, and its own length in days.
_TIME_UNITS = {
    "year": (365, YEAR),
    "day": (1, 1),
    "hour": (1 / 24, 1 / 24),
    "minute": (60 / DAY, 60 / DAY),
    "second": (0, 1 / DAY),
}
_SMOOTHNESS = {
    gpflow.kernels.Matern12: "1/2",
    gpflow.kernels.Matern32: "3/2",
    gpflow.kernels.Matern52: "5/2",
}


def _time_unit(days: float) -> tuple[str, float]:
    """Return the unit in which a length of time reads best, and that unit's length in days."""
    return next((name, size) for name, (least, size) in _TIME_UNITS.items() if not days < least)


def amount(value: float, unit: str, digits: int = 3) -> str:
    """Return a number with its unit. A length in days may become "6 hours" or "1 year"."""
    if unit != DAYS:
        return f"{rounded(value, digits)} {unit}".strip()
    name, size = _time_unit(abs(value))
    number = rounded(value / size, digits)
    return f"{number} {name}{'s' * (number != '1')}"


def _with_interval(quantity: Quantity) -> str:
    """Return an estimate and any interval, such as "2.1 °C (1.8 to 2.5)"."""
    value, error, unit = quantity.estimate, quantity.error, quantity.unit
    if not error > 0:
        return amount(value, unit)
    # There are enough digits to tell the ends of the interval apart.
    digits = int(np.clip(2 + np.log10(abs(value) / error), 3, 8)) if value else 3
    size = _time_unit(abs(value))[1] if unit == DAYS else 1
    lower, upper = (rounded(end / size, digits) for end in quantity.interval(_LEVEL))
    return f"{amount(value, unit, digits)} ({lower} to {upper})"


def is_undetermined(quantity: Quantity) -> bool:
    """Return whether a size or a direction has an interval too wide to be worth reading."""
    if quantity.what == AZIMUTH:
        return quantity.error > _MOST_AZIMUTH_ERROR
    return quantity.support == POSITIVE and quantity.error > _MOST_LOG_ERROR * quantity.estimate


def _name(quantity: Quantity) -> str:
    what = quantity.what
    if what.startswith(WANDER):
        return f"a random walk{what.removeprefix(WANDER)} whose change over the record has std"
    return "range" + what.removeprefix("lengthscale") if what.startswith("lengthscale") else what


def _beyond_the_data(quantity: Quantity, units: Units) -> str:
    """Return the side on which a learned range lies beyond what the rows can measure, if any."""
    in_time = _name(quantity) == _IN_TIME
    if quantity.error and quantity.estimate > _LONG_RANGE * quantity.extent:
        return "longer than the record" if in_time else "wider than the data"
    if in_time and is_undetermined(quantity) and quantity.estimate < _SHORT_RANGE * units.time_gap:
        return "shorter than the gap between times"
    return ""


def _findings(
    quantities: list[Quantity], units: Units, span: Callable[[], str]
) -> tuple[list[str], list[str]]:
    """Return phrases for what was learned of one part of the model, and names for what was not.

    :param span: returns how far the part varies over the fitted rows, or "" if that is not known.
    """
    # A term that may have no size at all says nothing of its ranges, wherever they came to rest.
    sizes = [x for x in quantities if x.what.startswith(("std", WANDER))]
    lacks_size = bool(sizes) and all(map(is_undetermined, sizes))
    learned, unknown, beyond = [], [], dict[str, list[str]]()
    for quantity in quantities:
        side = _beyond_the_data(quantity, units)
        if side and not lacks_size:
            beyond.setdefault(side, []).append(_name(quantity))
        elif side or is_undetermined(quantity):
            unknown.append(
                "how fast it wanders" if quantity.what.startswith(WANDER) else _name(quantity)
            )
        elif quantity.what == AVERAGE_OVER_ROWS:
            learned.append(f"{_with_interval(quantity)} on average over the fitted rows")
        else:
            learned.append(f"{_name(quantity)} {_with_interval(quantity)}".strip())
    if len(learned) > _MOST_IN_A_LINE + 1:
        learned[_MOST_IN_A_LINE:] = [f"and {len(learned) - _MOST_IN_A_LINE:,} more"]
    learned += [f"{joined(names)} {side}" for side, names in beyond.items()]
    if lacks_size and (words := span()):
        learned.insert(0, words)
    if not learned and len(quantities) == 1:
        (only,) = quantities
        value = f"{_name(only)} about {amount(only.estimate, only.unit, 2)}".strip()
        if only.part == "noise" and lacks_size:
            return [value, "but the data cannot tell it from the other terms"], []
        return [value, "but not determined"], []
    return learned, unknown


def _kernel_form(term: gpflow.kernels.Kernel, units: Units) -> str:
    """Return the kinds of a term's factors, such as "Matérn 1/2 × 3/2 × Periodic"."""
    kinds = factor_kinds(term, units)
    materns = " × ".join(_SMOOTHNESS[kind] for kind in kinds if kind in _SMOOTHNESS)
    others = [kind.__name__ for kind in kinds if kind not in (*_SMOOTHNESS, Coregion)]
    return " × ".join([f"Matérn {materns}"] * bool(materns) + others)


def kernel_forms(kernel: gpflow.kernels.Kernel, units: Units) -> dict[str, str]:
    """Return each term's form by its name. The line of a plain drift says all of its own."""
    forms = {part: _kernel_form(term, units) for part, term in named_terms(kernel).items()}
    return {part: form for part, form in forms.items() if (part, form) != ("drift", "Matérn 1/2")}


def season_forms(mean: Any, units: Units) -> dict[str, str]:
    """Return the period and the number of harmonics of each season in the mean, by its name."""
    forms: dict[str, str] = {}
    for part, effect in named_effects(mean).items() if isinstance(mean, Regression) else ():
        if isinstance(basis := effect.basis, Harmonics):
            parts = [f"{name} {part}" for name in units.scaling.columns.targets] or [part]
            harmonics = counted(len(basis.multiples), "harmonic")
            forms |= dict.fromkeys(parts, f"period {amount(basis.period, units.time)}, {harmonics}")
    return forms


def describe_parameters(
    quantities: list[Quantity],
    units: Units,
    forms: dict[str, str],
    spans: Callable[[], dict[str, float]] = dict,
) -> Lines:
    """Return a line for each part of the model, such as a term, a covariate or the noise.

    :param forms: the words that end each part's line, by the part's name.
    :param spans: returns how far each term varies over the fitted rows. That needs the posterior,
        so it is called only for a term whose size is not determined.
    """
    lines, forms, noise = [], dict(forms), units.scaling.columns.noise
    if noise:
        forms["noise"] = f"on top of {noise}"
    for part, of_part in itertools.groupby(quantities, lambda x: x.part):

        def span(part: str = part) -> str:
            if part == "noise" or part not in (found := spans()):
                return ""
            return f"varies by {amount(found[part], units.target, 2)} over the fitted rows"

        learned, unknown = _findings(list(of_part), units, span)
        clauses = [", ".join(filter(None, [*learned, forms.pop(part, "")]))]
        clauses += [f"not determined: {', '.join(unknown)}"] * bool(unknown)
        lines.append((part, "; ".join(filter(None, clauses))))
    return lines
