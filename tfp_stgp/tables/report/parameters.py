"""The reported parameters of a table's model, with their standard errors.

If the unconstrained parameters θ have the covariance R R', a reported quantity q(θ) has the
standard error |R' ∇q|. This is the delta method. The gradient is taken by finite differences. The
coefficients of the default mean need none of this, since the fit keeps their covariance.
"""

import copy
from typing import Any

import gpflow
import numpy as np
import pandas as pd

from tfp_stgp.kernels import Rotated

from ..families import family_of
from ..fit.mean import has_coefficient_covariance
from .fisher_information import Entry, entries_of, parameter_root
from .quantities import Quantity, Units, numbered, parameters_in, terms_of
from .record import Report
from .targets import covariance_quantities, mean_quantities_by_target


def _reported_parameters(model: Any) -> list[gpflow.Parameter]:
    """Return the parameters of the default kernel and its noise, in the order of
    `Report.errors`.
    """
    order, result = ("kernels[0].variance", "lengthscales"), []
    for term in terms_of(model.kernel):
        found = parameters_in(term)
        result += [found[path] for end in order for path in sorted(found) if path.endswith(end)]
    return [*result, *parameters_in(model.likelihood).values()]


def _root_from_the_fit(model: Any, report: Report) -> tuple[list[Entry], np.ndarray] | None:
    """Return the P entries and a diagonal root [P, P] of their covariance, from the fit's errors.

    The fit keeps the standard errors of the parameters' logs. The result is None unless those cover
    every parameter of this model.
    """
    if not (report.errors and has_coefficient_covariance(model)):
        return None
    if any(isinstance(x, Rotated) for x in model.kernel.submodules):
        return None  # The fit has other parameters for a direction than its angle and ranges.
    entries, errors = entries_of(_reported_parameters(model)), np.concatenate(report.errors)
    if not family_of(model.likelihood).is_transformed_gaussian or len(entries) != len(errors):
        return None
    if not np.isfinite(errors).all():
        return None

    def log_derivative(entry: Entry) -> float:
        value = entry.parameter.numpy
        return float(np.max(entry.derivative(value, value()) / value()))

    errors = [
        x.parameter.trainable * y / log_derivative(x) for x, y in zip(entries, errors, strict=True)
    ]
    return entries, np.diag(errors)


def _covariance_root(model: Any, report: Report, rows: int) -> tuple[list[Entry], np.ndarray]:
    """Return the P unconstrained numbers that were trained, and a root [P, P] of their covariance.

    Where the covariance cannot be found, the root is one column of NaN.
    """
    if reported := _root_from_the_fit(model, report):
        return reported
    in_mean = {} if has_coefficient_covariance(model) else parameters_in(model.mean_function)
    parts = parameters_in(model.kernel), parameters_in(model.likelihood), in_mean
    trained = {id(x): x for part in parts for x in part.values() if x.trainable}
    entries = entries_of(list(trained.values()))
    if not entries or isinstance(model.kernel, gpflow.kernels.MultioutputKernel):
        return entries, np.full([len(entries), 1], np.nan)
    return entries, parameter_root(model, entries, rows, mean_moves=bool(in_mean))


def quantities_with_errors(model: Any, units: Units, report: Report, rows: int) -> list[Quantity]:
    """Return every reported quantity of a model, with its standard error.

    :param rows: how many rows the parameters were fitted to.
    """
    model = copy.deepcopy(model)  # Its parameters are moved about.
    entries, root = _covariance_root(model, report, rows)
    mean = model.mean_function
    with_own_errors = (
        list(mean_quantities_by_target(mean, units)) if has_coefficient_covariance(model) else []
    )

    def others() -> list[Quantity]:
        found = list(covariance_quantities(model, units))
        return found if with_own_errors else [*found, *mean_quantities_by_target(mean, units)]

    def estimates() -> np.ndarray:
        return np.array([x.estimate for x in others()])

    here = estimates()
    slopes = np.reshape([x.derivative(estimates, here) for x in entries], [len(entries), len(here)])
    pairs = zip(others(), np.linalg.norm(slopes.T @ root, axis=1), strict=True)
    return [*(x._replace(error=float(error)) for x, error in pairs), *with_own_errors]


def as_frame(quantities: list[Quantity], level: float) -> pd.DataFrame:
    """Return the table of `TableModel.parameters`, with central intervals of that level."""
    rows = [(x.estimate, *x.interval(level), x.unit) for x in quantities]
    names = pd.Index(numbered([x.name for x in quantities]), name="parameter")
    return pd.DataFrame(rows, names, ["estimate", "lower", "upper", "unit"])
