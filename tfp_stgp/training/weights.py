"""A model's variables as Keras weights, in an order that freezing one does not change."""

import warnings
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from .._networks import layers_in
from ..models.base import Model

_KEY = "variable_{}"  # Older files have bare numbers for keys, and the trainable variables first.


def _as_found(model: tf.Module) -> list[tf.Variable]:
    weights = (x.value for layer in layers_in(model) for x in layer.variables)
    return list({x.ref(): x for x in (*model.variables, *weights)}.values())


def variables_of(model: tf.Module) -> list[tf.Variable]:
    """The parameters and the networks' weights, and then any sites."""
    sites = (
        {x.ref() for x in model.learned_variables().values()} if isinstance(model, Model) else ()
    )
    return sorted(_as_found(model), key=lambda x: x.ref() in sites)


def assign_all(variables: Sequence[tf.Variable], values: Sequence[Any], cure: str = "") -> None:
    """Or none of them, if any does not fit."""
    wanted, given = [tuple(x.shape) for x in variables], [np.shape(x) for x in values]
    if wanted != given:
        raise ValueError(
            f"The weights have shapes {given}, but the model's are {wanted}, so none was loaded. "
            f"Build the model as it was built when they were saved{cure}."
        )
    for variable, value in zip(variables, values, strict=True):
        variable.assign(np.asarray(value, variable.dtype.as_numpy_dtype))


def write_weights(model: tf.Module, store: Any) -> None:
    for index, variable in enumerate(variables_of(model)):
        store[_KEY.format(index)] = variable.numpy()


def read_weights(model: tf.Module, store: Any, trainable: Collection[Any]) -> None:
    """`trainable` has a reference to each variable that an older file is taken to put first."""
    keys = set(store.keys())
    if "0" not in keys:
        assign_all(variables_of(model), [store[_KEY.format(i)] for i in range(len(keys))])
        return
    variables = sorted(_as_found(model), key=lambda x: x.ref() not in trainable)
    values = [store[str(i)] for i in range(len(keys))]
    assign_all(variables, values, ", with the same parameters frozen")
    if len({x.shape for x in values}) < len(values):
        warnings.warn(
            "This weight file is in an older format, which does not say which parameters were "
            "frozen. If they were not the ones that are frozen now, the values are in the wrong "
            "places: freeze the same ones, make a new KerasModel, and load again. Then save anew.",
            stacklevel=2,
        )
