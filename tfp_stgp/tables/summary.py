"""A fitted model in words, in the table's own units."""

from typing import TYPE_CHECKING, Any

import gpflow
import numpy as np

from ..kernels import CauchySpectralMixture, Separable
from ..models.timeline import distinct_places
from ..sde.factors import Factor
from .predictive import family
from .scaling import Regression, Scaling

if TYPE_CHECKING:
    from .model import TableModel

LINKS = {"poisson": "log", "negative-binomial": "log", "bernoulli": "logit"}


def figure(value: Any) -> str:
    value = float(np.asarray(value).item())
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.3g}"


def terms_of(kernel: gpflow.kernels.Kernel) -> list[gpflow.kernels.Kernel]:
    return list(kernel.kernels) if isinstance(kernel, gpflow.kernels.Sum) else [kernel]


def term_name(term: gpflow.kernels.Kernel) -> str:
    return str(term.name).replace("_", " ")


def _span(days: Any, dated: bool) -> str:
    if not dated:
        return figure(days)
    unit, length = next(
        x
        for x in (("days", 1), ("hours", 24), ("seconds", 86400))
        if days * x[1] >= 0.5 or x[1] > 24
    )
    return f"{figure(days * length)} {unit}"


def _reach(kernel: Any, scaling: Scaling, part: str = "") -> list[str]:
    columns = scaling.columns
    if isinstance(kernel, Separable):
        return _reach(kernel.time, scaling, "time") + _reach(kernel.space, scaling, "space")
    if isinstance(kernel, gpflow.kernels.Product):
        return [words for factor in kernel.kernels for words in _reach(factor, scaling, part)]
    if isinstance(kernel, CauchySpectralMixture):
        period, memory = (
            _span(x, columns.dated) for x in (1 / kernel.frequencies[0], kernel.lengthscales[0])
        )
        return [
            f"period {period}",
            f"{kernel.variances.shape[0]} harmonic(s)",
            f"changes over {memory}",
        ]
    if not hasattr(kernel, "lengthscales"):
        return [type(kernel).__name__]
    scales, given = (
        np.ravel(kernel.lengthscales),
        range(len(scaling.offsets) + bool(columns.degrees)),
    )
    read = Factor(kernel, tuple(given[:1] if part == "time" else given[bool(part) :])).active()
    if list(read) == [0]:
        return [_span(scales[0], columns.dated)]
    if list(read) != scaling.space:
        return [f"{type(kernel).__name__} lengthscale {', '.join(map(figure, scales))}"]
    names = [f"in {x}" for i, x in enumerate(columns.space) if i not in (columns.degrees or ())]
    names = ["", "km east-west", "km north-south"] * bool(columns.degrees) + names
    pairs = zip(np.broadcast_to(scales, len(names)), names, strict=True)
    return [f"{figure(scale)} {name}" for scale, name in pairs if name]


def _noise(likelihood: Any, X: np.ndarray, size: Any) -> list[tuple[str, str]]:
    name = family(likelihood)
    if name == "gaussian":
        return [
            ("noise", f"std {size(np.sqrt(np.mean(likelihood.conditional_variance(X, X[:, :1]))))}")
        ]
    if name == "student-t":
        return [
            (
                "noise",
                f"scale {size(np.mean(likelihood._scale(X)))}, df {likelihood.df:g}",
            )
        ]
    return [("dispersion", figure(likelihood.dispersion))] if name == "negative-binomial" else []


def summarise(fitted: "TableModel") -> str:
    model, scaling, history, inputs = (
        fitted.model,
        fitted.scaling,
        fitted.history,
        fitted.rows.inputs,
    )
    columns, name = scaling.columns, family(model.likelihood)
    unit = (
        f" ({LINKS[name]} scale)" if name in LINKS else f" {fitted.units}" if fitted.units else ""
    )

    def size(value: Any) -> str:
        return f"{figure(scaling.spread * value)}{unit}"

    first, last = columns.times([inputs[:, 0].min(), inputs[:, 0].max()]).shown().astype(str)
    places = len(distinct_places(inputs, range(1, 1 + len(columns.space)))[0])
    data = f"{len(inputs):,} rows, {first} to {last}" + f", at {places:,} places" * (places > 1)
    points = fitted.pseudo_points
    lines = [
        ("data", data + f"; {fitted.unused:,} more lack a value" * bool(fitted.unused)),
        (
            "model",
            f"{type(model).__name__}, {name}"
            + f", {len(points)} pseudo-points" * bool(len(points)),
        ),
    ]
    if history:
        lines.append(("fit", f"{history.steps} steps, {history.message}"))
    X = model.data[0][-1:].numpy().astype(gpflow.default_float())
    for term in terms_of(model.kernel):
        deviation = np.sqrt(np.mean(term(X, full_cov=False)))
        lines.append(
            (term_name(term), ", ".join([f"std {size(deviation)}", *_reach(term, scaling)]))
        )
    lines += _noise(model.likelihood, X, size)
    if isinstance(model.mean_function, Regression):
        intercept, *weights = model.mean_function.coefficients.numpy()
        lines.append(("mean", size(intercept + scaling.centre / scaling.spread)))
        spreads = scaling.spreads[1 + len(columns.space) :]
        for column, weight, spread in zip(columns.covariates, weights, spreads, strict=False):
            lines.append((column, f"{size(weight / spread)} per unit"))
    width = max(len(label) for label, _ in lines) + 2
    return "\n".join([columns.target, *(f"  {label:<{width}}{text}" for label, text in lines)])
