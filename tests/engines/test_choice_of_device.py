"""The choice of solver when a GPU or TPU is visible. The work itself still runs on the CPU."""

import numpy as np
import pytest
from gpflow.kernels import Matern32, Matern52
from support import list_device, separable

from tfp_stgp.inference.solvers.cost import Workload
from tfp_stgp.inference.solvers.full import Full
from tfp_stgp.inference.solvers.regular import Regular
from tfp_stgp.models import MarkovGPR
from tfp_stgp.sde.terms import decompose


@pytest.fixture(params=["GPU", "TPU"])
def plug_in(request, monkeypatch):
    """Return a function that adds an accelerator to the list of visible devices."""
    return lambda: list_device(monkeypatch, request.param)


def test_an_accelerator_pays_for_steps_in_turn_and_not_for_arithmetic(plug_in):
    field = decompose(separable(), 3)
    wide, long = Workload(field, 10**5, 50, 2000, False), Workload(field, 10**6, 10**5, 10, False)
    series = Workload(decompose(Matern32(), 1), 10**7, 10**7, 1, False)  # It runs in parallel.

    def seconds():
        return np.array([[x.seconds(), x.posterior_seconds()] for x in (wide, series, long)])

    on_cpu = seconds()
    plug_in()
    ratios = seconds() / on_cpu
    assert np.all(ratios[:2] < 0.2) and np.all(ratios[2] > 5)


def test_only_a_cpu_takes_the_shortcut_for_regular_times_by_itself(plug_in, monkeypatch):
    monkeypatch.setattr("tfp_stgp.inference.solvers.regular.LEAST_WORK", 100)
    X = np.arange(1300.0)[:, None]

    def solver(engine):
        return type(MarkovGPR((X, np.sin(X)), Matern52(), engine=engine).as_problem().solver)

    assert solver("auto") is Regular
    plug_in()
    assert solver("auto") is Full and solver("kalman") is Regular
