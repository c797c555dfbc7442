"""The classes and functions that a saved model may name. Loading imports nothing else."""

import functools
import importlib
from collections.abc import Iterable, Mapping
from typing import Any

import gpflow
import tensorflow as tf
import tensorflow_probability as tfp

from .. import inference, kernels, likelihoods, models, processes
from .._networks import Network
from ..processes import programme, transformations

_FUNCTIONS = [
    *("abs", "cos", "erf", "exp", "log", "log_sigmoid"),
    *("sigmoid", "sin", "softplus", "sqrt", "square", "tanh"),
]
# These modules import this one, so they are only named. The keys are part of the format.
_LATER_LAYERS = {
    "training.History": "training.history",
    "tables.Columns": "tables.rows",
    "tables.Rows": "tables.rows",
    "tables.Regression": "tables.scaling",
    "tables.Scaling": "tables.scaling",
    "tables.TableModel": "tables.model",
}


@functools.cache
def known() -> dict[str, Any]:
    found = {
        "tf.identity": tf.identity,
        **{f"tf.math.{name}": getattr(tf.math, name) for name in _FUNCTIONS},
        "gpflow.likelihoods.utils.inv_probit": gpflow.likelihoods.utils.inv_probit,
        "gpflow.quadrature.NDiagGHQuadrature": gpflow.quadrature.NDiagGHQuadrature,
        "stgp.Network": Network,
    }
    for prefix, module, base in (
        ("gpflow.kernels", gpflow.kernels, tf.Module),
        ("gpflow.likelihoods", gpflow.likelihoods, tf.Module),
        ("gpflow.functions", gpflow.functions, tf.Module),
        ("gpflow.inducing_variables", gpflow.inducing_variables, tf.Module),
        ("tfp.bijectors", tfp.bijectors, tfp.bijectors.Bijector),
        ("tfp.distributions", tfp.distributions, tfp.distributions.Distribution),
        ("stgp.kernels", kernels, tf.Module),
        ("stgp.likelihoods", likelihoods, tf.Module),
        ("stgp.processes", programme, tf.Module),
        ("stgp.processes", transformations, tf.Module),
        ("stgp.processes", processes, tf.Module),
        ("stgp.inference", inference, object),
        ("stgp.models", models, tf.Module),
    ):
        for name in dir(module):
            value = getattr(module, name)
            if name[0] != "_" and isinstance(value, type) and issubclass(value, base):
                found[f"{prefix}.{name}"] = value
    for name, module_name in _LATER_LAYERS.items():
        module = importlib.import_module(f"..{module_name}", __package__)
        found[f"stgp.{name}"] = getattr(module, name.split(".")[-1])
    return found


@functools.cache
def _by_identity() -> dict[int, str]:
    names: dict[int, str] = {}
    for name, value in known().items():
        # An alias, such as RBF, gives way to the class's own name.
        if id(value) not in names or name.endswith(f".{value.__name__}"):
            names[id(value)] = name
    return names


def name_of(value: Any) -> str | None:
    return _by_identity().get(id(value))


def by_name(custom_objects: Iterable[Any] | Mapping[str, Any] | None) -> dict[str, Any]:
    if isinstance(custom_objects, Mapping):
        return dict(custom_objects)
    given: list[Any] = [custom_objects] if callable(custom_objects) else list(custom_objects or ())
    if not all(hasattr(value, "__name__") for value in given):
        raise TypeError(
            "`custom_objects` must be a list of classes and functions, or a dict of them."
        )
    return {value.__name__: value for value in given}
