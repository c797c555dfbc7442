"""A fitted model in words, in the table's own units."""

from collections.abc import Callable
from typing import Any

import gpflow
import numpy as np

from ..effects.bases import Harmonics, Slope
from ..effects.regression import Effect, Regression
from ..kernels import CauchySpectralMixture, Separable
from ..reading.dates import DAY
from ..sde.factors import Factor
from ..training import History
from .design import Design
from .predictive import family, student_scale
from .report import Report
from .scaling import Scaling

Lines = list[tuple[str, str]]  # a label and its text
LINKS = {"poisson": "log", "negative-binomial": "log", "bernoulli": "logit"}
_UNDETERMINED = 1.0  # a standard error of the log, at which the interval spans a factor of 50


def rounded(value: Any) -> str:
    value = float(np.asarray(value).item())
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.3g}"


def terms_of(kernel: gpflow.kernels.Kernel) -> list[gpflow.kernels.Kernel]:
    return list(kernel.kernels) if isinstance(kernel, gpflow.kernels.Sum) else [kernel]


def term_name(term: gpflow.kernels.Kernel) -> str:
    return str(term.name).replace("_", " ")


def _span(days: Any, dated: bool) -> str:
    if not dated:
        return rounded(days)
    if days >= 0.5:
        return f"{rounded(days)} days"
    return f"{rounded(24 * days)} hours" if 24 * days >= 0.5 else f"{rounded(DAY * days)} seconds"


def _reach(kernel: Any, scaling: Scaling, given: tuple[int, ...]) -> list[str]:
    """A kernel's lengthscales in words. It is called with the `given` columns of X."""
    columns = scaling.columns
    if isinstance(kernel, Separable):
        return _reach(kernel.time, scaling, given[:1]) + _reach(kernel.space, scaling, given[1:])
    if isinstance(kernel, gpflow.kernels.Product):
        return [words for factor in kernel.kernels for words in _reach(factor, scaling, given)]
    if isinstance(kernel, CauchySpectralMixture):
        return [
            f"period {_span(1 / kernel.frequencies[0], columns.dated)}",
            f"{kernel.variances.shape[0]} harmonic(s)",
            f"changes over {_span(kernel.lengthscales[0], columns.dated)}",
        ]
    if isinstance(kernel, gpflow.kernels.Periodic):
        return [f"period {_span(np.ravel(kernel.period)[0], columns.dated)}"]
    if not hasattr(kernel, "lengthscales"):
        return [type(kernel).__name__]
    scales, active = np.ravel(kernel.lengthscales), list(Factor(kernel, given).active())
    if active == [0]:
        return [_span(scales[0], columns.dated)]
    if active != scaling.space:
        return [f"{type(kernel).__name__} lengthscale {', '.join(map(rounded, scales))}"]
    names = [f"in {x}" for i, x in enumerate(columns.space) if i not in (columns.degrees or ())]
    if columns.degrees:
        names = ["", "km east-west", "km north-south", *names]  # The first is up.
    pairs = zip(np.broadcast_to(scales, len(names)), names, strict=True)
    return [f"{rounded(scale)} {name}" for scale, name in pairs if name]


def describe_data(design: Design, unused: int) -> Lines:
    times, places = design.inputs[:, 0], len(design.stations[0])
    first, last = design.columns.times([times.min(), times.max()]).shown().astype(str)
    text = f"{len(times):,} rows, {first} to {last}"
    if places > 1:
        text += f", at {places:,} places"
    if unused:
        text += f"; {unused:,} more lack a value"
    return [("data", text)]


def describe_fit(model: Any, pseudo_points: int, history: History | None, report: Report) -> Lines:
    points = f", {pseudo_points} pseudo-points" if pseudo_points and not report.method else ""
    lines = [("model", f"{type(model).__name__}, {family(model.likelihood)}{points}")]
    lines += [
        (name, text) for name, text in (("method", report.method), ("clock", report.clock)) if text
    ]
    if history:
        lines.append(("fit", f"{history.steps} steps, {history.message}"))
    return lines


