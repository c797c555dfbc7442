"""Process algebra (Tebbutt, 2022): observe any part of a model, and ask about any other."""

from .atoms import GP
from .process import Process
from .programme import Programme

__all__ = ["GP", "Process", "Programme"]
