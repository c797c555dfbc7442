"""The families of distributions that a table's target may have, as in a generalised linear model.

Each family is one file, which holds its `FAMILY` and its predictive distribution.

The command checks a table before it waits for TensorFlow, so these files import GPflow and the
library's likelihoods only inside the methods that need them.
"""

import importlib
from typing import Any

from ..options import AUTO, HURDLES, LIKELIHOODS, PLAIN_LIKELIHOODS
from .base import Family, OtherFamily
from .censored import CensoredFamily
from .hurdle import HurdleFamily


def family_named(name: str) -> Family:
    """Return the family that a user names, in any case and with hyphens or underscores."""
    name = name.lower().replace("_", "-")
    name = "gaussian" if name == AUTO else name  # The fit may try the lognormal too.
    if name not in LIKELIHOODS:
        raise ValueError(f"`likelihood` must be one of {LIKELIHOODS}, but it is {name!r}.")
    if name in HURDLES:
        return HurdleFamily(family_named(HURDLES[name]))
    return importlib.import_module(f".{name.replace('-', '_')}", __name__).FAMILY


def family_of(likelihood: Any) -> Family:
    """Return the family of a GPflow likelihood."""
    from tfp_stgp.likelihoods import Censored

    if type(likelihood) is Censored:
        return CensoredFamily(family_of(likelihood.likelihood))
    for family in map(family_named, PLAIN_LIKELIHOODS):
        if family.includes(likelihood):
            return family
    return OtherFamily(type(likelihood).__name__)
