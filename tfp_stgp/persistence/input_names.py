"""Giving a signature's inputs names that TensorFlow cannot trace, such as `PM 2.5` or `class`.

The signature is traced with plain arguments, and its inputs are then renamed in the saved file.
"""

import keyword
import re
from collections.abc import Iterable, Mapping

import tensorflow as tf
from tensorflow.core.protobuf.saved_model_pb2 import SavedModel

gfile = tf.io.gfile


def plain_arguments(names: Iterable[str]) -> dict[str, str]:
    """Return an ASCII identifier for each name. They differ even if case is ignored."""
    arguments: dict[str, str] = {}
    # A name that is plain already goes first, so that no other takes it.
    for name in sorted(names, key=lambda x: not x.isidentifier()):
        argument = re.sub(r"[^A-Za-z0-9]", "_", name)
        argument = argument if argument[:1].isalpha() else f"arg_{argument}"
        taken = {"self", *(x.lower() for x in arguments.values())}
        while keyword.iskeyword(argument) or argument.lower() in taken:
            argument += "_"
        arguments[name] = argument
    return arguments


def rename_inputs(export: str, signature: str, arguments: Mapping[str, str]) -> None:
    """Name the inputs of a saved signature by the keys of `arguments`, in place of its values."""
    names = {argument: name for name, argument in arguments.items()}
    if all(argument == name for argument, name in names.items()):
        return
    with gfile.GFile(f"{export}/saved_model.pb", "rb") as file:
        saved = SavedModel.FromString(file.read())
    graph = saved.meta_graphs[0]
    # A server reads the signature's definition, and Python's loader the function's keywords.
    inputs = graph.signature_def[signature].inputs
    for argument, tensor in [(argument, inputs.pop(argument)) for argument in names]:
        inputs[names[argument]].CopyFrom(tensor)
    nodes, node = graph.object_graph_def.nodes, 0
    for child in ("signatures", signature):
        node = next(x.node_id for x in nodes[node].children if x.local_name == child)
    keywords = nodes[node].bare_concrete_function.argument_keywords
    keywords[:] = [names[argument] for argument in keywords]
    with gfile.GFile(f"{export}/saved_model.pb", "wb") as file:
        file.write(saved.SerializeToString(deterministic=True))
    # The fingerprint is optional, and its checksums are those of the file as it was.
    if gfile.exists(f"{export}/fingerprint.pb"):
        gfile.remove(f"{export}/fingerprint.pb")
