"""Inference: the algorithms that turn a prior and rows into a marginal likelihood and a posterior.

The site rules and their cubature are public. The subpackages are private, and the models choose
among them. `docs/architecture.md` lists them in the order in which they build on one another.
"""

from .rules.cubature import GaussHermite, Unscented
from .rules.site_rules import CVI, ExtendedEP, Laplace, PowerEP, StatisticalEP

__all__ = ["CVI", "ExtendedEP", "GaussHermite", "Laplace", "PowerEP", "StatisticalEP", "Unscented"]
