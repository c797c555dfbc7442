"""Building an ordinary model of one series from the kernel of most weight in a table's average."""

from typing import Any

import gpflow
import numpy as np
import scipy.linalg
from gpflow.kernels import Kernel

from tfp_stgp.inference.averaging.average import Average
from tfp_stgp.inference.averaging.conditioning import evidence_terms
from tfp_stgp.inference.averaging.weighing import evenly_spaced
from tfp_stgp.kernels import LinearTrend, Wiener

from ..data.scaling import Scaling
from ..data.schema import Rows
from . import default_effects, method, sites
from .averaged import TableAverage, coefficient_map
from .choices import Choices
from .effects.regression import Effect, Regression, spans

MATERN_NAMES = ("passing disturbance", "fading slope", "smooth curve")
_MATERNS = (gpflow.kernels.Matern12, gpflow.kernels.Matern32, gpflow.kernels.Matern52)
_LEAST_SCALE = 1e-10  # the least scale, relative to the values' variance. A constant series has 0.


def _kernel(average: Average, series: int, logged: bool, scale: float, unit: float) -> list[Kernel]:
    """Return the GPflow terms of the kernel that has most weight for one series.

    :param logged: whether the model is of the target's logarithm.
    :param scale: the factor on all of the kernel's variances.
    :param unit: the spread by which the model's target is divided.
    """
    panel, kernels, step = average.panel, average.kernels, average.panel.step
    k, origin = average.members[series, 0] % average.kernel_count, panel.times.min() - step
    on_time: dict[str, Any] = {"active_dims": [0]}
    terms = []
    if walk := scale * kernels.walk[k] / step:
        terms.append(Wiener(walk, origin, name="random_walk", **on_time))
    if slope := scale * kernels.slope[k] / step**2:
        terms.append(LinearTrend(slope, origin, name="trend", **on_time))
    variances = scale * kernels.matern_variances[k]
    lengths = step * np.sqrt([1, 3, 5]) / kernels.matern_rates[k]
    for kind, name, variance, length in zip(
        _MATERNS, MATERN_NAMES, variances, lengths, strict=True
    ):
        if variance:
            terms.append(kind(variance, length, name=name.replace(" ", "_"), **on_time))
    variances = scale * kernels.harmonic_variances[k]
    # The model has no other series from which to take a shared season, so its prior widens.
    if average.season.size and average.sharing[series]:
        variances = (
            variances + np.mean(average.season[int(logged)].reshape(2, -1) ** 2, 0) / unit**2
        )
    waves = [
        gpflow.kernels.Cosine(variance, 2 * np.pi * step / frequency, **on_time)
        for variance, frequency in zip(variances, kernels.frequencies, strict=True)
        if variance
    ]
    if waves:
        memory = gpflow.kernels.Matern12(1.0, step / max(kernels.harmonic_rate[k], 1e-9), **on_time)
        terms.append(gpflow.kernels.Product([memory, gpflow.kernels.Sum(waves)], name="season"))
    return terms


def typical_factors(average: Average, series: np.ndarray) -> np.ndarray:
    """Return factors [series, M] that convert each member's coefficients to the family's scale.

    An average may mix members of the target with members of its logarithm. A small change of the
    logarithm then counts as that share of the series' mean.
    """
    panel = average.panel
    means = (np.add.reduceat(panel.values, panel.starts[:-1]) / panel.counts)[series, None]
    is_logged = average.members[series] >= average.kernel_count
    return np.where(is_logged & average.scales[0], means, 1.0)


