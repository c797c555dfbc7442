"""NetCDF files and xarray's objects as tables, by the CF conventions.

A comment such as "CF 2.5.1" names a section of those conventions.
"""

from .flattening import flattened
from .opening import SIGNATURES, is_xarray, opened
from .roles import Labels, georeference_of
from .times import states_zone

__all__ = [
    "SIGNATURES",
    "Labels",
    "flattened",
    "georeference_of",
    "is_xarray",
    "opened",
    "states_zone",
]
