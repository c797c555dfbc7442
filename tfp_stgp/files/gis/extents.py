"""The bounding rectangles of sets of places, and comparing two of them across CRSs."""

from typing import Any, NamedTuple

import numpy as np

from .crs import differ, is_degrees, title, transformer


class Extent(NamedTuple):
    """The limits of a rectangle in a CRS. Longitudes may pass 180, so that west is below east."""

    west: float
    east: float
    south: float
    north: float
    crs: str | None = None

    @classmethod
    def of(cls, x: Any, y: Any, crs: str | None) -> "Extent":
        """Return the smallest extent that holds the points with coordinates x [N] and y [N]."""
        west, east = float(np.nanmin(x)), float(np.nanmax(x))
        return cls(west, east, float(np.nanmin(y)), float(np.nanmax(y)), crs)

    def __str__(self) -> str:
        west, east, south, north = (f"{limit:.8g}" for limit in self[:4])
        where = f" in {title(self.crs)}" if self.crs else ""
        return f"{west} to {east} east and {south} to {north} north{where}"

    @property
    def size(self) -> tuple[float, float]:
        """The width and the height, in the units of the CRS."""
        return self.east - self.west, self.north - self.south

    def grown(self, across: float, up: float) -> "Extent":
        """Return the rectangle with these margins on its sides."""
        x, y = (self.west - across, self.east + across), (self.south - up, self.north + up)
        return Extent(*x, *y, self.crs)

    def in_crs_of(self, other: "Extent") -> "Extent":
        """Return this extent in another's CRS. Longitudes move by 360° to lie nearest the
        other's.
        """
        west, east, south, north = self[:4]
        if differ(self.crs, other.crs):
            convert = transformer(self.crs, other.crs).transform_bounds
            try:
                west, south, east, north = convert(west, south, east, north)
            except RuntimeError:  # No part of it has a place in that CRS.
                return Extent(np.nan, np.nan, np.nan, np.nan, other.crs)
        if is_degrees(other.crs) and np.isfinite([west, east]).all():
            east += 360 * (east < west)
            turns = round((west + east - other.west - other.east) / 720)
            west, east = west - 360 * turns, east - 360 * turns
        return Extent(west, east, south, north, other.crs)

    def meets(self, other: "Extent") -> bool:
        """Return whether two extents, each in its own CRS, share any point."""
        # Either may be the whole globe, which the other's local projection cannot show.
        return _overlap(self.in_crs_of(other), other) or _overlap(other.in_crs_of(self), self)

    def similarity(self, other: "Extent") -> float:
        """Return the smaller extent's area as a share of the box round both, or 0 if they miss."""
        if not self.meets(other):
            return 0.0
        seen = self.in_crs_of(other)
        return float(min(np.prod(seen.size), np.prod(other.size)) / np.prod(seen.union(other).size))

    def union(self, other: "Extent") -> "Extent":
        """Return the least extent that holds this one and another in the same CRS."""
        return Extent.of([*self[:2], *other[:2]], [*self[2:4], *other[2:4]], self.crs)

    def wrapped(self, x: np.ndarray) -> np.ndarray:
        """Return east coordinates [N]. Longitudes are moved by 360° to lie nearest this extent."""
        if not is_degrees(self.crs):
            return x
        return np.asarray(x - 360 * np.round((x - (self.west + self.east) / 2) / 360))


def _overlap(first: Extent, second: Extent) -> bool:
    across = first.west <= second.east and second.west <= first.east
    return bool(across and first.south <= second.north and second.south <= first.north)


def describe_miss(name: str, extent: Extent, other_name: str, other: Extent) -> str:
    """Return the message that one thing lies nowhere near another, with both their extents."""
    seen = extent.in_crs_of(other)
    is_shown = differ(extent.crs, other.crs) and np.isfinite(seen[:4]).all()
    cure = "Check its CRS, and the order and the units of its coordinates."
    if other.crs is None:
        cure += " The model has no CRS: give `crs` in the fit to have other systems transformed."
    return (
        f"{name} misses {other_name}. It spans {extent}{f', which is {seen}' if is_shown else ''}, "
        f"against {other} for {other_name}. {cure}"
    )
