"""A model's variables as Keras weights, in an order that does not depend on which are frozen."""

import warnings
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.networks import layers_in
from tfp_stgp.models.base import Model

_KEY = "variable_{}"  # Older files have bare numbers for keys, and the trainable variables first.


def _prepared_variables(model: tf.Module, nested: bool = True) -> list[tf.Variable]:
    """Return each of the model's variables once, after creating any sites that it needs.

    :param nested: whether to include layers in dicts and nested lists, which older files omit.
    """
    if isinstance(model, Model):
        model.prepare_sites()  # Keras holds on to the variables that it is given.
    weights = (x.value for layer in layers_in(model, nested) for x in layer.variables)
    return list({x.ref(): x for x in (*model.variables, *weights)}.values())


def _sites_of(model: tf.Module) -> Collection[Any]:
    return {x.ref() for x in model.learned_variables().values()} if isinstance(model, Model) else ()


def parameters_of(model: tf.Module) -> list[tf.Variable]:
    """Return the parameters and the networks' weights, frozen or not, without any sites."""
    variables, sites = _prepared_variables(model), _sites_of(model)
    return [x for x in variables if x.ref() not in sites]


def variables_of(model: tf.Module) -> list[tf.Variable]:
    """Return the parameters and the networks' weights, followed by any sites."""
    variables, sites = _prepared_variables(model), _sites_of(model)
    return sorted(variables, key=lambda x: x.ref() in sites)


def assign_all(variables: Sequence[tf.Variable], values: Sequence[Any], cure: str = "") -> None:
    """Assign all the values, or raise an error and assign none if any shape differs."""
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
    """Load the weights from Keras's store, in either the current format or the older one.

    :param trainable: references to the variables that a file in the older format lists first.
    """
    keys = set(store.keys())
    if "0" not in keys:
        assign_all(variables_of(model), [store[_KEY.format(i)] for i in range(len(keys))])
        return
    variables = sorted(
        _prepared_variables(model, nested=False), key=lambda x: x.ref() not in trainable
    )
    values = [store[str(i)] for i in range(len(keys))]
    assign_all(variables, values, ", with the same parameters frozen")
    if len(variables) < len(_prepared_variables(model)):
        warnings.warn(
            "This weight file is in an older format, which left out layers that are held in a "
            "dict or a nested list. Those keep the weights that they have now.",
            stacklevel=2,
        )
    if len({x.shape for x in values}) < len(values):
        warnings.warn(
            "This weight file is in an older format, which does not say which parameters were "
            "frozen. If they were not the ones that are frozen now, the values are in the wrong "
            "places: freeze the same ones, make a new KerasModel, and load again. Then save anew.",
            stacklevel=2,
        )
