"""The classes and functions that a saved model may name, and how each class is rebuilt.

Loading can reach only these and the caller's `custom_objects`.
"""

import dataclasses
import functools
import importlib
import inspect
from collections.abc import Iterable, Mapping
from typing import Any

import gpflow
import tensorflow as tf
import tensorflow_probability as tfp

from tfp_stgp import inference, kernels, likelihoods, models, processes
from tfp_stgp.foundations.networks import Network
from tfp_stgp.models.base import Model
from tfp_stgp.processes import process, programme

Json = Any

_FUNCTIONS = [
    *("abs", "cos", "erf", "exp", "log", "log_sigmoid"),
    *("sigmoid", "sin", "softplus", "sqrt", "square", "tanh"),
]
# These two are excluded. They build networks of any size, whose weights are not among their
# arguments.
_UNLISTED = ("tfp.bijectors.Glow", "tfp.distributions.PixelCNN")
# Default arguments of TFP's, which the first release saved as if they were the user's.
_TFP_DEFAULTS = ("_default_kwargs_split_fn", "quadrature_scheme_lognormal_quantiles")
_LIBRARIES = ("builtins", "functools", "numpy", "scipy", "tensorflow", "tensorflow_probability")
# These classes are private, or their modules import this one, so they are imported on first use.
# Each key is a saved name and part of the format. Each value is the class's module.
_MODULES_OF_PRIVATE_CLASSES = {
    "averaging.Average": "inference.averaging.average",
    "averaging.Panel": "inference.averaging.panel",
    "averaging.StructuralKernels": "inference.averaging.structural",
    "effects.EachTarget": "tables.fit.target_effects",
    "effects.Effect": "tables.fit.effects.regression",
    **{
        f"effects.{x}": "tables.fit.effects.bases"
        for x in ("Harmonics", "Plane", "Slope", "Spline")
    },
    **{
        f"effects.{x}": "tables.fit.effects.calendar_bases"
        for x in ("Holidays", "MonthlyHarmonics")
    },
    **{
        f"effects.{x}": "tables.fit.effects.products"
        for x in ("BasisProduct", "Covariate", "Ramps")
    },
    "effects.Groups": "tables.fit.effects.levels",
    "effects.Knots": "tables.fit.effects.knots",
    "effects.Stations": "tables.fit.effects.levels",
    "kernels.StationCovariance": "kernels.stations",
    "likelihoods.ByStation": "likelihoods.target_noise",
    "likelihoods.ByTarget": "likelihoods.target_noise",
    "likelihoods.GammaByMean": "likelihoods.gamma",
    "likelihoods.KnownNoise": "likelihoods.known_noise",
    "training.History": "training.history",
    "tables.Choices": "tables.fit.choices",
    "tables.HolidayList": "tables.data.holidays",
    "tables.HurdleModel": "tables.hurdle",
    "tables.LocalDays": "tables.data.local_days",
    "tables.Method": "tables.fit.method",
    "tables.NameColumn": "tables.data.series",
    "tables.Parameters": "inference.reml.fisher",
    "tables.Plan": "tables.fit.plan",
    "tables.Regression": "tables.fit.effects.regression",
    "tables.Report": "tables.report.record",
    "tables.Rows": "tables.data.schema",
    "tables.Scaling": "tables.data.scaling",
    "tables.Schema": "tables.data.schema",
    "tables.SeriesNames": "tables.data.series",
    "tables.TableAverage": "tables.fit.averaged",
    "tables.TableModel": "tables.model",
    "tables.TermSum": "tables.fit.term_sum",
}
_EARLIER_NAMES = {"stgp.tables.Columns": "stgp.tables.Schema"}  # in versions 1 and 2


@functools.cache
def known() -> dict[str, Any]:
    """Return the classes and functions that a saved model may name, by their saved names."""
    by_key = {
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
        ("stgp.processes", process, tf.Module),
        ("stgp.processes", processes, tf.Module),
        ("stgp.inference", inference, object),
        ("stgp.models", models, tf.Module),
    ):
        for name in dir(module):
            value = getattr(module, name)
            if name[0] != "_" and isinstance(value, type) and issubclass(value, base):
                by_key[f"{prefix}.{name}"] = value
    for name, module_name in _MODULES_OF_PRIVATE_CLASSES.items():
        module = importlib.import_module(f"..{module_name}", __package__)
        by_key[f"stgp.{name}"] = getattr(module, name.split(".")[-1])
    terms = importlib.import_module("..tables.fit.terms", __package__)
    of_terms = (*terms.KINDS, *terms.CORRELATIONS, *terms.LOADINGS)
    by_key |= {f"stgp.terms.{cls.__name__}": cls for cls in of_terms}
    by_key |= {earlier: by_key[name] for earlier, name in _EARLIER_NAMES.items()}
    return {name: value for name, value in by_key.items() if name not in _UNLISTED}


