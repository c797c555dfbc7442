"""The parameters of several targets: each one's mean, its size in each term, and correlations."""

import dataclasses
import itertools
import re
from collections.abc import Iterator
from typing import Any

import gpflow
import numpy as np

from ..fit.effects.regression import Regression, spans
from ..fit.target_effects import EachTarget
from ..fit.terms.shared_noise import SHARED_NOISE
from .coefficients import of_mean
from .quantities import WANDER, Quantity, Units, named_terms, of_kernel, of_likelihood

_SIZES = ("std", "scale", WANDER)  # These differ between the targets.
_RAW = re.compile(r"\b(W|kappa|values)\[")  # The sizes and the correlations stand for these.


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


def of_means(mean: Any, units: Units) -> Iterator[Quantity]:
    """Yield the mean's coefficients. Those of one of several targets begin with its name."""
    if not (units.scaling.columns.targets and isinstance(mean, Regression)):
        yield from of_mean(mean, units)
        return
    for code, (name, own) in enumerate(_each_target(units).items()):
        for quantity in of_mean(mean_of_target(mean, code), own):
            yield quantity._replace(part=f"{name} {quantity.part}")


def _side_by_side(of_targets: dict[str, list[Quantity]]) -> list[Quantity]:
    """Return each size once for each target, and every other quantity once."""
    result = []
    for same in zip(*of_targets.values(), strict=True):
        if same[0].what in _SIZES:
            pairs = zip(of_targets, same, strict=True)
            result += [x._replace(what=f"{x.what} of {name}") for name, x in pairs]
        elif not _RAW.search(same[0].name):
            result.append(same[0])
    return result


def _correlations(part: str, covariance: np.ndarray, names: list[str]) -> Iterator[Quantity]:
    sizes = np.sqrt(np.diag(covariance)).clip(1e-150)
    for i, j in itertools.combinations(range(len(names)), 2):
        value = float(covariance[i, j] / sizes[i] / sizes[j])
        what = f"of {names[i]} and {names[j]}"
        yield Quantity(f"{part} correlation", what, value, support=(-1.0, 1.0))


def of_covariance(model: Any, units: Units) -> Iterator[Quantity]:
    """Yield the parameters of the kernel and of the likelihood, for one target or several."""
    if not units.scaling.columns.targets:
        yield from (*of_kernel(model.kernel, units), *of_likelihood(model.likelihood, units))
        return
    each = _each_target(units)
    names, rows = list(each), np.array([x.X[0] for x in each.values()], gpflow.default_float())
    of_terms = _side_by_side({name: list(of_kernel(model.kernel, x)) for name, x in each.items()})
    noises = {name: list(of_likelihood(model.likelihood, x)) for name, x in each.items()}
    is_gaussian = any(x.name == "noise std" for x in noises[names[0]])
    of_noise = _side_by_side(noises)
    for part, term in named_terms(model.kernel).items():
        own, covariance = [x for x in of_terms if x.part == part], term(rows).numpy()
        if term.name == SHARED_NOISE and is_gaussian:
            # Only repeated readings could tell this from each target's own noise, so they are one.
            spreads = np.ravel(units.scaling.spread)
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
