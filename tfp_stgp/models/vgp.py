"""Any likelihood, on a series or stations, or through pseudo-points (Hamelijnck et al., 2021)."""

from typing import Any

import tensorflow as tf
from gpflow.kernels import Kernel
from gpflow.likelihoods import Likelihood

from ..engines.engine import smooth
from ..inference.gaussians import Site
from ..inference.rules import Rule
from . import inducing, knots, stations
from .approximate import Scene, SiteModel
from .base import Setting
from .basis import Basis, leftover_of_rows
from .rowwise import Rowwise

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
    :param inducing_times: fixed times, or a count to be spread over those of the data. The chain
        then has a step at each, and a row depends on the two around it. None keeps every time.
    :param mean_field: makes the whitened pseudo-points independent in the posterior, so that no
        sweep forms the full state covariance. The ELBO stays a lower bound.
    :param inference: a rule from `stgp.inference`; `CVI()` by default.
    """

    memory_limit: float = MarkovVGP.memory_limit
    """As for `MarkovVGP`, when every place is kept."""
    _OPTIONS = ("inference", "inducing_variable", "inducing_times", "mean_field")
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
        if inducing_times is not None and mean_field:
            raise ValueError("Give `inducing_times` or `mean_field`, but not both.")
        self.inducing_times = None if inducing_times is None else knots.checked(inducing_times)
        self.mean_field, self._every_place = bool(mean_field), inducing_variable is None
        super().__init__(data, kernel, likelihood, mean_function, inference, engine)
        decomposition, timeline = self._setting()
        self.inducing_variable = (
            None
            if inducing_variable is None
            else inducing.prepare(inducing_variable, timeline.places.numpy(), decomposition)
        )
        if inducing_times is not None:
            self.inducing_times = knots.placed(self.inducing_times, timeline.times.numpy())
            decomposition.require_defined_at(self.inducing_times)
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

    def _bases(self, setting: Setting) -> list[Basis]:
        return super()._bases(setting) if self.mean_field else self._plain_bases(setting)

    def _plain_bases(self, setting: Setting) -> list[Basis]:
        decomposition, timeline = setting
        if self.inducing_variable is None:
            bases = [Basis.at(term, timeline.places) for term in decomposition.terms]
        else:
            bases = inducing.bases(self.inducing_variable, decomposition)
        if self.inducing_times is None:
            return bases
        own = knots.Knots.at(knots.placed(knots.checked(self.inducing_times), timeline.times))
        return [basis._replace(knots=own) for basis in bases]

    def _rowwise(self) -> Rowwise:
        def bases() -> list[Basis]:
            return self._plain_bases(self._setting())

        # A tape may watch a variable that is not trainable.
        variables = {x.ref(): x for x in (*self.trainable_variables, *self.kernel.variables)}
        return Rowwise.of(self._engine(), self._timeline, bases, tuple(variables.values()))

    def _scene(
        self, aligned_to: Site | None = None, joint: bool = False, frozen: bool = False
    ) -> Scene:
        if self.inducing_times is None:
            return super()._scene(aligned_to, joint, frozen)
        if joint:
            raise ValueError("forward_pass needs a step at every time. Use update_sites().")
        setting, layout = self._setting(), self._rowwise()
        link = self._link(setting, setting.timeline.X, layout.leftover())
        return Scene(self._targets_of(setting), link, layout, ())

    def _record(self, setting: Setting, bases: list[Basis]) -> Any:
        if self.inducing_times is None:
            return super()._record(setting, bases)
        layout, sites = self._rowwise(), self._proper_sites(self._scene())
        return [smooth(layout.engine, layout.chain, layout.potentials(own)) for own in sites]

    @property
    def _takes_minibatches(self) -> bool:
        return True
