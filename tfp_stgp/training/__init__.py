"""Fitting models: `fit`, restarts, checkpoints and the Keras adapter."""

import importlib
from typing import TYPE_CHECKING, Any

from .fitting import fit
from .history import History
from .network_modes import training_mode
from .restarts import fit_best

if TYPE_CHECKING:
    from .callbacks import Checkpoint
    from .keras_model import KerasModel

__all__ = ["Checkpoint", "History", "KerasModel", "fit", "fit_best", "training_mode"]

_NEED_KERAS = {"Checkpoint": "callbacks", "KerasModel": "keras_model"}


def __getattr__(name: str) -> Any:
    # These classes are imported on first use, because Keras 3 takes a second to import.
    if name in _NEED_KERAS:
        return getattr(importlib.import_module(f".{_NEED_KERAS[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
