"""From a table with dates and places to a fitted model, and back to a table."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tfp_stgp.files.reading.table import read_table

    from .api import fit_table
    from .hurdle import HurdleModel
    from .model import TableModel
    from .regressor import TableRegressor
    from .report.scoring import Scores

__all__ = ["HurdleModel", "Scores", "TableModel", "TableRegressor", "fit_table", "read_table"]

_MODULES = {
    "HurdleModel": ".hurdle",
    "Scores": ".report.scoring",
    "TableModel": ".model",
    "TableRegressor": ".regressor",
    "fit_table": ".api",
    "read_table": "tfp_stgp.files.reading.table",
}


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that a mistake in a file does not wait for TensorFlow.
    if name in _MODULES:
        return getattr(importlib.import_module(_MODULES[name], __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
