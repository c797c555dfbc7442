"""The parameters of an average over kernels, as quantities and as lines of a summary.

A member of the average is one kernel, on the target or on its logarithm. Each series has its own
weights over the members, so a reported number is an average over both members and series.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from tfp_stgp.foundations.wording import joined, rounded
from tfp_stgp.inference.averaging.average import Average
from tfp_stgp.inference.averaging.weighing import evenly_spaced

from ..fit.averaged import TableAverage
from ..fit.member_model import MATERN_NAMES, typical_factors
from ..fit.settings import Settings
from .coefficients import mean_quantities, trend_quantity
from .phrases import amount, describe_parameters, is_undetermined, season_forms
from .quantities import POSITIVE, Quantity, Units
from .summary import Lines

_FAR_AHEAD = 1e6  # steps ahead, where nothing but a straight line is left of a forecast


def describe_weights(table: TableAverage) -> str:
    """Return the words of a summary on what is averaged, and with what weights."""
    average = table.series
    text = f"an average of {average.kernel_count} kernels"
    logged = np.sum(average.weights * (average.members >= average.kernel_count), 1).mean()
    if all(average.scales) and logged:
        text += f", with {logged:.0%} of the weight on those of the logged target"
    if average.season.size:
        text += f", and a season that {average.sharing.mean():.0%} of the series share"
    if table.plan_weight:
        return f"{table.plan_weight:.0%} the model below, and the rest {text}"
    return text


def _describe_next_step(average: Average, units: Units, settings: Settings) -> Lines:
    """Return a line with the standard deviation of a forecast one step ahead.

    The kernels agree on that, even where they disagree on which terms cause it.
    """
    panel, series = average.panel, _sampled_series(average, settings)
    if not len(series):
        return []
    last = panel.starts[series]  # Each series' latest row comes first.
    ahead = average.predict(panel.codes[series], panel.times[last] + panel.step, panel.design[last])
    stds = np.sqrt(ahead.moments()[1])
    text = f"std {amount(float(np.median(stds)), units.target)} one step ahead"
    if len(series) > 1:
        text += (
            f" in the median series, and {rounded(stds.min())} to {rounded(stds.max())} in others"
        )
    return [("forecast", text)]


def describe_average(
    average: Average, mean: Any, quantities: list[Quantity], units: Units, settings: Settings
) -> Lines:
    """Return the lines of a summary on the parameters of an average that holds no fitted plan."""
    unknown = [x for x in quantities if is_undetermined(x)]
    lines = describe_parameters(
        [x for x in quantities if x not in unknown], units, season_forms(mean, units)
    )
    if unknown:
        why = "not determined"
        if len(average.panel.codes) > 1:
            why = "too different between kernels and series to give"
        lines.append(("other terms", f"{why}: the size of the {joined([x.part for x in unknown])}"))
    return _describe_next_step(average, units, settings) + lines


def _sampled_series(average: Average, settings: Settings) -> np.ndarray:
    """Return the indices of the series that vary or, of very many, an even sample of them."""
    return evenly_spaced(
        np.flatnonzero(~average.panel.is_constant), settings.weighing.effect_series
    )


def _geometric_mean(
    part: str, what: str, values: Any, weights: Any, unit: str
) -> Iterator[Quantity]:
    """Yield the weighted geometric mean of a term's size, if most of the weight has that term.

    `values` and `weights` are [series, members]. The error is the spread of the values.
    """
    weights = weights * (values > 0)
    if weights.sum() > 0.5:
        logs = np.log(np.where(values > 0, values, 1))
        centre = np.average(logs, weights=weights)
        error = np.exp(centre) * np.sqrt(np.average((logs - centre) ** 2, weights=weights))
        yield Quantity(part, what, float(np.exp(centre)), unit, POSITIVE, float(error))


def average_quantities(
    average: Average, mean: Any, units: Units, settings: Settings
) -> Iterator[Quantity]:
    """Yield the terms' sizes, whose errors span the members and the series, then the effects."""
    panel, kernels = average.panel, average.kernels
    series = _sampled_series(average, settings)
    if len(series):
        last = panel.starts[series]
        now, far = (
            average.predict(panel.codes[series], panel.times[last] + x, panel.design[last])
            for x in (0, _FAR_AHEAD * panel.step)
        )
        k, factors = (
            average.members[series] % average.kernel_count,
            typical_factors(average, series),
        )
        scale, weights = factors**2 * now.noise / kernels.noise[k], now.weights / len(series)
        variances = {
            ("random walk", "std of a step"): kernels.walk,
            **{(x, "std"): kernels.matern_variances[:, i] for i, x in enumerate(MATERN_NAMES)},
            ("season", "std"): kernels.harmonic_variances.sum(1),
            ("noise", "std"): kernels.noise,
        }
        for (part, what), variance in variances.items():
            yield from _geometric_mean(
                part, what, np.sqrt(scale * variance[k]), weights, units.target
            )
        if np.sum(weights * (kernels.slope[k] > 0)) > 0.5:
            unit = _FAR_AHEAD * panel.step * units.scaling.spread
            slopes = factors * (far.location - now.location) / unit
            slope = np.sum(weights * slopes)
            error = np.sum(weights * ((slopes - slope) ** 2 + factors**2 * far.latent / unit**2))
            yield trend_quantity(slope, np.sqrt(error), units)
    yield from (
        x for x in mean_quantities(mean, units) if x.name != "mean"
    )  # Levels are integrated out.
