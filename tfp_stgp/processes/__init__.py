"""Models that are built from several processes, of which any can be observed or predicted.

This is the Gaussian process probabilistic programme of Tebbutt (2022, chapter 2). An *atom* is an
independent GP, and every other process is an affine transformation of atoms.
"""

from .atoms import GP
from .observed import Observed
from .process import Process
from .programme import Programme
from .pseudo_observations import PseudoObservationVGP

__all__ = ["GP", "Observed", "Process", "Programme", "PseudoObservationVGP"]
