"""A fitted model in words, in the table's own units."""

from typing import Any

import gpflow
import numpy as np

from ..kernels import CauchySpectralMixture, Separable
from ..reading.dates import DAY
from ..sde.factors import Factor
from ..training import History
from .defaults import Regression
from .design import Design
from .predictive import family, student_scale
from .scaling import Scaling

Lines = list[tuple[str, str]]  # a label and its text
LINKS = {"poisson": "log", "negative-binomial": "log", "bernoulli": "logit"}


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


def describe_fit(model: Any, pseudo_points: int, history: History | None) -> Lines:
    points = f", {pseudo_points} pseudo-points" if pseudo_points else ""
    lines = [("model", f"{type(model).__name__}, {family(model.likelihood)}{points}")]
    if history:
        lines.append(("fit", f"{history.steps} steps, {history.message}"))
    return lines


def describe_parameters(model: Any, scaling: Scaling, units: str | None) -> Lines:
    columns, likelihood, name = scaling.columns, model.likelihood, family(model.likelihood)
    units = f"({LINKS[name]} scale)" if name in LINKS else units

    def size(value: Any) -> str:
        return rounded(scaling.spread * value) + (f" {units}" if units else "")

    X, lines = model.data[0][-1:].numpy().astype(gpflow.default_float()), []
    for term in terms_of(model.kernel):
        deviation = np.sqrt(np.mean(term(X, full_cov=False)))
        reach = _reach(term, scaling, tuple(range(X.shape[1])))
        lines.append((term_name(term), ", ".join([f"std {size(deviation)}", *reach])))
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
    return lines
