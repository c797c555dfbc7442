"""The smoother's messages for a Markov model, as arrays that are saved beside the model.

They only save the time of a sweep. They carry a numerical summary (a *sketch*) of the prior and
sites that they came from, and a checksum. So with another model, another format or any damage, the
posterior is computed again.
"""

import functools
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.trees import refill, tensors

from ..engines.sweeps import Message
from ..problems.learned import LearnedProblem
from ..problems.problem import Problem
from ..solvers.chains import Chains
from ..solvers.full import Full
from ..solvers.grid import Grid, SmoothedGrid
from ..solvers.restored import Restored, SavedMessages, messages_to_save
from ..solvers.rotation import RotatedChains
from ..solvers.solver import Conditioned
from ..solvers.stream import Stream

# Raise it when the messages change their meaning or their order.
_FORMAT = 1


def record(conditioned: Conditioned) -> dict[str, np.ndarray] | None:
    """Return arrays for `restored`, or None if this kind of posterior has none worth keeping."""
    if not isinstance(conditioned, Stream | SmoothedGrid | Restored):
        return None
    chains = conditioned.chains
    if conditioned.since is not None or chains.origin is not None:
        return None
    if isinstance(conditioned, Restored):
        stride, messages = conditioned.kept
    else:
        stride, messages = messages_to_save(chains, conditioned.covering())
    arrays = {f"message_{index}": x.numpy() for index, x in enumerate(tensors(messages))}
    if isinstance(chains, RotatedChains):
        arrays["rotations"] = np.stack([sites.rotation for sites in chains.sites])
    arrays |= {"stride": np.array(stride), "layout": _layout(chains), "sketch": _sketch(chains)}
    return arrays | {"checksum": _checksum(arrays)}


def restored(problem: Problem, arrays: Mapping[str, np.ndarray] | None) -> Conditioned:
    """Return `problem.condition()`, with no sweep if the arrays are a `record` of that result."""
    arrays = dict(arrays or {})
    checksum = arrays.pop("checksum", None)
    intact = checksum is not None and np.array_equal(checksum, _checksum(arrays))
    return (_conditioned(problem, arrays) if intact else None) or problem.condition()


def _conditioned(problem: Any, arrays: dict[str, np.ndarray]) -> Restored | None:
    """Rebuild the posterior from intact arrays, or return None if they are another model's."""
    solver = getattr(problem, "solver", None)
    if not isinstance(solver, Full):
        return None
    if isinstance(problem, LearnedProblem):
        # Its `sites` would sweep to check that they are proper, which the record has shown.
        sites = problem.remainder().row_sites(problem.values.sites)
    else:
        sites = problem.sites()
    in_full = functools.cache(functools.partial(solver.chains, sites))
    if "rotations" not in arrays:
        chains = in_full()
    elif isinstance(solver, Grid) and solver.can_rotate(sites, arrays["rotations"]):
        chains = solver.rotated_chains(sites, tf.unstack(arrays["rotations"]))
    else:
        return None
    if not _came_from(arrays, chains):
        return None
    start = chains.chain(0).start
    shapes = (Message(start, start),) * len(chains.sites)
    values = (tf.constant(arrays[f"message_{index}"]) for index in range(len(tensors(shapes))))
    messages = refill(shapes, values)
    return Restored(
        problem.placement, chains, SavedMessages(int(arrays["stride"]), messages), in_full
    )


def _came_from(arrays: dict[str, np.ndarray], chains: Chains) -> bool:
    """Return whether the arrays were recorded from chains with this prior and these sites."""
    if not np.array_equal(arrays["layout"], _layout(chains)):
        return False
    # Another machine rounds differently, so the sketches need only be close.
    tolerance = np.finfo(chains.gaps.dtype.as_numpy_dtype).eps ** 0.7
    sketch = _sketch(chains)
    return bool(np.all(np.abs(sketch - arrays["sketch"]) <= tolerance * sketch[:, :1]))


def _inputs(chains: Chains) -> tuple[Any, ...]:
    """Return everything that the messages depend on."""
    return chains.prior, chains.chain(0).start, chains.gaps, chains.sites


def _layout(chains: Chains) -> np.ndarray:
    """Return a hash of the types, shapes and constants of the inputs."""

    def described(tree: Any) -> Any:
        if isinstance(tree, tuple):
            return type(tree).__name__, [described(part) for part in tree]
        return (tree.dtype.name, tree.shape.as_list()) if tf.is_tensor(tree) else tree

    return np.array(zlib.crc32(repr(described(_inputs(chains))).encode()))


def _sketch(chains: Chains) -> np.ndarray:
    """Return each input tensor's norm and its sum under fixed random weights, as [tensors, 2]."""
    rows = []
    for tensor in tensors(_inputs(chains)):
        values = np.asarray(tensor, np.float64).ravel()
        weights = np.random.RandomState(0).uniform(1, 2, values.size)
        weights[::2] *= -1
        rows.append([np.linalg.norm(values), weights @ values])
    return np.array(rows)


def _checksum(arrays: dict[str, np.ndarray]) -> np.ndarray:
    """Return a CRC of the format's number and of the arrays' names, types, shapes and bytes."""
    value = _FORMAT
    for name, array in sorted(arrays.items()):
        array = np.asarray(array)
        value = zlib.crc32(f"{name} {array.dtype} {array.shape}".encode(), value)
        value = zlib.crc32(array.tobytes(), value)
    return np.array(value)
