"""The parameters of a model of several targets.

Each target has its own mean, and its own size in each term of the kernel and in the noise. Each
term also has a correlation for each pair of targets. The ranges are shared.
"""

import dataclasses
import itertools
import re
from collections.abc import Iterator
from typing import Any

import gpflow
import numpy as np

from tfp_stgp.likelihoods.censored import uncensored
from tfp_stgp.likelihoods.target_noise import ByTarget

from ..fit.effects.regression import Regression, spans
from ..fit.target_effects import EachTarget
from ..fit.terms.shared_noise import SHARED_NOISE
from .coefficients import mean_quantities
from .quantities import (
    WANDER,
    Quantity,
    Units,
    kernel_quantities,
    likelihood_quantities,
    named_terms,
)

_SIZES = ("std", "scale", WANDER)  # These differ between the targets.
_RAW = re.compile(r"\b(W|kappa|values)\[")  # These are reported as sizes and correlations.


def mean_of_target(mean: Regression, code: int) -> Regression:
    """Return one target's part of a mean, as the mean of a table with that target alone."""
    effects = mean.all_effects()
    all_spans = spans(effects)
    root = np.zeros([all_spans[-1].stop, 0]) if mean.root is None else mean.root
    own, roots = [], []
    for effect, span in zip(effects[1:], all_spans[1:], strict=True):
        assert isinstance(effect.levels, EachTarget)
        count, levels = len(effect.levels.spreads), effect.levels.within
        coefficients = np.split(np.asarray(effect.coefficients), count)[code]
        own.append(dataclasses.replace(effect, levels=levels, coefficients=coefficients))
        roots.append(np.split(root[span], count)[code])
    # The first effects are what the target adds to the shared intercept and to each shared slope.
    size = all_spans[0].stop
    plane = mean.coefficients.numpy() + np.ravel([x.coefficients for x in own[:size]])
    result = Regression(plane[0], plane[1:], list(mean.columns))
    result.effects = tuple(own[size:])
    result.root = np.vstack([root[:size] + np.vstack(roots[:size]), *roots[size:]])
    return result


def _each_target(units: Units) -> dict[str, Units]:
    """Return each target's units by its name, with the same rows taken as readings of it."""
    scaling, result = units.scaling, {}
    for code, name in enumerate(scaling.columns.targets):
        X = units.X.copy()
        X[:, scaling.target_column] = code
        result[name] = units._replace(scaling=scaling.of_target(code), X=X)
    return result


def mean_quantities_by_target(mean: Any, units: Units) -> Iterator[Quantity]:
    """Yield the mean's coefficients. With several targets, each name starts with its target's."""
    if not (units.scaling.columns.targets and isinstance(mean, Regression)):
        yield from mean_quantities(mean, units)
        return
    for code, (name, own) in enumerate(_each_target(units).items()):
        for quantity in mean_quantities(mean_of_target(mean, code), own):
            yield quantity._replace(part=f"{name} {quantity.part}")


def _for_each_target(
    of_first: list[Quantity], sizes: np.ndarray, names: list[str]
) -> Iterator[Quantity]:
    """Yield the first target's quantities, with each size scaled to every target's in turn."""
    for x in of_first:
        if x.what in _SIZES:
            for name, size in zip(names, sizes / sizes[0] * x.estimate, strict=True):
                yield x._replace(what=f"{x.what} of {name}", estimate=float(size))
        elif not _RAW.search(x.name):
            yield x


def _correlations(part: str, covariance: np.ndarray, names: list[str]) -> Iterator[Quantity]:
    """Yield the correlation of each pair of targets, from their covariance [T, T] in one term."""
    sizes = np.sqrt(np.diag(covariance)).clip(1e-150)
    for i, j in itertools.combinations(range(len(names)), 2):
        value = float(covariance[i, j] / sizes[i] / sizes[j])
        what = f"of {names[i]} and {names[j]}"
        yield Quantity(f"{part} correlation", what, value, support=(-1.0, 1.0))


def covariance_quantities(model: Any, units: Units) -> Iterator[Quantity]:
    """Yield the parameters of the kernel and of the likelihood, for one target or several."""
    if not units.scaling.columns.targets:
        yield from (
            *kernel_quantities(model.kernel, units),
            *likelihood_quantities(model.likelihood, units),
        )
        return
    each = _each_target(units)
    names, rows = list(each), np.array([x.X[0] for x in each.values()], gpflow.default_float())
    first, spreads = each[names[0]], np.ravel(units.scaling.spread)
    likelihood = uncensored(model.likelihood)
    of_terms, of_first = (
        list(kernel_quantities(model.kernel, first)),
        list(likelihood_quantities(likelihood, first)),
    )
    is_gaussian, noises = any(x.name == "noise std" for x in of_first), spreads
    if isinstance(getattr(likelihood, "variance", None), ByTarget):
        noises = spreads * np.sqrt(likelihood.variance.values.numpy())
    elif isinstance(getattr(likelihood, "scale", None), ByTarget):
        noises = spreads * likelihood.scale.values.numpy()
    of_noise = list(_for_each_target(of_first, noises, names))
    for part, term in named_terms(model.kernel).items():
        covariance, of_term = term(rows).numpy(), [x for x in of_terms if x.part == part]
        own = list(_for_each_target(of_term, spreads * np.sqrt(np.diag(covariance)), names))
        if term.name == SHARED_NOISE and is_gaussian:
            # Only repeated readings could tell this from each target's own noise, so they are one.
            covariance += np.diag(np.square([x.estimate for x in of_noise] / spreads))
            pairs = zip(of_noise, spreads * np.sqrt(np.diag(covariance)), strict=True)
            of_noise = [x._replace(estimate=float(size)) for x, size in pairs]
            of_noise += _correlations("noise", covariance, names)
            continue
        ranges = [x for x in own if x.what.startswith("lengthscale")]
        yield from () if term.name == SHARED_NOISE else ranges
        yield from (x for x in own if x not in ranges)
        yield from _correlations(part, covariance, names)
    yield from of_noise
