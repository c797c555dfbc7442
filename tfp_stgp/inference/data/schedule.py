"""The steps of a chain whose rows average over intervals, and the accumulator that each row reads.

A row is a site at the end of its interval. Intervals with one start share an accumulator, which is
free for others once the longest of them has ended.
"""

import heapq
from typing import NamedTuple

import gpflow
import numpy as np
import tensorflow as tf

# A step costs the cube of this number.
_MOST_ACCUMULATORS = 200


class Schedule(NamedTuple):
    """The T steps of a chain with K accumulators, and how each of N rows reads the state."""

    times: tf.Tensor  # [T] float64, sorted
    controls: tf.Tensor  # [T, 1 + 2 K], as the forms of `sde.integrals` take them
    step_of_row: tf.Tensor  # [N]
    readings: tf.Tensor  # [N, 1 + K]: each row's weight on the process and on each accumulator

    @property
    def accumulators(self) -> int:
        return int(self.readings.shape[1]) - 1


def _assign(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Give an accumulator to each interval, in order of their starts, using as few as possible."""
    busy_until: list[tuple[float, int]] = []
    chosen = []
    for start, end in zip(starts.tolist(), ends.tolist(), strict=True):
        is_free = busy_until and busy_until[0][0] <= start
        chosen.append(heapq.heappop(busy_until)[1] if is_free else len(busy_until))
        heapq.heappush(busy_until, (end, chosen[-1]))
        if len(busy_until) > _MOST_ACCUMULATORS:
            raise ValueError(
                f"More than {_MOST_ACCUMULATORS} averages with different starts overlap at time "
                f"{start:.17g}, and the state must hold each of them. Keep fewer of the "
                "overlapping rows, or use a dense model, such as gpflow.models.GPR."
            )
    return np.array(chosen, int)


def _steps(ends: np.ndarray, openings: np.ndarray, merged: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the time of each step, and the step of each row."""
    if merged:
        times = np.union1d(ends, openings)
        return times, np.searchsorted(times, ends)
    times = np.concatenate([ends, np.setdiff1d(openings, ends)])
    order = np.argsort(times, kind="stable")
    return times[order], np.argsort(order)[: len(ends)]


def schedule(starts: np.ndarray, ends: np.ndarray, merged: bool) -> Schedule:
    """Lay out rows [N], of which those with no length read the process at an instant.

    :param merged: whether the rows that end at one time share a step.
    """
    averaged = np.flatnonzero(ends > starts)
    openings, span_of_row = np.unique(starts[averaged], return_inverse=True)
    closings = openings.copy()
    np.maximum.at(closings, span_of_row, ends[averaged])
    accumulator, lengths = _assign(openings, closings), closings - openings
    count = accumulator.max(initial=-1) + 1
    times, step_of_row = _steps(ends, openings, merged)

    # An idle accumulator restarts at every step and adds nothing, so it holds zero.
    restarts, rates = np.ones([len(times), count]), np.zeros([len(times), count])
    firsts, stops = np.searchsorted(times, np.stack([openings, closings]), side="right")
    span = np.repeat(np.arange(len(openings)), stops - firsts)
    position = np.arange(len(span)) - np.searchsorted(span, span)
    cells = firsts[span] + position, accumulator[span]
    restarts[cells], rates[cells] = position == 0, 1 / lengths[span]
    controls = np.column_stack([np.diff(times, prepend=times[0]), restarts, rates])

    readings = np.zeros([len(ends), 1 + count])
    readings[:, 0] = ends == starts
    row_lengths = (ends - starts)[averaged]
    readings[averaged, 1 + accumulator[span_of_row]] = lengths[span_of_row] / row_lengths
    dtype = gpflow.default_float()
    return Schedule(
        tf.constant(times),
        tf.constant(controls, dtype),
        tf.constant(step_of_row, tf.int32),
        tf.constant(readings, dtype),
    )
