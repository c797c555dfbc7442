"""Saving, loading and exporting models."""

from .exporting import export
from .saving import load, save

__all__ = ["export", "load", "save"]
