"""A process that is confined to some of a machine's cores starts no more threads than those."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tfp_stgp.foundations import runtime
from tfp_stgp.inference.neighbours import search, threads


@pytest.fixture(autouse=True)
def three_cores_of_many(monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {2, 3, 7}, raising=False)


def test_tiles_get_a_thread_for_each_allowed_core(monkeypatch):
    sizes = []
    monkeypatch.setattr(
        threads, "ThreadPoolExecutor", lambda size: sizes.append(size) or ThreadPoolExecutor(size)
    )
    assert threads.in_threads(abs, range(-9, 0)) == list(range(9, 0, -1))
    assert sizes == [3]


def test_the_search_gets_a_thread_for_each_allowed_core(monkeypatch):
    started, start = [], threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", lambda self: started.append(start(self)))
    points = np.arange(640.0)[:, None]
    assert (search._nearest(search._tree(points), points, 1, None) == points).all()
    assert len(started) == 3


@pytest.mark.parametrize(("count", "expected"), [(64, 64), (None, 1)])
def test_a_system_without_affinity_gives_all_its_cores(count, expected, monkeypatch):
    monkeypatch.delattr(os, "sched_getaffinity")
    monkeypatch.setattr(os, "cpu_count", lambda: count)
    assert runtime.available_cores() == expected