def _ranges(term: Any, scaling: Scaling, X: np.ndarray, errors: np.ndarray) -> list[str]:
    """Of a term of the default kernel, but for those that the data do not determine."""
    over_time, *others = term.kernels
    words = _reach(term, scaling, tuple(range(X.shape[1])))
    in_space = [x for x in others if not isinstance(x, gpflow.kernels.Periodic)]
    axes = scaling.space_axes if in_space else ()
    scales = [over_time.lengthscales, *(in_space[0].lengthscales[-len(axes) :] if axes else ())]
    extents = [np.linalg.norm(np.ptp(X[:, columns], axis=0)) for columns in ((0,), *axes)]
    names = [
        x for i, x in enumerate(scaling.columns.space) if i not in (scaling.columns.degrees or ())
    ]
    directions = [
        "in time",
        *(["east-west", "north-south"] if scaling.columns.degrees else []),
        *(f"in {x}" for x in names),
    ]
    for i, (scale, extent) in enumerate(zip(scales, extents, strict=True)):
        if errors[1 + i] > _UNDETERMINED or scale > 3 * extent:
            words[i] = f"range {directions[i]} not determined"
    smoothness = " × ".join(f"{type(x).__name__[-2]}/2" for x in (over_time, *in_space))
    return [*words, f"Matérn {smoothness}"]


def _describe_effect(effect: Effect, scaling: Scaling, size: Callable[[Any], str]) -> str:
    assert effect.coefficients is not None
    basis, dated, deviation = effect.basis, scaling.columns.dated, np.sqrt(effect.variances.sum())
    if isinstance(basis, Slope):
        slope = effect.coefficients.item() / basis.spread
        if dated and basis.spread > 100:
            return f"{size(365.2425 * slope)} a year"
        return f"{size(slope)} {'a day' if dated else f'per unit of {scaling.columns.time}'}"
    if effect.levels is None:
        deviation = np.linalg.norm(effect.coefficients)
    else:
        deviation = np.linalg.norm(effect.coefficients.std(0))
    if not isinstance(basis, Harmonics):
        return f"std {size(deviation)}"
    period, count = _span(basis.period, dated), len(basis.multiples)
    return f"std {size(deviation / 2**0.5)}, period {period}, {count} harmonic(s)"


def describe_parameters(model: Any, scaling: Scaling, units: str | None, report: Report) -> Lines:
    columns, likelihood, name = scaling.columns, model.likelihood, family(model.likelihood)
    units = f"({LINKS[name]} scale)" if name in LINKS else units

    def size(value: Any) -> str:
        return rounded(scaling.spread * value) + (f" {units}" if units else "")

    rows, terms, lines = model.data[0].numpy(), terms_of(model.kernel), []
    X, is_default = rows[-1:].astype(gpflow.default_float()), len(report.errors) == len(terms) + 1
    for index, term in enumerate(terms):
        words = [f"std {size(np.sqrt(np.mean(term(X, full_cov=False))))}"]
        if not is_default or not isinstance(term, gpflow.kernels.Product):
            words += _reach(term, scaling, tuple(range(X.shape[1])))
        else:
            words += _ranges(term, scaling, rows, report.errors[index])
            if term.name == "drift":
                span, over_time = np.ptp(rows[:, 0]), term.kernels[0]
                wander = np.sqrt(2 * span * over_time.variance / over_time.lengthscales)
                words[:2] = [
                    f"a random walk of about {size(wander)} in {_span(span, columns.dated)}"
                ]
        lines.append((term_name(term), ", ".join(words)))
    if name == "gaussian":
        variance = np.mean(likelihood.conditional_variance(X, X[:, :1]))
        lines.append(("noise", f"std {size(np.sqrt(variance))}"))
    elif name == "student-t":
        scale = np.mean(student_scale(likelihood, X))
        lines.append(("noise", f"scale {size(scale)}, df {likelihood.df:g}"))
    elif name == "negative-binomial":
        lines.append(("dispersion", rounded(likelihood.dispersion)))
    if isinstance(model.mean_function, Regression):
        intercept, *weights = model.mean_function.coefficients.numpy()
        lines.append(("mean", size(intercept + scaling.centre / scaling.spread)))
        spreads = scaling.spreads[columns.places.stop :]
        for column, weight, spread in zip(columns.covariates, weights, spreads, strict=False):
            lines.append((column, f"{size(weight / spread)} per unit"))
        lines += [(x.name, _describe_effect(x, scaling, size)) for x in model.mean_function.effects]
    return lines
