"""Strategies need processes of their own, which run this file as a script."""

import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import tensorflow as tf

pytestmark = pytest.mark.slow

TIMEOUT = 20


def alike(strategy):
    """The chunks that this process read, apart from the first."""
    from gpflow.kernels import Matern32
    from support import assert_same_objective, series
    from test_chunked import assert_alike, cut

    import tfp_stgp as stgp

    X, Y = series()
    chunks, read = cut(X.round(), Y, [9, 22, 22, 22, 30]), set()

    def load(number):
        read.add(int(number))
        return chunks[number]

    dataset = tf.data.Dataset.range(6).map(lambda i: tf.numpy_function(load, [i], [tf.float64] * 2))
    model = stgp.models.ChunkedGPR(dataset.map(lambda *x: x), Matern32(), strategy=strategy)
    read.clear()
    twin = stgp.models.MarkovGPR((X.round(), Y), model.kernel, likelihood=model.likelihood)
    assert_alike(model, twin)
    for bad, message in (
        ([3, 4, 5, 0, 1, 2], "out of time order"),
        ([0, 1, 2, 3, 5, 4], "Chunk 5"),
    ):
        other = stgp.models.ChunkedGPR([chunks[i] for i in bad], Matern32(), strategy=strategy)
        with pytest.raises(ValueError, match=message):
            other.log_marginal_likelihood()
    whole, shared = (
        stgp.models.VecchiaGPR((X, Y), model.kernel, neighbours=5, strategy=x)
        for x in (None, strategy)
    )
    assert_same_objective(
        shared.training_loss, whole.training_loss, model.kernel.trainable_variables
    )
    assert ("earlier", 0, 40) not in shared.as_problem().placement.search()._answers
    return model, sorted(read)


def mirrored():
    cpu = tf.config.list_physical_devices("CPU")[0]
    tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 3)
    strategy = tf.distribute.MirroredStrategy(["CPU:0", "CPU:1", "CPU:2"])
    return alike(strategy)[1]


def worker(folder, stage):
    options = tf.distribute.experimental.CommunicationOptions(timeout_seconds=TIMEOUT)
    strategy = tf.distribute.MultiWorkerMirroredStrategy(communication_options=options)
    from gpflow.kernels import Matern32
    from support import series
    from test_chunked import cut

    import tfp_stgp as stgp

    chief, chunks = strategy.cluster_resolver.task_id == 0, cut(*series(), [20])
    if stage == "resume":
        model = stgp.load(folder)
        model.dataset, model.strategy = chunks, strategy
        return stgp.fit(model, progress=False).loss[-1]
    read, clock = alike(strategy)[1], []

    def step_taken(step, _):
        clock.append(time.monotonic())
        if step == 2 and not chief:
            print(json.dumps(read), flush=True)
            os._exit(0)

    callbacks = [step_taken] + [stgp.training.Checkpoint(folder, 0)] * chief
    model = stgp.models.ChunkedGPR(chunks, Matern32(), strategy=strategy)
    with pytest.raises(ConnectionError, match="worker is lost"):
        stgp.fit(model, callbacks=callbacks, progress=False)
    return read, time.monotonic() - clock[-1]


def launch(*arguments, cluster=({},)):
    path = os.pathsep.join([str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH", "")])
    processes = [
        subprocess.Popen(
            [sys.executable, __file__, *map(str, arguments)],
            env={**os.environ, "PYTHONPATH": path, "TF_CONFIG": json.dumps(own)},
            stdout=subprocess.PIPE,
        )
        for own in cluster
    ]
    try:
        return [json.loads(x.communicate(timeout=200)[0]) for x in processes]
    finally:
        for process in processes:
            process.kill()


def two_workers():
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        hosts = [f"127.0.0.1:{x.getsockname()[1]}" for x in (a, b)]
    return [{"cluster": {"worker": hosts}, "task": {"type": "worker", "index": i}} for i in (0, 1)]


def test_mirrored_devices():
    assert launch("mirrored") == [list(range(6))]


@pytest.mark.thorough
def test_two_workers_and_the_loss_of_one(tmp_path):
    from gpflow.kernels import Matern32
    from support import series

    import tfp_stgp as stgp

    (first, waited), second = launch("worker", tmp_path / "m", "start", cluster=two_workers())
    assert (first, second) == ([0, 1, 2], [3, 4, 5])
    assert waited < TIMEOUT + 10
    losses = launch("worker", tmp_path / "m", "resume", cluster=two_workers())
    whole = stgp.fit(stgp.models.MarkovGPR(series(), Matern32()), progress=False)
    assert losses[0] == losses[1]
    np.testing.assert_allclose(losses[0], whole.loss[-1], 1e-7)


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])), flush=True)
    os._exit(0)  # A strategy that has lost a worker would wait for it again.
