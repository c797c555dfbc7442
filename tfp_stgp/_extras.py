"""Importing the libraries that only the extra `geo` installs."""

import importlib
from typing import Any


class MissingExtraError(ImportError):
    """A library that an extra of this package installs is absent."""


def geo_library(name: str, purpose: str) -> Any:
    """Return pyproj, Shapely, rasterio or GeoPandas. The `purpose` starts the error's sentence."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {name}, which could not be imported. Install the extra `geo`: "
            "pip install 'tfp-stgp[geo]'.",
            name=name,
        ) from error
