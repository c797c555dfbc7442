"""Running work on each replica of a `tf.distribute` strategy, and giving all of them the
results.
"""

import contextlib
import io
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import tensorflow as tf

Work = Callable[[int], Sequence[Any]]

# The errors that every replica raises as they are, so that a fit backs off or stops as one.
_RELAYED: dict[type, Callable[[str], Exception]] = {
    tf.errors.InvalidArgumentError: lambda text: tf.errors.InvalidArgumentError(None, None, text),
    ValueError: ValueError,
    TypeError: TypeError,
    Exception: RuntimeError,
}


def _packed(status: int, arrays: Sequence[Any]) -> np.ndarray:
    """Encode a status, which is 0 for success, and some arrays as one vector of int64."""
    np.savez(buffer := io.BytesIO(), *arrays)
    data = buffer.getvalue()
    return np.append([status, len(data)], np.frombuffer(data + bytes(-len(data) % 8), np.int64))


def _unpacked(words: np.ndarray) -> list[list[np.ndarray]]:
    """Decode every replica's arrays from their joined vectors, or raise the first one's error."""
    messages: list[list[np.ndarray]] = []
    while len(words):
        (status, size), body = words[:2], words[2:]
        messages.append(list(np.load(io.BytesIO(body.tobytes()[:size])).values()))
        if status:
            raise list(_RELAYED.values())[status - 1](
                f"Replica {len(messages) - 1}: {messages[-1][0]}"
            )
        words = body[-(-size // 8) :]
    return messages


class Replicas:
    """The replicas of a strategy, or one local replica if the strategy is None."""

    def __init__(self, strategy: tf.distribute.Strategy | None) -> None:
        if not isinstance(strategy, tf.distribute.Strategy | None):
            raise TypeError(
                "`strategy` must be a tf.distribute strategy, such as "
                f"tf.distribute.MirroredStrategy(), but it is {strategy!r}."
            )
        self.strategy, self.stopping = strategy, threading.Event()
        self.size = strategy.num_replicas_in_sync if strategy else 1

    def __deepcopy__(self, memo: object) -> "Replicas":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Replicas, (None,)  # A strategy belongs to the devices of one process.

    def _each(self, function: Callable[[int], Any]) -> Any:
        assert self.strategy is not None
        return self.strategy.experimental_distribute_values_from_function(
            lambda context: function(context.replica_id_in_sync_group)
        )

    def _local(self) -> dict[int, str | None]:
        """Return the device of each replica that runs in this process, by the replica's number."""
        if self.strategy is None or self.size == 1:
            return {0: self.strategy and self.strategy.extended.worker_devices[0]}
        replicas = map(int, self.strategy.experimental_local_results(self._each(tf.constant)))
        return dict(zip(replicas, self.strategy.extended.worker_devices, strict=True))

    @staticmethod
    def require_agreement(checksums: Sequence[Any]) -> None:
        if len(set(map(int, checksums))) > 1:
            raise ValueError(
                "The workers' parameters differ. Build the same model on each, with the same "
                "seeds, or load the same checkpoint."
            )

    def gather(self, work: Work) -> list[list[np.ndarray]]:
        """Run `work(replica)` on every replica, and return each one's arrays in order."""

        def run(replica: int, device: str | None) -> list[np.ndarray]:
            with tf.device(device) if device else contextlib.nullcontext():
                return list(map(np.asarray, work(replica)))

        # `strategy.run` would take eager replicas in turn. A thread also hides the work from tapes.
        local = self._local()
        self.stopping.clear()
        with ThreadPoolExecutor(len(local)) as pool:
            try:
                jobs = {replica: pool.submit(run, replica, local[replica]) for replica in local}
                errors = {replica: job.exception() for replica, job in jobs.items()}
            finally:
                self.stopping.set()
        if len(local) == self.size:
            return [job.result() for job in jobs.values()]

        def message(replica: int) -> tf.Tensor:
            if (error := errors[replica]) is None:
                return tf.constant(_packed(0, jobs[replica].result()))
            status = next(i for i, kind in enumerate(_RELAYED, 1) if isinstance(error, kind))
            return tf.constant(_packed(status, [getattr(error, "message", str(error))]))

        assert self.strategy is not None
        try:
            words = self.strategy.gather(self._each(message), 0).numpy()
        except tf.errors.OpError as error:
            raise ConnectionError(
                "Another worker is lost, or did not answer within the strategy's timeout. Start "
                f"them all again from the last checkpoint. TensorFlow said: {error.message}"
            ) from error
        for local_error in filter(None, errors.values()):
            raise local_error
        return _unpacked(words)
