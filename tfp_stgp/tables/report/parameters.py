"""A table model's parameters with their standard errors, which the delta method gives."""

import copy
from typing import Any

import gpflow
import numpy as np
import pandas as pd

from tfp_stgp.kernels import Rotated

from ..families import family_of
from ..fit.mean import has_coefficient_covariance
from .information import Entry, entries_of, parameter_root
from .quantities import Quantity, Units, numbered, parameters_in, terms_of
from .record import Report
from .targets import of_covariance, of_means


def _reported_parameters(model: Any) -> list[gpflow.Parameter]:
    """Those of the default kernel and its noise, in the order of `Report.errors`."""
    order, result = ("kernels[0].variance", "lengthscales"), []
    for term in terms_of(model.kernel):
        found = parameters_in(term)
        result += [found[path] for end in order for path in sorted(found) if path.endswith(end)]
    return [*result, *parameters_in(model.likelihood).values()]


def _reported_root(model: Any, report: Report) -> tuple[list[Entry], np.ndarray] | None:
    """The fit has already found the errors of the logs, unless it left a parameter out."""
    if not (report.errors and has_coefficient_covariance(model)):
        return None
    if any(isinstance(x, Rotated) for x in model.kernel.submodules):
        return None  # The fit has other parameters for a direction than its angle and ranges.
    entries, errors = entries_of(_reported_parameters(model)), np.concatenate(report.errors)
    if not family_of(model.likelihood).is_transformed_gaussian or len(entries) != len(errors):
        return None
    if not np.isfinite(errors).all():
        return None

    def log_slope(entry: Entry) -> float:
        value = entry.parameter.numpy
        return float(np.max(entry.slope(value, value()) / value()))

    errors = [
        x.parameter.trainable * y / log_slope(x) for x, y in zip(entries, errors, strict=True)
    ]
    return entries, np.diag(errors)


def _root(model: Any, report: Report, rows: int) -> tuple[list[Entry], np.ndarray]:
    """The numbers that training moved, and a root of their covariance."""
    if reported := _reported_root(model, report):
        return reported
    in_mean = {} if has_coefficient_covariance(model) else parameters_in(model.mean_function)
    parts = parameters_in(model.kernel), parameters_in(model.likelihood), in_mean
    trained = {id(x): x for part in parts for x in part.values() if x.trainable}
    entries = entries_of(list(trained.values()))
    if not entries or isinstance(model.kernel, gpflow.kernels.MultioutputKernel):
        return entries, np.full([len(entries), 1], np.nan)
    return entries, parameter_root(model, entries, rows, mean_moves=bool(in_mean))


def estimated(model: Any, units: Units, report: Report, rows: int) -> list[Quantity]:
    """:param rows: how many the parameters were fitted to."""
    model = copy.deepcopy(model)  # Its parameters are moved about.
    entries, root = _root(model, report, rows)
    mean = model.mean_function
    with_own_errors = list(of_means(mean, units)) if has_coefficient_covariance(model) else []

    def others() -> list[Quantity]:
        found = list(of_covariance(model, units))
        return found if with_own_errors else [*found, *of_means(mean, units)]

    def estimates() -> np.ndarray:
        return np.array([x.estimate for x in others()])

    here = estimates()
    slopes = np.reshape([x.slope(estimates, here) for x in entries], [len(entries), len(here)])
    pairs = zip(others(), np.linalg.norm(slopes.T @ root, axis=1), strict=True)
    return [*(x._replace(error=float(error)) for x, error in pairs), *with_own_errors]


def as_frame(quantities: list[Quantity], level: float) -> pd.DataFrame:
    rows = [(x.estimate, *x.interval(level), x.unit) for x in quantities]
    names = pd.Index(numbered([x.name for x in quantities]), name="parameter")
    return pd.DataFrame(rows, names, ["estimate", "lower", "upper", "unit"])
