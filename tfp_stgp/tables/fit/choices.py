"""The user's choices for a table's model."""

import dataclasses
from typing import Any

import gpflow

from tfp_stgp.foundations.conversion import require_count
from tfp_stgp.inference.rules.site_rules import CVI, Rule
from tfp_stgp.likelihoods.pointwise import is_gaussian

from ..data.holidays import HolidayList
from ..data.varying import Variation
from ..families import family_named, family_of
from ..families.base import Family, OtherFamily
from ..families.censored import CensoredFamily
from ..options import METHODS
from .settings import Settings


@dataclasses.dataclass(frozen=True, eq=False)
class Choices:
    """The arguments of `fit_table` that shape the model. The fit chooses any that is None."""

    likelihood: Any = "gaussian"  # "auto", a family's name, or a GPflow likelihood
    periods: tuple[float, ...] = ()  # in the unit of `Rows.inputs`
    clock: str = "auto"
    method: str = "auto"
    pseudo_points: int | None = None
    neighbours: int | None = None
    kernel: gpflow.kernels.Kernel | None = None
    mean_function: Any = None
    inference: Rule | None = None
    engine: str = "auto"
    max_steps: int | None = None
    trend: bool | str = "auto"
    holidays: HolidayList | None = None
    varying: tuple[Variation, ...] = ()
    # Whether predictions use the link of `families/bent_link.py` in place of the log link. It is
    # False in models that were saved in format 3 or earlier.
    bends_link: bool = False
    is_censored: bool = False  # whether some fitted rows give only a limit on the target
    settings: Settings = dataclasses.field(default=Settings(), metadata={"saved": False})

    @property
    def names_family(self) -> bool:
        """Whether the likelihood was given by name, and not as a GPflow object."""
        return isinstance(self.likelihood, str)

    @property
    def family(self) -> Family:
        plain = family_named(self.likelihood) if self.names_family else family_of(self.likelihood)
        return CensoredFamily(plain) if self.is_censored else plain

    @property
    def has_sites(self) -> bool:
        """Whether the model has Gaussian sites that stand in for its likelihood."""
        return self.inference is not None or self.is_censored or self.family.name != "gaussian"

    @property
    def needs_gradients(self) -> bool:
        """Whether the user gave a part that Fisher scoring cannot fit, so `stgp.fit` must."""
        own_parts = self.kernel is not None or self.mean_function is not None
        own_rule = self.inference is not None and type(self.inference) is not CVI
        return (
            own_parts
            or own_rule
            or not (self.names_family or _has_only_free_parameters(self.likelihood))
        )


def _has_only_free_parameters(likelihood: Any) -> bool:
    """Return whether the fit loop can fit a GPflow likelihood that the user gave.

    It must belong to one of our families, and all its parameters must be trainable scalars with no
    prior.
    """
    if isinstance(family_of(likelihood), OtherFamily):
        return False
    if any(isinstance(x, gpflow.functions.Function) for x in likelihood.submodules):
        return False
    if getattr(likelihood, "scale", None) is not None and is_gaussian(likelihood):
        return False  # The loop sets `variance`, and this Gaussian has a `scale` instead.
    return all(x.trainable and x.prior is None and x.shape == [] for x in likelihood.parameters)


def implied_method(method: str, pseudo_points: int | None, neighbours: int | None) -> str:
    """Return the method that these three arguments imply. Raise an error if they disagree."""
    if method not in METHODS:
        raise ValueError(f"`method` must be one of {METHODS}, but it is {method!r}.")
    implied = {method} - {"auto"}
    if pseudo_points is not None:
        require_count(pseudo_points, "pseudo_points", least=0)
        implied.add("pseudo-points" if pseudo_points else "exact")
    if neighbours is not None:
        require_count(neighbours, "neighbours", least=1)
        implied.add("neighbours")
    if len(implied) > 1:
        raise ValueError(
            "`method`, `pseudo_points` and `neighbours` ask for "
            f"{' and '.join(sorted(implied))} at once. Leave out those that you do not want."
        )
    return implied.pop() if implied else "auto"
