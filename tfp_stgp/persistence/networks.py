"""Saving Keras networks as configs, and rebuilding them without running code from the file.

Keras would import what a config names. So each name is resolved here first, and Keras gets a config
that names only the results.
"""

import contextlib
import inspect
import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from .names import Json, keras_known

# What Keras writes for values that JSON lacks. They name no class.
_LITERALS = (
    "__bytes__",
    "__ellipsis__",
    "__keras_tensor__",
    "__numpy__",
    "__slice__",
    "__tensor__",
)
_FIELDS = "config", "build_config", "name", "inbound_nodes"
_LOOKUPS = keras.layers.IntegerLookup, keras.layers.StringLookup, keras.layers.TextVectorization
_SPARE_WEIGHTS = 10**6  # For variables that are not saved, such as a metric's.


def _nodes(config: Json) -> Iterator[dict[str, Json]]:
    """Yield every part of a config from which Keras would build an object, the innermost first."""
    if isinstance(config, dict | list):
        for child in config.values() if isinstance(config, dict) else config:
            yield from _nodes(child)
    if isinstance(config, dict) and "class_name" in config and "config" in config:
        yield config


def _uncompiled(config: Json) -> Json:
    """Return a copy of a config without optimisers and losses, which our models never use."""
    config = json.loads(json.dumps(config))
    for node in list(_nodes(config)):
        node.pop("compile_config", None)
    return config


def _resolve(node: dict[str, Json], custom: Mapping[str, Any]) -> Any:
    """Return the allowed class or function that a node names, or None."""
    if node["class_name"] == "function":
        name = node["config"]
        choices = [
            custom.get(name),
            keras.saving.get_registered_object(name),
            custom.get(name.rpartition(">")[2]),
            keras_known().get(name),
            keras_known().get(f"keras.activations.{name}"),
        ]
        return next((x for x in choices if callable(x) and not isinstance(x, type)), None)
    name, registered = node["class_name"], node.get("registered_name")
    choices = [
        keras_known().get(f"{node.get('module')}.{name}"),
        custom.get(name),
        custom.get(registered),  # type: ignore[arg-type]
        keras.saving.get_registered_object(registered),
    ]
    return next((x for x in choices if isinstance(x, type)), None)


def _resolved(config: Json, custom: Mapping[str, Any]) -> tuple[Json, dict[str, Any]]:
    """Return a config that names no module, and a table of the classes and functions that
    it uses.
    """
    config, table = _uncompiled(config), dict(custom)
    for node in list(_nodes(config)):
        name = node["config"] if node["class_name"] == "function" else node["class_name"]
        if node["class_name"] in _LITERALS:
            if name == "__numpy__":  # NumPy also has types of any width.
                keras.backend.standardize_dtype(node["config"]["dtype"])
            continue
        resolved = _resolve(node, custom)
        if resolved is None:
            raise ValueError(
                f"a network names {node.get('module')}.{name}, which is not in `custom_objects`"
            )
        _require_no_side_effects(node, resolved)
        key = f"tfp_stgp.resolved>{len(table)}"
        table[key] = resolved
        kept = {field: value for field, value in node.items() if field in _FIELDS}
        node.clear()
        node.update(kept, module=None, registered_name=key)
        if isinstance(resolved, type):
            node.update(class_name=resolved.__name__)
        else:
            node.update(class_name="function", config=key)
    return config, table


def _require_no_side_effects(node: dict[str, Json], resolved: Any) -> None:
    """Raise an error if building this node would open a file or run a computation."""
    is_lookup = isinstance(resolved, type) and issubclass(resolved, _LOOKUPS)
    if is_lookup and isinstance(node["config"].get("vocabulary"), str):
        raise ValueError(f"a {resolved.__name__} reads its vocabulary from a file, not from a list")
    for call in node.get("inbound_nodes", ()):
        # Keras runs an operation at once if none of its inputs is symbolic.
        if not any(x["class_name"] == "__keras_tensor__" for x in _nodes(call)):
            raise ValueError(f"{node['class_name']} has no input from the network")


@contextlib.contextmanager
def _limiting_weights(weights: int) -> Iterator[None]:
    """Refuse, before allocating them, variables that hold more than `weights` numbers in all."""
    wanted = 0

    def create(next_creator: Any, **arguments: Any) -> Any:
        nonlocal wanted
        if callable(initialiser := arguments["initial_value"]):
            # Tracing gives the shape without the values. A user's initialiser may not allow it.
            with contextlib.suppress(Exception):
                traced = tf.function(lambda: initialiser(), autograph=False).get_concrete_function()
                wanted += traced.output_shapes.num_elements()
        if wanted > weights:
            # An error here could leave the variable in Keras's queue, for the next network to make.
            arguments["initial_value"] = tf.zeros([], arguments["dtype"])
        return next_creator(**arguments)

    try:
        with tf.variable_creator_scope(create):
            yield
    finally:
        if wanted > weights:
            raise ValueError(f"a network asks for {wanted:,} weights, far more than were saved")


