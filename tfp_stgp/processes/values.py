"""A process at some rows, as a weighted sum of independent atoms and their derivatives."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import tensorflow as tf

from tfp_stgp.foundations.trees import map_tensors, refill, tensors


class WeightedEvaluation(NamedTuple):
    """One summand of `Values`. Its row n is Σ_q weights[n, q] × source(points[n, q])."""

    source: Any  # a process
    points: tf.Tensor  # [N, Q, d], or [N, d] while Q is 1 and the source is not yet resolved
    weights: tf.Tensor  # [N, Q]
    # Each has the shape of the points, and the source is differentiated along each.
    directions: tuple[tf.Tensor, ...] = ()


class GivenAtom(NamedTuple):
    """An atom that is marked as conditioned on `evidence`. `conditioning.py` applies the effect."""

    atom: Any
    evidence: tuple[Any, ...]  # each an `Observed`


def per_row(value: Any, like: tf.Tensor) -> tf.Tensor:
    """Broadcast a number, [N] or [N, 1] to [N, 1], with the rows and the float type of `like`."""
    value = tf.cast(tf.convert_to_tensor(value, dtype_hint=like.dtype), like.dtype)
    if value.shape.rank > 2 or (value.shape.rank == 2 and value.shape[1] not in (1, None)):
        raise ValueError(f"A scale or an offset needs one value for each row, not {value.shape}.")
    return tf.reshape(value, [-1, 1]) + tf.zeros_like(like[:, :1])


class Values:
    """A process at N rows, as a sum of weighted evaluations plus a known offset [N, 1].

    Calling a process returns one. They can be added, subtracted, and scaled by a value for each
    row.
    """

    __array_ufunc__ = None

    def __init__(self, evaluations: Iterable[WeightedEvaluation], offset: tf.Tensor) -> None:
        merged: dict[tuple[int, ...], WeightedEvaluation] = {}
        for evaluation in evaluations:
            key = tuple(map(id, (evaluation.source, evaluation.points, *evaluation.directions)))
            weights = (
                merged[key].weights + evaluation.weights if key in merged else evaluation.weights
            )
            merged[key] = evaluation._replace(weights=weights)
        self.evaluations, self.offset = list(merged.values()), offset  # [N, 1]

    def __add__(self, other: Any) -> "Values":
        if isinstance(other, Values):
            return Values(self.evaluations + other.evaluations, self.offset + other.offset)
        return Values(self.evaluations, self.offset + per_row(other, self.offset))

    def __mul__(self, other: Any) -> "Values":
        scale = per_row(other, self.offset)
        return Values(
            (x._replace(weights=scale * x.weights) for x in self.evaluations), scale * self.offset
        )

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Values":
        return self * -1.0

    def __sub__(self, other: Any) -> "Values":
        return self + -other

    def __rsub__(self, other: Any) -> "Values":
        return -self + other

    def given(self, evidence: tuple[Any, ...]) -> "Values":
        """Mark every atom with this evidence, in place of any that it had. The offset stays."""
        evaluations = []
        for evaluation in self.evaluations:
            atom = (
                evaluation.source.atom
                if isinstance(evaluation.source, GivenAtom)
                else evaluation.source
            )
            evaluations.append(
                evaluation._replace(source=GivenAtom(atom, evidence) if evidence else atom)
            )
        return Values(evaluations, self.offset)

    def summed(self, weights: tf.Tensor) -> "Values":
        """Return the weighted sum of each Q consecutive rows, for weights [N, Q]."""
        count = weights.shape[1]

        def fold(x: tf.Tensor) -> tf.Tensor:
            return tf.reshape(x, [-1, count * x.shape[1], *x.shape[2:]])

        scaled = self * tf.reshape(weights, [-1])
        evaluations = (
            WeightedEvaluation(x.source, *map_tensors(fold, x[1:])) for x in scaled.evaluations
        )
        return Values(evaluations, tf.reduce_sum(fold(scaled.offset), 1, keepdims=True))


def tangents(
    function: Callable[[tf.Tensor], Any], x: tf.Tensor, direction: tf.Tensor
) -> tuple[Any, Sequence[tf.Tensor | None]]:
    """Return `function(x)`, a tree of tensors, and each tensor's derivative along `direction`.

    A derivative of None means zero. Two reverse passes stand in for TensorFlow's forward mode,
    which traces every operation.
    """
    with tf.GradientTape(watch_accessed_variables=False) as outer:
        with tf.GradientTape(watch_accessed_variables=False) as inner:
            inner.watch(x)
            result, witness = function(x), tf.identity(x)
        outputs = tensors(result)
        seeds = [tf.zeros_like(output) for output in outputs]
        outer.watch(seeds)
        pulled = inner.gradient([*outputs, witness], x, [*seeds, tf.zeros_like(x)])
        if pulled is None:
            raise RuntimeError("A derivative needs gradient tapes, which tf.init_scope turns off.")
        pulled = tf.convert_to_tensor(pulled)
    slopes = outer.gradient(pulled, seeds, direction)
    return result, [x if x is None else tf.convert_to_tensor(x) for x in slopes]


def differentiated(
    resolve: Callable[[tf.Tensor], Values], X: tf.Tensor, along: tf.Tensor
) -> Values:
    """Apply the chain rule along a direction [d] or [N, d], to values in terms of atoms."""
    sources: list[Any] = []

    def parts(X: tf.Tensor) -> Any:
        values = resolve(X)
        sources.extend(evaluation.source for evaluation in values.evaluations)
        return values.offset, tuple(evaluation[1:] for evaluation in values.evaluations)

    primal, slopes = tangents(parts, tf.identity(X), tf.zeros_like(X) + along)
    offset, probe_fields = primal
    offset_slope, probe_slopes = refill(primal, slopes)
    evaluations = []
    for source, fields, changes in zip(sources, probe_fields, probe_slopes, strict=True):
        evaluation = WeightedEvaluation(source, *fields)
        points, weights, directions = changes
        if weights is not None:
            evaluations.append(evaluation._replace(weights=weights))
        if points is not None:
            evaluations.append(evaluation._replace(directions=(*evaluation.directions, points)))
        for index, turned in enumerate(directions):
            if turned is not None:
                others = evaluation.directions[:index] + evaluation.directions[index + 1 :]
                evaluations.append(evaluation._replace(directions=(*others, turned)))
    return Values(evaluations, tf.zeros_like(offset) if offset_slope is None else offset_slope)
