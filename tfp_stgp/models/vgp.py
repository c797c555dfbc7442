"""Any likelihood, on a series or stations, or through pseudo-points (Hamelijnck et al., 2021)."""

from typing import Any

import tensorflow as tf
from gpflow.kernels import Kernel
from gpflow.likelihoods import Likelihood

from ..inference.rules import Rule
from . import inducing, stations
from .approximate import SiteModel
from .base import Setting
from .basis import Basis, leftover_of_rows

_ALTERNATIVE = "MarkovSVGP(data, kernel, likelihood,"


class MarkovVGP(SiteModel):
    """Any likelihood on a series, or on a fixed set of stations with gaps.

    With the default rule it converges to `gpflow.models.VGP`, in time linear in the number of
    times and cubic in the number of distinct places.

    :param data: (X [N, D], Y [N, P]). Column 0 of X is time, and NaN in Y means not observed.
    :param inference: a rule from `stgp.inference`; `CVI()` by default.
    """

    memory_limit: float = 8e9
    """Data whose sweep would need more bytes than this are refused. Set it on the class."""

    def __init__(
        self,
        data: Any,
        kernel: Kernel,
        likelihood: Likelihood,
        mean_function: Any = None,
        *,
        inference: Rule | None = None,
        engine: str = "auto",
    ) -> None:
        super().__init__(data, kernel, likelihood, mean_function, inference, engine)
        self.reset_sites()

    def _check(self, setting: Setting) -> None:
        super()._check(setting)
        stations.require_room(self, setting, _ALTERNATIVE, full_sites=True)


class MarkovSVGP(SiteModel):
    """Any likelihood on data anywhere in space, through pseudo-points at all times.

    :param data: (X [N, D], Y [N, P]). Column 0 of X is time, and NaN in Y means not observed.
    :param inducing_variable: as for `MarkovSGPR`. None keeps every distinct place.
    :param inducing_times: must be None. The chain has a step at each distinct time.
    :param mean_field: makes the whitened pseudo-points independent in the posterior, so that no
        sweep forms the full state covariance. The ELBO stays a lower bound.
    :param inference: a rule from `stgp.inference`; `CVI()` by default.
    """

    memory_limit: float = MarkovVGP.memory_limit
    """As for `MarkovVGP`, when every place is kept."""
    _OPTIONS = ("inference", "inducing_variable", "mean_field")
    inducing_variable: inducing.Inducing | None

    def __init__(
        self,
        data: Any,
        kernel: Kernel,
        likelihood: Likelihood,
        inducing_variable: Any = None,
        *,
        inducing_times: Any = None,
        mean_field: bool = False,
        mean_function: Any = None,
        inference: Rule | None = None,
        engine: str = "auto",
    ) -> None:
        if inducing_times is not None:
            raise NotImplementedError(
                "Pseudo-points in time are not available. Leave `inducing_times` out, and round "
                "the times to the resolution that you need."
            )
        self.mean_field, self._every_place = bool(mean_field), inducing_variable is None
        super().__init__(data, kernel, likelihood, mean_function, inference, engine)
        decomposition, timeline = self._setting()
        self.inducing_variable = (
            None
            if inducing_variable is None
            else inducing.prepare(inducing_variable, timeline.places.numpy(), decomposition)
        )
        self.reset_sites()

    def _check(self, setting: Setting) -> None:
        super()._check(setting)
        if self._every_place:
            stations.require_room(self, setting, _ALTERNATIVE, full_sites=True)

    def _has_fixed_places(self) -> bool:
        return self.inducing_variable is None

    def _copies(self, setting: Setting) -> list[int]:
        if self.inducing_variable is None:
            return super()._copies(setting)
        return inducing.counts(self.inducing_variable, setting.decomposition)

    def _unrotated(self, setting: Setting) -> tuple[list[Basis], list[tf.Tensor], tf.Tensor]:
        if self.inducing_variable is None:
            return super()._unrotated(setting)
        bases = inducing.bases(self.inducing_variable, setting.decomposition)
        weights = [basis.weights(setting.timeline.places) for basis in bases]
        return bases, weights, leftover_of_rows(setting.timeline, bases, weights)
