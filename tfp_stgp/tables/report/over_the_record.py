"""What the data say of f over the fitted rows, even where they do not determine the parameters.

A drift, or a term that lasts longer than the record, can stand in for the intercept. The data then
determine neither the intercept nor that term's variance. They still determine the average of f
over the rows, and how far the term moves within them, so a summary gives those instead.

Both come from dense kriging of a sample of the rows, which compiles nothing under any method. The
intercept has a flat prior (Rasmussen and Williams, 2006, section 2.7).
"""

from typing import Any, NamedTuple

import gpflow
import numpy as np

from ..data.scaling import Scaling
from ..fit.noisy_rows import NoisyRows, noisy_rows
from .phrases import AVERAGE_OVER_ROWS
from .quantities import ANY, Quantity, named_terms

_MOST_ROWS = 1000  # that are kriged
# The intercept is not determined if its standard error exceeds this share of the readings' standard
# deviation. Its 95% interval is then about as wide as the bulk of the readings.
_MOST_RELATIVE_ERROR = 0.4


class OverRows(NamedTuple):
    """The posterior of f over some rows, in the model's units."""

    level: float  # the mean of the average of f
    error: float  # the standard deviation of that average
    spans: dict[str, float]  # the range of each term's posterior mean, by the term's name


def _stratified_sample(rows: NoisyRows) -> NoisyRows:
    """Return all the rows or, of many, one at random from each of equal stretches in time."""
    count, order = len(rows.X), np.lexsort([rows.values, *rows.X.T[::-1]])
    edges = np.linspace(0, count, min(count, _MOST_ROWS) + 1).round().astype(int)
    return rows.take(order[np.random.default_rng(0).integers(edges[:-1], edges[1:])])


def krige(model: Any, rows: NoisyRows) -> OverRows:
    """Return the level of f and the span of each term, over some of a model's rows."""
    X, values, noise = _stratified_sample(rows)
    X, count = X.astype(gpflow.default_float()), len(X)
    # Given X twice, a White term is zero. The noise has it already.
    terms = {name: np.array(term(X, X), float) for name, term in named_terms(model.kernel).items()}
    covariance = np.sum(list(terms.values()), 0)
    noise = noise + np.finfo(X.dtype).eps * np.trace(covariance)
    precision = np.linalg.inv(covariance + np.diag(noise))
    sums = precision.sum(1)
    precision -= np.outer(sums, sums) / sums.sum()  # This integrates the intercept out.
    weights = precision @ (values - np.ravel(model.mean_function(X)))
    # f is the values less their noise, so its posterior covariance is that of the noise.
    f = values - noise * weights
    variance = max(noise.sum() - noise @ precision @ noise, 0) / count**2
    if count < len(rows.X):  # Differences between successive strata show the sample's own error.
        variance += np.mean(np.diff(f) ** 2) / 2 * (1 / count - 1 / len(rows.X))
    spans = {name: float(np.ptp(term @ weights)) for name, term in terms.items()}
    return OverRows(float(f.mean()), float(np.sqrt(variance)), spans)


def with_levels(quantities: list[Quantity], model: Any, scaling: Scaling) -> list[Quantity]:
    """Return the quantities, with the level of f in place of each undetermined intercept."""
    result, names = list(quantities), [x.name for x in quantities]
    prefixes = [f"{name} " for name in scaling.columns.targets] or [""]
    if f"{prefixes[0]}mean" not in names:
        return result
    rows, column = noisy_rows(model), scaling.target_column
    for code, prefix in enumerate(prefixes):
        own = rows if column is None else rows.take(rows.X[:, column] == code)
        index, target = names.index(f"{prefix}mean"), scaling.of_target(code)
        # A weak site has a wild value, so the values count by their precisions.
        spread = np.sqrt(np.cov(own.values, ddof=0, aweights=1 / own.noise))
        if result[index].error > _MOST_RELATIVE_ERROR * target.spread * spread:
            level, error, _ = krige(model, own)
            level, error = target.centre + target.spread * level, target.spread * error
            unit = result[index].unit
            result[index] = Quantity(f"{prefix}level", AVERAGE_OVER_ROWS, level, unit, ANY, error)
    return result


def spans_of_terms(model: Any, scaling: Scaling) -> dict[str, float]:
    """Return each term's span in the table's units. Several targets share no unit, and get none."""
    if scaling.columns.targets:
        return {}
    return {name: scaling.spread * x for name, x in krige(model, noisy_rows(model)).spans.items()}
