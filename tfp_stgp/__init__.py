"""Gaussian processes over time and space-time, in time linear in the length of the record."""

import importlib
from typing import TYPE_CHECKING, Any

from .foundations import runtime

__version__ = "0.1.0"
__all__ = [
    "datasets",
    "distributions",
    "export",
    "fit",
    "fit_table",
    "inference",
    "kernels",
    "likelihoods",
    "linalg",
    "load",
    "models",
    "plotting",
    "processes",
    "save",
    "sde",
    "tables",
    "training",
]

runtime.refuse_crashing_versions()
runtime.watch_forks()

if TYPE_CHECKING:
    from . import (
        datasets,
        distributions,
        inference,
        kernels,
        likelihoods,
        linalg,
        models,
        plotting,
        processes,
        sde,
        tables,
        training,
    )
    from .persistence import export, load, save
    from .tables import fit_table
    from .training import fit

_FUNCTIONS = {
    "fit": "training",
    "fit_table": "tables",
    **dict.fromkeys(["export", "load", "save"], "persistence"),
}


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that the command's help does not wait for TensorFlow.
    if name in _FUNCTIONS:
        return getattr(importlib.import_module(f".{_FUNCTIONS[name]}", __name__), name)
    if name in __all__:
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
