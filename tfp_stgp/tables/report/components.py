"""The parts that add up to the mean of f: the level, each effect, and each term of the kernel."""

from typing import Any, NamedTuple

import gpflow
import numpy as np
import pandas as pd
import tensorflow as tf

from ..data.scaling import Scaling
from ..data.schema import TARGET, Schema
from ..data.varying import period_name
from ..fit.effects.bases import Harmonics, Spline
from ..fit.effects.regression import Effect, Regression
from ..fit.target_effects import OWN_LEVEL
from .quantities import named_terms, numbered

LEVEL = "level"


class Component(NamedTuple):
    """One additive part of f at N rows, in the target's units or on the scale of the link."""

    mean: np.ndarray
    variance: np.ndarray | None = None  # of a term of the kernel, given the mean's coefficients

    def extent(self) -> tuple[float, float]:
        """Return the least and the greatest value, with two standard deviations to each side."""
        reach = 0 if self.variance is None else 2 * np.sqrt(np.maximum(self.variance, 0))
        return float(np.min(self.mean - reach)), float(np.max(self.mean + reach))


def _name(effect: Effect, scaling: Scaling) -> str:
    """Return the name of an effect's component. A covariate's curve and its slope share one."""
    if isinstance(effect.basis, Harmonics):
        period = period_name(effect.basis.period * scaling.spreads[0], scaling.columns)
        return f"{effect.name} {period}"
    return effect.name.removesuffix(" curve") if isinstance(effect.basis, Spline) else effect.name


def _parts_of_mean(mean: Any, scaling: Scaling, X: tf.Tensor) -> dict[str, np.ndarray]:
    """Return the additive parts [N] of a mean function at the rows X, in the model's units."""
    if not isinstance(mean, Regression):
        return {LEVEL: np.ravel(mean(tf.cast(X, gpflow.default_float()))) + np.zeros(len(X))}
    intercept, *weights = mean.coefficients.numpy()
    slopes = zip(scaling.columns.covariates, weights, mean.columns, strict=True)
    parts = [(name, weight * X[:, column].numpy()) for name, weight, column in slopes]
    sums = {LEVEL: np.full(len(X), intercept)}
    for effect in mean.effects:
        if effect.name == OWN_LEVEL:
            sums[LEVEL] += effect(X).numpy()
        else:
            parts.append((_name(effect, scaling), effect(X).numpy()))
    for name, values in parts:
        key = f"{name} effect" if name == LEVEL else name
        sums[key] = sums.get(key, 0) + values
    return sums


def components_at(
    model: Any, posterior: Any, scaling: Scaling, inputs: np.ndarray
) -> dict[str, Component]:
    """Return the components, by name, of a model with that posterior at `Schema.inputs`."""
    X, (centre, spread) = scaling.inputs(inputs), scaling.target_scale(inputs)
    effects = {
        name: spread * x for name, x in _parts_of_mean(model.mean_function, scaling, X).items()
    }
    effects[LEVEL] += centre
    terms = {}
    for name, (mean, variance) in zip(
        named_terms(model.kernel), posterior.predict_components(X), strict=True
    ):
        if name == LEVEL:  # A member of an average holds its level in the kernel.
            effects[LEVEL] += spread * np.ravel(mean)
        else:
            terms[name] = Component(spread * np.ravel(mean), spread**2 * np.ravel(variance))
    parts = [*map(Component, effects.values()), *terms.values()]
    return dict(zip(numbered([*effects, *terms]), parts, strict=True))


def components_of_average(
    answers: Any, scaling: Scaling, inputs: np.ndarray, is_logged: bool
) -> dict[str, Component]:
    """Return the components of each series' heaviest kernel, and what the other kernels add."""
    codes, count = scaling.columns.separate_codes(inputs), len(inputs)
    found: dict[str, Component] = {}
    for code in np.unique(codes):
        model, rows = answers.model_of(code), codes == code
        for name, part in components_at(model, model, scaling, inputs[rows]).items():
            whole = found.setdefault(name, Component(np.zeros(count), np.zeros(count)))
            whole.mean[rows] = part.mean
            if part.variance is None:
                found[name] = Component(whole.mean)
            elif whole.variance is not None:
                whole.variance[rows] = part.variance
    predictive = answers.predictive(scaling.inputs(inputs))
    mean = (
        predictive.mean_of_log if is_logged else scaling.centre + scaling.spread * predictive.mean
    )
    return found | {"other kernels": Component(mean - sum(x.mean for x in found.values()))}


def as_table(
    parts: dict[str, Component], columns: Schema, inputs: np.ndarray, whole: np.ndarray
) -> pd.DataFrame:
    """Return a column for each component. The time, place and series are the index.

    :param whole: marks the inputs [N] that the components were computed at. The other rows lack an
        input, and are left empty.
    """
    values = np.full([len(inputs), len(parts)], np.nan)
    values[whole] = np.column_stack([part.mean for part in parts.values()])[: whole.sum()]
    frame = columns.frame(inputs)
    names = [columns.time, *columns.space, *columns.series, *([TARGET] if columns.targets else [])]
    keys = frame.set_index(names if columns.has_time else names[1:]).index
    return pd.DataFrame(values, keys, list(parts))
