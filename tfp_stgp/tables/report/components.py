"""The parts that add up to the mean of f: the level, each effect, and each term of the kernel."""

from typing import Any, NamedTuple

import gpflow
import numpy as np
import pandas as pd
import tensorflow as tf

from ..data.scaling import Scaling
from ..data.schema import Schema
from ..data.varying import period_name
from ..fit.effects.bases import Harmonics, Spline
from ..fit.effects.regression import Effect, Regression
from .quantities import named_terms, numbered

LEVEL = "level"


class Component(NamedTuple):
    """One part at N rows, in the target's units or on the scale of the link."""

    mean: np.ndarray
    variance: np.ndarray | None = None  # of a term of the kernel, given the mean's coefficients

    def extent(self) -> tuple[float, float]:
        """Return the least and the greatest value, with two standard deviations to each side."""
        reach = 0 if self.variance is None else 2 * np.sqrt(np.maximum(self.variance, 0))
        return float(np.min(self.mean - reach)), float(np.max(self.mean + reach))


def _name(effect: Effect, scaling: Scaling) -> str:
    """Return the effect's component. A covariate's curve and its slope have the same."""
    if isinstance(effect.basis, Harmonics):
        period = period_name(effect.basis.period * scaling.spreads[0], scaling.columns)
        return f"{effect.name} {period}"
    return effect.name.removesuffix(" curve") if isinstance(effect.basis, Spline) else effect.name


def _of_mean(mean: Any, scaling: Scaling, X: tf.Tensor) -> dict[str, np.ndarray]:
    if not isinstance(mean, Regression):
        return {LEVEL: np.ravel(mean(tf.cast(X, gpflow.default_float()))) + np.zeros(len(X))}
    intercept, *weights = mean.coefficients.numpy()
    parts = [(LEVEL, np.full(len(X), intercept))]
    slopes = zip(scaling.columns.covariates, weights, mean.columns, strict=True)
    parts += [(name, weight * X[:, column].numpy()) for name, weight, column in slopes]
    parts += [(_name(effect, scaling), effect(X).numpy()) for effect in mean.effects]
    sums: dict[str, np.ndarray] = {}
    for index, (name, values) in enumerate(parts):
        key = f"{name} effect" if index and name == LEVEL else name
        sums[key] = sums.get(key, 0) + values
    return sums


def components_at(
    model: Any, posterior: Any, scaling: Scaling, inputs: np.ndarray
) -> dict[str, Component]:
    """Return the components, by name, of a model with that posterior at `Schema.inputs`."""
    X, spread = scaling.inputs(inputs), scaling.spread
    effects = {name: spread * x for name, x in _of_mean(model.mean_function, scaling, X).items()}
    effects[LEVEL] += scaling.centre
    parts = [Component(values) for values in effects.values()]
    for mean, variance in posterior.predict_components(X):
        parts.append(Component(spread * np.ravel(mean), spread**2 * np.ravel(variance)))
    return dict(zip(numbered([*effects, *named_terms(model.kernel)]), parts, strict=True))


def as_table(
    parts: dict[str, Component], columns: Schema, inputs: np.ndarray, whole: np.ndarray
) -> pd.DataFrame:
    """Return a column for each component. The time, place and series are the index.

    :param whole: which of the inputs the components are of. The other rows are left empty.
    """
    values = np.full([len(inputs), len(parts)], np.nan)
    values[whole] = np.column_stack([part.mean for part in parts.values()])[: whole.sum()]
    keys = columns.frame(inputs).set_index([columns.time, *columns.space, *columns.series]).index
    return pd.DataFrame(values, keys, list(parts))
