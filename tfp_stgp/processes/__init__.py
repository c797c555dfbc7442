"""Process algebra (Tebbutt, 2022): observe any part of a model, and ask about any other."""

from .atoms import GP
from .observed import Observed
from .process import Process
from .programme import Programme
from .pseudo_observations import PseudoObservationVGP

__all__ = ["GP", "Observed", "Process", "Programme", "PseudoObservationVGP"]
