"""The effect of one covariate on f, relative to an average row, with its standard error."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..data.scaling import Scaling
from ..fit.effects.levels import Groups
from ..fit.effects.regression import Regression, spans
from .targets import mean_of_target


class CovariateEffect(NamedTuple):
    """A covariate's effect at M of its values, in the target's units or on the link's scale."""

    values: np.ndarray  # of the covariate: numbers, or the labels of groups
    estimate: np.ndarray
    std: np.ndarray


def covariate_effect(
    mean: Regression, scaling: Scaling, X: np.ndarray, name: str, points: int, target: int = 0
) -> CovariateEffect:
    """Return the effect of the covariate `name`, across the range that it has in the rows X [N, D].

    :param points: how many evenly spaced values to take. A column of labels takes each fitted
        group.
    :param target: the code of the target, if there are several.
    """
    if scaling.columns.targets:
        mean, scaling = mean_of_target(mean, target), scaling.of_target(target)
    assert mean.root is not None
    columns, effects = scaling.columns, mean.all_effects()
    groups = dict(columns.groups)
    index = [*columns.covariates, *groups].index(name)
    column, given = [*scaling.covariates, *scaling.groups][index], columns.places.stop + index
    if name in groups:
        (levels,) = (x.levels for x in effects if x.column == column)
        assert isinstance(levels, Groups)
        at, values = levels.codes, np.array(groups[name])[levels.codes.astype(int)]
    else:
        at = np.linspace(X[:, column].min(), X[:, column].max(), points)
        values = scaling.offsets[given] + scaling.spreads[given] * at

    # Columns of X and curves are centred on the fitted rows, and groups on their own average.
    rows, design = np.zeros([len(at), X.shape[1]]), np.zeros([len(at), len(mean.root)])
    rows[:, column] = at
    if name not in groups:
        design[:, 1 + index] = at
    for effect, span in zip(effects, spans(effects), strict=True):
        if effect.column == column:
            design[:, span] = np.eye(len(at)) if name in groups else effect.basis(tf.constant(rows))
    coefficients = np.concatenate([np.ravel(x.coefficients) for x in effects])  # type: ignore[arg-type]
    estimate, std = design @ coefficients, np.linalg.norm(design @ mean.root, axis=1)
    return CovariateEffect(values, scaling.spread * estimate, scaling.spread * std)
