"""Integrating out Gauss-Markov states on a tree, by tree contraction (Miller and Reif, 1985).

Each node has an element, which takes its parent's state to its own. A round removes the leaves, or
some of the nodes that have one child, all at once. Rounds shrink the tree geometrically, so the
work is linear in the nodes and the depth is logarithmic, whatever the tree's shape.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from .elements import Element
from .stages import Stages, pack


class Round(NamedTuple):
    """One round of contraction: the nodes that it removes, and those that they are merged into.

    Nodes are numbered among those that are left. The last is an added parent of every root, and
    stays.
    """

    kept: np.ndarray
    gone: np.ndarray
    above: np.ndarray  # the parent of each that goes, numbered among the kept
    below: np.ndarray | None  # its one child, likewise; None if they are leaves


def plan_rounds(parents: np.ndarray) -> list[Round]:
    """Return the rounds that remove every node, given parents [nodes] that are -1 at a root."""
    parents = np.append(np.where(parents < 0, len(parents), parents), len(parents))
    random, rounds = np.random.default_rng(0), []
    while len(parents) > 1:
        children = np.bincount(parents[:-1], minlength=len(parents))
        children[-1] += 2  # So that it is neither a leaf nor a link.
        if children.min() > 0:
            raise ValueError("`parents` has a cycle: following them from some node finds no root.")
        leaves, links = children == 0, _independent_set(children == 1, parents, random)
        raking = leaves.sum() >= links.sum()
        going = leaves if raking else links
        number, gone = np.cumsum(~going) - 1, np.flatnonzero(going)
        child = np.zeros_like(parents)
        child[parents] = np.arange(len(parents))
        below = None if raking else number[child[gone]]
        rounds.append(Round(np.flatnonzero(~going), gone, number[parents[gone]], below))
        parents = number[np.where(going[parents], parents[parents], parents)][~going]
    return rounds


def _independent_set(
    wanted: np.ndarray, parents: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Choose some of the wanted nodes, of which none is another's parent.

    On average it chooses a third of them or more.
    """
    rank = np.where(wanted, 1 + random.permutation(len(parents)), 0)
    of_child = np.zeros_like(rank)
    of_child[parents] = rank
    return np.asarray((rank > rank[parents]) & (rank > of_child))


def site_elements(shift: tf.Tensor, precision: tf.Tensor, log_scale: tf.Tensor) -> tf.Tensor:
    """Return packed elements that leave the state where it is, and put a site on it."""
    zeros = tf.zeros_like(shift), tf.zeros_like(precision)
    identity = Element.identity(shift.shape[0], shift.dtype).transition + zeros[1]
    return pack(Element(identity, *zeros, shift, precision, log_scale))


def log_normaliser(rounds: Sequence[Round], stages: Stages, nodes: tf.Tensor) -> tf.Tensor:
    """Return the log of the integral over all the states, given each node's packed element.

    The element of a root must not depend on the state before it.
    """
    top = pack(Element.identity(stages.size, nodes.dtype))
    nodes = tf.concat([nodes, top], 0)
    for kept, gone, above, below in rounds:
        removed, nodes = tf.gather(nodes, gone), tf.gather(nodes, kept)
        if below is None:
            parents, index = np.unique(above, return_inverse=True)
            sums = stages.unpack(
                Element, tf.math.unsorted_segment_sum(removed, index, len(parents))
            )
            sites = site_elements(sums.shift, sums.precision, sums.log_scale)
            changed, new = parents, stages.combine(tf.gather(nodes, parents), sites)
        else:
            changed, new = below, stages.combine(removed, tf.gather(nodes, below))
        nodes = _replaced(nodes, changed, new)
    return stages.unpack(Element, nodes).log_scale[0]


def _replaced(rows: tf.Tensor, index: np.ndarray, new: tf.Tensor) -> tf.Tensor:
    return tf.tensor_scatter_nd_update(rows, index[:, None], new)


def propagate(rounds: Sequence[Round], matrices: tf.Tensor, offsets: tf.Tensor) -> tf.Tensor:
    """Solve x[i] = matrices[i] x[parent of i] + offsets[i], for [nodes, d, d] and [nodes, d, R]."""
    matrices, offsets = (tf.concat([x, tf.zeros_like(x[:1])], 0) for x in (matrices, offsets))
    removed = []
    for kept, gone, _, below in rounds:
        removed.append((tf.gather(matrices, gone), tf.gather(offsets, gone)))
        matrices, offsets = tf.gather(matrices, kept), tf.gather(offsets, kept)
        if below is not None:
            own, (matrix, offset) = tf.gather(matrices, below), removed[-1]
            offsets = _replaced(offsets, below, own @ offset + tf.gather(offsets, below))
            matrices = _replaced(matrices, below, own @ matrix)
    states = offsets
    for (kept, gone, above, _), (matrix, offset) in zip(rounds[::-1], removed[::-1], strict=True):
        both = tf.concat([states, matrix @ tf.gather(states, above) + offset], 0)
        states = tf.gather(both, np.argsort(np.concatenate([kept, gone])))
    return states[:-1]