def _mean_coefficients(average: Average, series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean [P] and covariance [P, P] of the coefficients, averaged over some series."""
    size = average.shared.shape[1]
    means, covariance = np.zeros([len(series), size]), np.zeros([size, size])
    if not means.size:
        return np.zeros(size), np.eye(size)
    for index, factors in enumerate(typical_factors(average, series)):
        _, own, within = average.coefficients(series[index])
        weights, own = average.weights[series[index]], own * factors[:, None]
        means[index] = weights @ own
        own -= means[index]
        covariance += np.tensordot(weights * factors**2, within, 1) + (weights * own.T) @ own
    between = (means - means.mean(0)).T @ (means - means.mean(0))
    return means.mean(0), (covariance + between) / len(series) ** 2


def _mean_function(table: TableAverage, series: np.ndarray, unit: float) -> Regression:
    """Return a mean function whose coefficients are the average over some series."""
    mean, covariance = _mean_coefficients(table.series, series)
    maps = scipy.linalg.block_diag(*map(coefficient_map, table.effects))[:, 1:] / unit
    seen = slice(maps.shape[1])
    sizes, directions = np.linalg.eigh(covariance[seen, seen])
    root = np.pad(maps @ directions * np.sqrt(sizes.clip(0)), [(0, 0), (0, 1)])
    values = maps @ mean[seen]
    effects = [
        Effect(x.name, x.basis, x.variances, x.levels, False, values[at].reshape(x.level_count, -1))
        for x, at in zip(table.effects, spans(table.effects), strict=True)
    ]
    columns = list(getattr(effects[0].basis, "columns", ()))
    regression = Regression(0.0, np.zeros(len(columns)), columns)
    regression.set_estimates(effects, root)
    return regression


def member_model(
    table: TableAverage, scaling: Scaling, rows: Rows, choices: Choices, code: int | None = None
) -> Any:
    """Return a model of one series' rows, with its kernel of most weight and the table's family.

    :param code: the code of the series. The default is the longest series that is not constant, and
        the mean function then has the effects averaged over the series.
    """
    average, panel, family = table.series, table.series.panel, choices.family
    if code is None:
        series = int(np.argmax(panel.counts * ~panel.is_constant))
        some = np.flatnonzero(~panel.is_constant)
        some = evenly_spaced(some, choices.settings.weighing.effect_series)
    elif (series := int(panel.find(np.array([code]))[0])) < 0:
        raise ValueError(f"The model has no rows of {scaling.columns.series_name(code)!r}.")
    else:
        some = np.array([series] if panel.counts[series] > 1 else [], int)
    is_own = (panel.starts[series] <= panel.places) & (panel.places < panel.starts[series + 1])
    observations = scaling.observations(rows.where(is_own))
    logged, values = family.link is not None, family.working_values(observations)

    mean = _mean_function(table, some, scaling.spread)
    left = values - np.ravel(mean(observations.X.astype(gpflow.default_float())))
    mean.centre, mean.unit = float(left.mean()), default_effects.spread_of(values)
    mean.coefficients.assign(mean.coefficients + mean.centre * np.eye(len(mean.columns) + 1)[0])
    kernels = average.kernels.take(average.members[series, :1] % average.kernel_count)
    scale = _LEAST_SCALE * mean.unit**2
    if panel.counts[series] > 1:
        squares = evidence_terms(kernels, average.batch(np.array([series])))[0][0, int(logged)]
        scale = max(scale, float(squares) / (panel.counts[series] - 1) / scaling.spread**2)
    level = gpflow.kernels.Constant(mean.unit**2, active_dims=[0])
    level._name = "level"  # noqa: SLF001 (GPflow's constructor takes none)
    kernel = gpflow.kernels.Sum([level, *_kernel(average, series, logged, scale, scaling.spread)])

    likelihood, noise = family.likelihood(None), scale * float(kernels.noise[0])
    family.start(likelihood, observations, noise)
    chosen_method, parts = method.decide(choices, kernel, observations), {"mean_function": mean}
    data = observations.data
    model = method.build(
        chosen_method, choices, scaling, data, kernel, likelihood=likelihood, **parts
    )
    if choices.has_sites:
        sites.assign_sites(model, values / noise, np.full(len(values), 1 / noise))
    return model
