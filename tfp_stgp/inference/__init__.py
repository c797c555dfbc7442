"""Site rules, which turn a marginal or a cavity into a Gaussian site, and their cubature."""

from .cubature import GaussHermite, Unscented
from .rules import CVI, ExtendedEP, Laplace, PowerEP, StatisticalEP

__all__ = ["CVI", "ExtendedEP", "GaussHermite", "Laplace", "PowerEP", "StatisticalEP", "Unscented"]