def build(entry: Json, arrays: Mapping[str, np.ndarray], custom: Mapping[str, Any]) -> Any:
    """Return the network that a manifest's entry describes, with its saved weights."""
    config, table = _resolved(entry["config"], custom)
    with _limiting_weights(sum(arrays[key].size for key in set(entry["weights"])) + _SPARE_WEIGHTS):
        layer = keras.saving.deserialize_keras_object(config, table, safe_mode=True)
    if not isinstance(layer, keras.layers.Layer):
        raise ValueError("a network's config does not describe a layer")
    if len(layer.variables) != len(entry["weights"]):
        raise ValueError(
            f"a network has {len(entry['weights'])} weights, but its config builds "
            f"{len(layer.variables)}. Each layer needs a `build` method, and must not be shared "
            "between nested networks"
        )
    saved = zip(layer.variables, entry["weights"], entry["trainable"], strict=True)
    for variable, key, trainable in saved:
        variable.assign(arrays[key])
        variable.trainable = variable.value._trainable = bool(trainable)  # noqa: SLF001
    if "policies" in entry:
        for model, policy in zip(_models(layer), entry["policies"], strict=True):
            model.dtype_policy = keras.DTypePolicy(policy)
    return layer


def _models(layer: Any) -> list[Any]:
    return [x for x in layer._flatten_layers() if isinstance(x, keras.Model)]  # noqa: SLF001


def _attributes_within(value: Any, seen: set[int]) -> Iterator[tuple[str, Any]]:
    """Yield (name, value) for the attributes of a layer and, recursively, of its parts."""
    if id(value) in seen:
        return
    seen.add(id(value))
    members: Sequence[Any] = ()
    if isinstance(value, list | tuple):
        members = [("", x) for x in value]
    elif isinstance(value, dict):
        members = list(value.items())
    elif hasattr(type(value), "get_config") or isinstance(value, keras.Variable):
        members = list(getattr(value, "__dict__", {}).items())
    for name, member in members:
        yield str(name), member
        yield from _attributes_within(member, seen)


def _require_no_name_clash(activation: Any) -> None:
    """Raise an error if an activation has the name of one of Keras's, but computes other values.

    Keras saves only the name, so its own function would be loaded instead.
    """
    theirs = keras_known().get(f"keras.activations.{activation.__name__}", activation)
    if theirs is not activation:
        x = tf.constant([np.linspace(-8, 8, 34)], tf.float32)
        if not np.allclose(activation(x), theirs(x), atol=1e-6):
            raise ValueError(
                f"its activation {activation.__name__} would load as Keras's own, which differs. "
                "Rename it"
            )


def describe(layer: Any) -> tuple[dict[str, Json], list[Any]]:
    """Return a network's entry without weights, and the user's classes and functions in it."""
    parts = layer._flatten_layers()  # noqa: SLF001
    if any(isinstance(x, keras.layers.Lambda) for x in parts):
        raise ValueError("it has a Lambda layer. Make that a Layer subclass")
    config = _uncompiled(keras.saving.serialize_keras_object(layer))

    # A config has only names, so what they stand for is found among the network's attributes.
    held: dict[str, list[Any]] = {}
    for attribute, value in _attributes_within([layer], set()):
        if inspect.isfunction(value) and attribute.endswith("activation"):
            _require_no_name_clash(value)
        named = value if inspect.isfunction(value) else type(value)
        if named not in held.setdefault(named.__name__, []):
            held[named.__name__].append(named)

    custom_classes = [type(x) for x in parts if not type(x).__module__.startswith("keras.")]
    listed = {id(value): name for name, value in keras_known().items()}
    for node in _nodes(config):
        if node["class_name"] == "__lambda__":
            raise ValueError("it holds a lambda. Define that with `def`")
        if node["class_name"] == "function":
            matches = [x for x in held.get(node["config"], ()) if not isinstance(x, type)]
            if len(matches) == 1 and id(matches[0]) in listed:
                node["config"] = listed[id(matches[0])]
            elif keras.saving.get_registered_object(node["config"]) is None:
                custom_classes += matches
        elif node["class_name"] not in _LITERALS and _resolve(node, {}) is None:
            matches = held.get(node["class_name"], [])
            custom_classes += [x for x in matches if not x.__module__.startswith("keras.")]
    # A model's config omits its float type, which would then be that of the process that loads it.
    return {
        "config": config,
        "policies": [x.dtype_policy.name for x in _models(layer)],
    }, custom_classes
