"""A fitted model in words, in the table's own units."""

import itertools
from typing import Any

import gpflow
import numpy as np
from gpflow.kernels import Coregion

from tfp_stgp.files.reading.dates import DAY
from tfp_stgp.training import History

from ..data.design import Design
from ..data.schema import Rows
from ..families import family_of
from ..fit.effects.bases import Harmonics
from ..fit.effects.regression import Regression
from .coefficients import named_effects
from .quantities import DAYS, POSITIVE, WANDER, Quantity, Units, factor_kinds, named_terms
from .record import Report

Lines = list[tuple[str, str]]  # a label and its text
_LEVEL = 0.95
INTERVALS = "intervals", f"{_LEVEL:.0%}, in brackets"
_UNDETERMINED = 1.0  # a standard error of the log, at which the interval spans a factor of 50
_MOST_IN_A_LINE = 7
_SMOOTHNESS = {
    gpflow.kernels.Matern12: "1/2",
    gpflow.kernels.Matern32: "3/2",
    gpflow.kernels.Matern52: "5/2",
}


def rounded(value: Any, digits: int = 3) -> str:
    value = float(np.asarray(value).item())
    return f"{value:,.0f}" if 10**digits - 0.5 <= abs(value) < 1e9 else f"{value:.{digits}g}"


def describe_data(design: Design, unused: int, added: int) -> Lines:
    times, places = design.inputs[:, 0], len(design.stations[0])
    first, last = design.columns.times([times.min(), times.max()]).shown().astype(str)
    text = f"{len(times):,} rows"
    if design.columns.targets:
        counts = np.bincount(design.columns.target_codes(design.inputs))
        pairs = zip(design.columns.targets, counts, strict=False)
        text = ", ".join(f"{count:,} readings of {name}" for name, count in pairs)
    if design.columns.has_time:
        text += f", {first} to {last}"
    if design.columns.has_separate_series:
        text += f", in {places:,} series"
    elif places > 1:
        text += f", at {places:,} places"
    if added:
        text += f"; {added:,} came after the fit"
    if unused:
        text += f"; {unused:,} more lack a value"
    return [("data", text)]


def describe_censoring(rows: Rows) -> Lines:
    """Return a line that counts the readings that are only limits, if there are any."""
    counts = {"below": np.sum(rows.side < 0), "above": np.sum(rows.side > 0)}
    parts = " and ".join(f"{count:,} {word} a limit" for word, count in counts.items() if count)
    text = f"{sum(counts.values()):,} of {len(rows.values):,} rows: {parts}"
    return [("censored", text)] if parts else []


def describe_fit(model: Any, pseudo_points: int, history: History | None, report: Report) -> Lines:
    points = f", {pseudo_points} pseudo-points" if pseudo_points and not report.method else ""
    family = family_of(model.likelihood)
    link = f", with terms and effects on the {family.link} scale" if family.link else ""
    lines = [("model", f"{type(model).__name__}, {family.name}{points}{link}")]
    lines += [
        (name, text) for name, text in (("method", report.method), ("clock", report.clock)) if text
    ]
    if history:
        lines.append(("fit", f"{history.steps} steps, {history.message}"))
    return lines


def _handy(value: float, unit: str) -> tuple[float, str]:
    """A factor and a unit, in which a short time does not look like nothing."""
    if unit != DAYS or value >= 0.5:
        return 1, unit
    return (24, "hours") if 24 * value >= 0.5 else (DAY, "seconds")


def _amount(value: float, unit: str, digits: int = 3) -> str:
    factor, unit = _handy(value, unit)
    return f"{rounded(factor * value, digits)} {unit}".strip()


def _phrase(quantity: Quantity, units: Units) -> str:
    """Such as "std 2.1 °C (1.8 to 2.5)", or "120 km east-west (90 to 160)"."""
    what, value, error = quantity.what, quantity.estimate, quantity.error
    is_vague = quantity.support == POSITIVE and error > _UNDETERMINED * value
    # Enough digits to tell the ends of the interval apart.
    digits = int(np.clip(2 + np.log10(abs(value) / error), 3, 8)) if value and error > 0 else 3
    amount = _amount(value, quantity.unit, digits)
    if what.startswith("lengthscale "):
        direction = what.removeprefix("lengthscale ")
        if is_vague or (error and value > 3 * quantity.extent):
            return f"range {direction} not determined"
        words = amount if direction == "in time" and quantity.unit else f"{amount} {direction}"
    elif what.startswith(WANDER):
        span, whose = _amount(units.extents[0], units.time), what.removeprefix(WANDER)
        words = f"a random walk{whose} that in {span} moves {amount}"
    else:
        words = f"{what} {amount}".strip()
    if is_vague:
        return f"{words} (not determined)"
    if not error > 0:
        return words
    factor = _handy(value, quantity.unit)[0]
    lower, upper = (rounded(factor * x, digits) for x in quantity.interval(_LEVEL))
    return f"{words} ({lower} to {upper})"


def _form(term: gpflow.kernels.Kernel, units: Units) -> str:
    kinds = factor_kinds(term, units)
    materns = " × ".join(_SMOOTHNESS[kind] for kind in kinds if kind in _SMOOTHNESS)
    others = [kind.__name__ for kind in kinds if kind not in (*_SMOOTHNESS, Coregion)]
    return " × ".join([f"Matérn {materns}"] * bool(materns) + others)


def _forms(model: Any, units: Units) -> dict[str, str]:
    """What there is to say of each part, besides its parameters."""
    forms = {part: _form(term, units) for part, term in named_terms(model.kernel).items()}
    if isinstance(model.mean_function, Regression):
        for part, effect in named_effects(model.mean_function).items():
            if isinstance(basis := effect.basis, Harmonics):
                period = _amount(basis.period, units.time)
                parts = [f"{name} {part}" for name in units.scaling.columns.targets] or [part]
                text = f"period {period}, {len(basis.multiples)} harmonic(s)"
                forms |= dict.fromkeys(parts, text)
    if units.scaling.columns.noise:
        forms["noise"] = f"on top of {units.scaling.columns.noise}"
    return forms


def describe_parameters(model: Any, quantities: list[Quantity], units: Units) -> Lines:
    lines, forms = [], _forms(model, units)
    for part, of_part in itertools.groupby(quantities, lambda x: x.part):
        words = [_phrase(x, units) for x in of_part]
        if len(words) > _MOST_IN_A_LINE + 1:
            words[_MOST_IN_A_LINE:] = [f"and {len(words) - _MOST_IN_A_LINE:,} more"]
        lines.append((part, ", ".join(words + [forms.pop(part)] if part in forms else words)))
    return lines
