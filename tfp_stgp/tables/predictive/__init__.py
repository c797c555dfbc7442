"""The distribution of a new observation, given a Gaussian belief about f."""

from .base import Predictive
from .families import expected_value, family, predictive_of
from .student import student_scale

__all__ = ["Predictive", "expected_value", "family", "predictive_of", "student_scale"]
