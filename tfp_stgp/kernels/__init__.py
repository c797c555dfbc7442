"""The kernels that GPflow lacks. They work in GPflow's own models too."""

from .approximate import Approximate
from .features import FeatureMap
from .kleg import KLEG
from .leg import LEG
from .nonseparable import Advected, Gneiting
from .nonstationary import IntegratedWiener, LinearTrend, Wiener
from .rotated import Rotated
from .separable import Separable
from .spectral import MultioutputSpectralMixture
from .stationary import CauchySpectralMixture, Celerite, DampedOscillator, Matern72

__all__ = [
    "KLEG",
    "LEG",
    "Advected",
    "Approximate",
    "CauchySpectralMixture",
    "Celerite",
    "DampedOscillator",
    "FeatureMap",
    "Gneiting",
    "IntegratedWiener",
    "LinearTrend",
    "Matern72",
    "MultioutputSpectralMixture",
    "Rotated",
    "Separable",
    "Wiener",
]
