"""Data that ship with the package."""

from .sea import SeaTemperatures, sea_stations, sea_temperatures

__all__ = ["SeaTemperatures", "sea_stations", "sea_temperatures"]
