"""What the user asks of a table's model."""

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
    """The arguments of `fit_table` that shape the model. One that is None is chosen by the fit."""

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
    bends_link: bool = False  # whether predictions bend a log link. Up to format 3, none did.
    is_censored: bool = False  # whether some of the fitted rows are limits
    settings: Settings = dataclasses.field(default=Settings(), metadata={"saved": False})

    @property
    def names_family(self) -> bool:
        return isinstance(self.likelihood, str)

    @property
    def family(self) -> Family:
        plain = family_named(self.likelihood) if self.names_family else family_of(self.likelihood)
        return CensoredFamily(plain) if self.is_censored else plain

    @property
    def has_sites(self) -> bool:
        """Whether the model is one with learned sites."""
        return self.inference is not None or self.is_censored or self.family.name != "gaussian"

    @property
    def needs_gradients(self) -> bool:
        """Whether a part of the user's own calls for `stgp.fit`, and not for Fisher scoring."""
        own_parts = self.kernel is not None or self.mean_function is not None
        own_rule = self.inference is not None and type(self.inference) is not CVI
        return (
            own_parts
            or own_rule
            or not (self.names_family or _has_only_free_parameters(self.likelihood))
        )


def _has_only_free_parameters(likelihood: Any) -> bool:
    """Return whether a likelihood is of our families, with every parameter left to the data."""
    if isinstance(family_of(likelihood), OtherFamily):
        return False
    if any(isinstance(x, gpflow.functions.Function) for x in likelihood.submodules):
        return False
    if getattr(likelihood, "scale", None) is not None and is_gaussian(likelihood):
        return False  # A fit sets a Gaussian's variance, and this one is given by its scale.
    return all(x.trainable and x.prior is None and x.shape == [] for x in likelihood.parameters)


def implied_method(method: str, pseudo_points: int | None, neighbours: int | None) -> str:
    """Return the method that these arguments ask for, or refuse them if they disagree."""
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
