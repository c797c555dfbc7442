"""Importing the libraries that only an extra of this package installs."""

import importlib
from typing import Any


class MissingExtraError(ImportError):
    """A library that an extra of this package installs is absent."""


def library_of_extra(extra: str, name: str, purpose: str) -> Any:
    """Return a library that the extra installs. The `purpose` starts the error's sentence."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {name}, which could not be imported. Install the extra `{extra}`: "
            f"pip install 'tfp-stgp[{extra}]'.",
            name=name,
        ) from error


def geo_library(name: str, purpose: str) -> Any:
    """Return pyproj, Shapely, rasterio or GeoPandas."""
    return library_of_extra("geo", name, purpose)
