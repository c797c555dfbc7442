"""Every public argument is documented, and the examples in the docstrings run."""

import doctest
import inspect

import gpflow
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from test_public import RECEIVED, members, public

import tfp_stgp as stgp

pytestmark = pytest.mark.slow

ENTRY_POINTS = "fit fit_table save export MarkovGPR MarkovSGPR MarkovVGP MarkovSVGP VecchiaGPR"


def documented():
    """Each public function, class, method and property of ours, by name."""
    found = {}
    for name, value in public():
        found[name.split(".")[-1] if "LEG" not in name else name] = value
        if not inspect.isroutine(value):
            cls = value if inspect.isclass(value) else type(value)
            for member in members(cls):
                member = getattr(cls, member[1:].split("(")[0], None)
                inner = inspect.unwrap(member.fget if isinstance(member, property) else member)
                if inspect.isroutine(inner) and inner.__module__.startswith("tfp_stgp"):
                    found[inner.__qualname__] = member if isinstance(member, property) else inner
    return found


def test_every_public_argument_is_documented():
    missing = []
    for name, value in documented().items():
        doc = value.__doc__ or ""
        takes_arguments = callable(value) and name not in RECEIVED
        arguments = set(inspect.signature(value).parameters) - {"self"} if takes_arguments else ()
        missing += [f"{name}: {x}" for x in arguments if f":param {x}:" not in doc]
        missing += [] if doc else [name]
    assert not missing


EXAMPLES = {name: x.__doc__ for name, x in documented().items() if ">>>" in (x.__doc__ or "")}


def test_the_main_entry_points_have_examples():
    assert set(ENTRY_POINTS.split()) <= set(EXAMPLES)


@pytest.mark.parametrize("name", EXAMPLES)
def test_examples_give_what_they_show(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"stgp": stgp, "np": np, "pd": pd, "tf": tf, "gpflow": gpflow}
    example = doctest.DocTestParser().get_doctest(EXAMPLES[name], names, name, None, 0)
    assert doctest.DocTestRunner(verbose=False).run(example).failed == 0
