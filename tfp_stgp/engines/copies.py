"""A posterior under which the copies of each block are independent, and queries of either kind."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import tensorflow as tf

from .._tracing import loop, map_tensors, tensors
from . import marginals as pointwise
from . import paths
from .chain import Chain
from .choices import Engine
from .engine import Record, Smoothed, smooth
from .sites import Potentials


class Copies(NamedTuple):
    engine: Engine
    blocks: tuple[
        Smoothed, ...
    ]  # each of one copy, but with a leading axis of copies on its messages


def smooth_copies(engine: Engine, chains: Sequence[Chain], sites: Sequence[Potentials]) -> Copies:
    """For each block, the chain of one copy and sites [T, copies, ...]."""

    def block(chain: Chain, sites: Potentials) -> Smoothed:
        by_copy = map_tensors(lambda x: tf.experimental.numpy.swapaxes(x, 0, 1), sites)
        record = loop(lambda _, own: ((), smooth(engine, chain, own).record.messages), (), by_copy)
        return Smoothed(engine, chain.prior, Record(chain.times, record[1]))

    return Copies(engine, tuple(map(block, chains, sites)))


def _summed(query: Callable[..., Any], posterior: Smoothed | Copies, weights: tf.Tensor) -> Any:
    """The sum of `query(smoothed, its weights, a number of its own)` over independent parts."""
    if isinstance(posterior, Smoothed):
        return query(posterior, weights, None)
    result, start = None, 0
    for block in posterior.blocks:
        count, outputs = tensors(block.record.messages)[0].shape[0], block.prior.blocks[0].features
        own = tf.split(weights[..., start : start + outputs * count], outputs, -1)
        by_copy = tf.experimental.numpy.moveaxis(tf.stack(own, -1), -2, 0)
        inputs = block.record.messages, by_copy, start + tf.range(count)

        def add(total: Any, part: Any, block: Smoothed = block) -> Any:
            found = query(block._replace(record=Record(block.record.times, part[0])), *part[1:])
            return found if total is None else map_tensors(tf.add, total, found), ()

        result = add(result, map_tensors(lambda x: x[0], inputs))[0]
        if count > 1:
            result = loop(add, result, map_tensors(lambda x: x[1:], inputs))[0]
        start += outputs * count
    return result


def marginals(posterior: Smoothed | Copies, times: tf.Tensor, weights: tf.Tensor) -> Any:
    return _summed(lambda part, own, _: pointwise.marginals(part, times, own), posterior, weights)


def joint_covariance(posterior: Smoothed | Copies, times: tf.Tensor, weights: tf.Tensor) -> Any:
    return _summed(
        lambda part, own, _: paths.joint_covariance(part, times, own), posterior, weights
    )


def sample_posterior(
    posterior: Smoothed | Copies,
    times: tf.Tensor,
    weights: tf.Tensor,
    count: tf.Tensor,
    seed: tf.Tensor,
) -> tf.Tensor:
    def draw(part: Smoothed, own: tf.Tensor, number: tf.Tensor | None) -> tf.Tensor:
        key = seed if number is None else tf.random.experimental.stateless_fold_in(seed, number)
        return paths.sample_posterior(part, times, own, count, key)

    return _summed(draw, posterior, weights)
