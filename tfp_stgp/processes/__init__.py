"""Process algebra (Tebbutt, 2022): observe any part of a model, and ask about any other."""

from .process import GP, Process
from .programme import Programme

__all__ = ["GP", "Process", "Programme"]