@functools.cache
def keras_known() -> dict[str, Any]:
    """Return what a saved network may name. A class's key is its module and name in a config."""
    import keras

    by_key = {name: value for name, value in known().items() if name.startswith("tf.")}
    by_key |= {f"keras.ops.{name}": getattr(keras.ops, name) for name in _FUNCTIONS}
    for name, value in vars(keras.activations).items():
        if getattr(value, "__module__", None) == "keras.src.activations.activations":
            by_key[f"keras.activations.{name}"] = value
    # The layers that wrap a SavedModel, PyTorch or JAX are defined elsewhere, and so are left out.
    packages = "layers", "models", "constraints", "initializers", "regularizers", "dtype_policies"
    homes = tuple(f"keras.src.{name}." for name in packages)
    for module in (keras, *(getattr(keras, name) for name in packages)):
        for name, value in vars(module).items():
            listed = isinstance(value, type) and value.__module__.startswith(homes)
            if listed and value is not keras.layers.Lambda:
                by_key[f"{module.__name__}.{name}"] = value
    # These have no public name: a functional model, and the operations in one, such as `x + y`.
    for value in (*keras.Model.__subclasses__(), *keras.Operation.__subclasses__()):
        if value.__module__.startswith((*homes, "keras.src.ops.", "keras.src.activations.")):
            by_key[f"{value.__module__}.{value.__name__}"] = value
    return by_key


@functools.cache
def tfp_helpers() -> dict[str, Any]:
    """Return, by bare name, the private functions and classes that TFP itself puts in a model."""
    by_key = {}
    for name, cls in known().items():
        if name.startswith("tfp."):
            # A Chain that holds a user's bijector is a _Chain, and so on.
            if cls.__mro__[1].__name__ == f"_{cls.__name__}":
                by_key[f"_{cls.__name__}"] = cls
            for argument in inspect.signature(cls.__init__).parameters.values():
                default = argument.default
                if inspect.isfunction(default) and default.__name__ in _TFP_DEFAULTS:
                    by_key[default.__name__] = default
    return by_key


def kind_of(cls: type) -> str | None:
    """Return how instances of a class are saved: "model", "call" or "state", or None if not at all.

    docs/format.md describes each kind.
    """
    if issubclass(cls, Model):
        return "model"
    # The attributes of these hold caches or closures, so their constructors are called.
    if (
        issubclass(cls, tfp.bijectors.Bijector | tfp.distributions.Distribution | Network)
        or cls is gpflow.likelihoods.HeteroskedasticTFPConditional
        or (name_of(cls) and (dataclasses.is_dataclass(cls) or issubclass(cls, tuple)))
    ):
        return "call"
    if cls.__module__.split(".")[0] in _LIBRARIES or issubclass(cls, tuple | gpflow.Parameter):
        return None
    return "state"


def is_bookkeeping(owner: Any, name: str) -> bool:
    """Return whether this is an attribute that TensorFlow keeps for its own use."""
    return isinstance(owner, tf.Module) and (
        name in ("_name", "_name_scope", "_scope_name") or name.startswith(("_self_", "_tf_"))
    )


@functools.cache
def _by_identity() -> dict[int, str]:
    names: dict[int, str] = {}
    for name, value in known().items():
        # An alias, such as RBF, gives way to the class's own name.
        if id(value) not in names or name.endswith(f".{value.__name__}"):
            names[id(value)] = name
    for name, value in tfp_helpers().items():
        if isinstance(value, type) and name == value.__mro__[1].__name__:
            names[id(value.__mro__[1])] = names[id(value)]
    return names


def name_of(value: Any) -> str | None:
    """Return the saved name of a listed class or function, or None if it is not listed."""
    return _by_identity().get(id(value))


def by_name(custom_objects: Iterable[Any] | Mapping[str, Any] | None) -> dict[str, Any]:
    """Return the user's `custom_objects` as a dict from names to classes and functions."""
    if isinstance(custom_objects, Mapping):
        return dict(custom_objects)
    given: list[Any] = [custom_objects] if callable(custom_objects) else list(custom_objects or ())
    if not all(hasattr(value, "__name__") for value in given):
        raise TypeError(
            "`custom_objects` must be a list of classes and functions, or a dict of them."
        )
    return {value.__name__: value for value in given}
