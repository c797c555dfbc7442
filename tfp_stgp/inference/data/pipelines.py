"""Reading a `tf.data` pipeline to its end, with each of its rows once.

A model holds rows and not passes over them, so `repeat` is taken out of the pipeline. No value is
compared, so rows that the data themselves repeat all stay.
"""
# ruff: noqa: SLF001
# TensorFlow has no public way to look at the stages of a pipeline.

from collections.abc import Callable, Iterator
from typing import Any

import tensorflow as tf

MOST_ELEMENTS = 100_000  # of a pipeline that may never end

_LEAVE_OUT = "Leave out `repeat`: every step of a fit sees the rows again."
_ADD_TAKE = "Pass `dataset.take(n)`, where n batches cover the rows once."
# Inside a stage's function, these operations can give elements for ever.
_OPEN_ENDED_OPERATIONS = {"GeneratorDataset", "RepeatDataset", "RandomDataset", "RandomDatasetV2"}


def _zipped(stage: Any, *inputs: tf.data.Dataset) -> tf.data.Dataset | None:
    """Return the zip, unless the inputs' lengths differ so that it would now lose rows."""
    if len({int(x.cardinality()) for x in inputs}) == 1:
        return tf.data.Dataset.zip(tf.nest.pack_sequence_as(stage._datasets, inputs))
    plain = [int(x.cardinality()) for x in stage._inputs() if not _repeats(x)]
    # A constant that is repeated beside the rows of another input repeats none of those rows.
    return stage if int(stage.cardinality()) in filter(lambda n: n >= 0, plain) else None


# Each of these applies a stage to other inputs. No batch drops a remainder, because a later pass
# would have filled it.
_STAGES: dict[str, Callable[..., tf.data.Dataset | None]] = {
    "Repeat": lambda stage, rows: rows if stage._count else rows.take(0),
    "Batch": lambda stage, rows: rows.batch(stage._batch_size),
    "Unbatch": lambda stage, rows: rows.unbatch(),
    "Map": lambda stage, rows: rows.map(stage._map_func._func),
    "FlatMap": lambda stage, rows: rows.flat_map(stage._map_func._func),
    "Interleave": lambda stage, rows: rows.interleave(
        stage._map_func._func, stage._cycle_length, stage._block_length
    ),
    "Filter": lambda stage, rows: rows.filter(stage._predicate._func),
    "Shuffle": lambda stage, rows: rows.shuffle(stage._buffer_size, int(stage._seed2)),
    "Take": lambda stage, rows: rows.take(stage._count),
    "Concatenate": lambda stage, first, second: first.concatenate(second),
    "Zip": _zipped,
    **dict.fromkeys(["Cache", "Options", "Prefetch", "Restructured"], lambda stage, rows: rows),
}


def _kind(stage: Any) -> str:
    return type(stage).__name__.lstrip("_").removeprefix("Parallel").removesuffix("Dataset")


def _repeats(stage: Any) -> bool:
    """Return whether a stage, or any stage that it reads from, repeats its elements."""
    if _kind(stage) == "Scan" and stage.cardinality() == tf.data.INFINITE_CARDINALITY:
        return False  # It carries a state, so it makes new elements, as in `Dataset.counter`.
    return _kind(stage) == "Repeat" or any(map(_repeats, stage._inputs()))


def one_pass(dataset: tf.data.Dataset) -> tf.data.Dataset:
    """Return the pipeline as it would be without its calls of `repeat`."""
    if not _repeats(dataset):
        return dataset
    kind = _kind(dataset)
    rebuilt = _STAGES[kind](dataset, *map(one_pass, dataset._inputs())) if kind in _STAGES else None
    if rebuilt is None:
        raise ValueError(
            f"The dataset has a {kind} stage after `repeat`, so one pass over its rows cannot be "
            f"told from the next. {_LEAVE_OUT}"
        )
    return rebuilt


def _operations_in(stage: Any) -> set[str]:
    """Return the types of the operations in the functions that a stage calls."""
    graphs = [x.function.graph.as_graph_def() for x in stage._functions()]
    bodies = [x.node for x in graphs] + [f.node_def for x in graphs for f in x.library.function]
    return {node.op for body in bodies for node in body}


def _may_be_endless(stage: Any) -> bool:
    length = stage.cardinality()
    if length != tf.data.UNKNOWN_CARDINALITY:
        return bool(length == tf.data.INFINITE_CARDINALITY)
    if _kind(stage) == "Take" and stage._count >= 0:
        return False
    inside = _operations_in(stage) & _OPEN_ENDED_OPERATIONS
    return bool(inside) or any(map(_may_be_endless, stage._inputs()))


def elements(dataset: tf.data.Dataset, most_bytes: float = float("inf")) -> Iterator[Any]:
    """Yield every element, or raise if the dataset shows no sign of ending.

    :param most_bytes: the most to read from a pipeline that may never end, such as a generator.
    """
    if dataset.cardinality() == tf.data.INFINITE_CARDINALITY:
        raise ValueError(f"The dataset never ends. {_ADD_TAKE}")
    if not _may_be_endless(dataset):
        yield from dataset
        return
    size = 0
    for count, element in enumerate(dataset):
        if count >= MOST_ELEMENTS or size > most_bytes:
            raise ValueError(
                f"The dataset has not ended after {count:,} batches, and it may never end. All of "
                f"its rows are needed, whatever the number of steps. {_ADD_TAKE}"
            )
        size += sum(x.shape.num_elements() * x.dtype.size for x in tf.nest.flatten(element))
        yield element


def serialised(dataset: tf.data.Dataset) -> tuple[bytes, Any] | None:
    """Return what another process needs to rebuild the pipeline, or None if it calls Python."""
    try:
        graph = dataset._as_serialized_graph().numpy()
    except tf.errors.OpError:
        return None
    definition = tf.compat.v1.GraphDef.FromString(graph)
    nodes = (node for function in definition.library.function for node in function.node_def)
    return None if any("PyFunc" in x.op for x in nodes) else (graph, dataset.element_spec)


def deserialised(graph: bytes, element_spec: Any) -> tf.data.Dataset:
    """Rebuild a pipeline from the result of `serialised`."""
    variant = tf.raw_ops.DatasetFromGraph(graph_def=graph)
    return tf.data.experimental.from_variant(variant, element_spec)
