"""What the models for any likelihood share: sites that a rule improves, and its objective."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel
from gpflow.likelihoods import Likelihood

from .._conversion import finite, require_count
from .._tracing import call_users, map_tensors, unconverted
from ..engines.chain import Prior
from ..engines.choices import get_engine
from ..engines.copies import Copies
from ..engines.sites import Sites
from ..inference import damping
from ..inference.damping import Progress, Reading
from ..inference.gaussians import Gaussian, Site
from ..inference.rules import CVI, Rule
from ..inference.targets import Targets
from ..likelihoods.pointwise import count_latents, is_joint
from ..linalg.factor import rounding
from ..linalg.lanes import lanes_first, total
from ..sde.terms import Decomposition
from . import checks, grid
from .base import MarkovModel, Setting
from .basis import Basis
from .first_pass import first_pass
from .layouts import Joint, Layout
from .link import Link
from .mean_field import MeanField, best_rotation
from .reduction import RowSites
from .site_store import SiteStore
from .stream import Stream

_MOST_LATER_STEPS, _LATER_TOLERANCE = 50, 1e-6
_IMPROPER = (
    "The posterior is improper or not finite. If the parameters have changed since the sites were "
    "updated, call update_sites(). Otherwise check the mean function and for extreme variances"
)


class SiteUpdate(NamedTuple):
    change: tf.Tensor
    """What one more full step would change, in posterior standard deviations. 0 is converged."""
    backoffs: tf.Tensor
    """How many trial steps were refused and shortened."""


class Scene(NamedTuple):
    """The model at its present parameters, apart from the sites."""

    targets: Targets
    link: Link
    layout: Layout
    rotations: tuple[tf.Tensor, ...]

    def sweep(self, sites: Site, frozen: bool) -> tuple[tf.Tensor, Gaussian]:
        chains = self.link.row_sites(sites)
        values, moments = zip(
            *(self.layout.sweep(own, frozen, index) for index, own in enumerate(chains)),
            strict=True,
        )
        marginal = self.link.marginal(moments, sites)
        value = total(values) + total(own.log_scale for own in chains)
        return value, map_tensors(tf.stop_gradient, marginal) if frozen else marginal


class SiteModel(MarkovModel):
    """A model whose sites are learned. `update_sites` improves them, and `stgp.fit` does too."""

    _OPTIONS: tuple[str, ...] = ("inference",)
    mean_field = False
    inference: Rule

    def __init__(
        self,
        data: Any,
        kernel: Kernel,
        likelihood: Likelihood,
        mean_function: Any,
        inference: Rule | None,
        engine: str,
    ) -> None:
        checks.require_likelihood(likelihood)
        self.inference = CVI() if inference is None else inference
        super().__init__(data, kernel, likelihood, mean_function, engine)

    def _check(self, setting: Setting) -> None:
        if self._has_exact_rows:
            raise ValueError("Sites cannot hold exact observations. Use MarkovGPR, or add noise.")
        super()._check(setting)
        checks.require_rows_fit(self._rule(), self._targets_of(setting))

    def _lay_out(self, X: np.ndarray, Y: np.ndarray, decomposition: Decomposition) -> Setting:
        setting = super()._lay_out(X, Y, decomposition)
        checks.require_possible(self._rule(), self.likelihood, X, Y)
        return setting

    def _rule(self) -> Rule:
        rule = self.inference
        if not isinstance(rule, Rule):
            raise TypeError(
                f"`inference` must be a rule such as stgp.inference.CVI(), but it is {rule!r}."
            )
        rule.require_usable(self.likelihood)
        if self.mean_field and rule.power:
            raise ValueError(
                "A mean-field posterior has no cavities, because it does not hold each row's site "
                f"whole. Use CVI, Laplace, or {type(rule).__name__}(power=0)."
            )
        return rule

    def _targets_of(self, setting: Setting) -> Targets:
        timeline = setting.timeline
        return Targets.of(self.likelihood, timeline.X, timeline.Y, timeline.observed)

    def _factorised(self, setting: Setting) -> bool:
        return self.mean_field and bool(setting.timeline.space_columns)

    def _copies(self, setting: Setting) -> list[int]:
        """How many copies each term has."""
        places = setting.timeline.grid_shape[1]
        return [places if term.space else 1 for term in setting.decomposition.terms]

    def _store_layout(self) -> tuple[int, int, list[int]]:
        setting = self._setting()
        rows, columns = setting.timeline.Y.shape
        joint, copies = is_joint(self.likelihood), self._copies(setting)
        size = count_latents(self.likelihood, columns) if joint else 1
        return size, rows * (1 if joint else columns), copies if self._factorised(setting) else []

    def reset_sites(self) -> None:
        """Forget the sites, so that the posterior is the prior again."""
        layout = self._store_layout()
        with tf.init_scope():
            self._site_store = SiteStore(*layout)

    def _data_changed(self) -> None:
        if hasattr(self, "_site_store"):
            self.reset_sites()

    def _store(self) -> SiteStore:
        size, count, copies = self._store_layout()
        if self._site_store.layout != (size, count, *copies):
            self.reset_sites()  # The likelihood or the pseudo-points were replaced.
        return self._site_store

    def _learned(self) -> dict[str, tf.Variable]:
        return self._store().named

    def _unrotated(self, setting: Setting) -> tuple[list[Basis], list[tf.Tensor], tf.Tensor]:
        """The bases, their weights at the places, and the covariance they leave of each row."""
        timeline, outputs = setting.timeline, setting.decomposition.outputs
        bases = [Basis.at(term, timeline.places) for term in setting.decomposition.terms]
        weights = [x.weights(timeline.places) if x.root is None else x.root for x in bases]
        return bases, weights, tf.zeros([timeline.X.shape[0], outputs, outputs], timeline.X.dtype)

    def _link(self, setting: Setting, X: tf.Tensor, leftover: tf.Tensor) -> Link:
        latents = count_latents(self.likelihood, setting.timeline.Y.shape[1])
        return Link(
            call_users(self.mean_function, X) + tf.zeros([X.shape[0], latents], leftover.dtype),
            leftover,
            setting.decomposition.nugget_covariance(X) if setting.decomposition.nuggets else None,
            is_joint(self.likelihood),
        )

    def _scene(
        self, aligned_to: Site | None = None, joint: bool = False, frozen: bool = False
    ) -> Scene:
        """With the stored rotations, or the best ones for some sites.

        `joint` asks for the full state, and `frozen` promises that every sweep will be.
        """
        setting = self._setting()
        bases, weights, leftover = self._unrotated(setting)
        link, timeline = self._link(setting, setting.timeline.X, leftover), setting.timeline
        engine, targets = get_engine(self.engine), self._targets_of(setting)
        if frozen and not self.mean_field and grid.applies(self, setting):
            return Scene(targets, link, grid.Grid(engine, timeline, bases[0], weights[0]), ())
        if joint or not self._factorised(setting):
            return Scene(targets, link, Joint.of(engine, timeline, bases, weights), ())
        rotations = self._store().frames
        if aligned_to is not None:
            chains = link.row_sites(aligned_to)
            pairs = zip(bases, weights, strict=True)
            rotations = tuple(best_rotation(timeline, *pair, chains) for pair in pairs)
        weights = list(map(tf.matmul, weights, rotations))
        return Scene(targets, link, MeanField.of(engine, timeline, bases, weights), rotations)

    def _bases(self, setting: Setting) -> list[Basis]:
        bases = self._unrotated(setting)[0]
        if not self._factorised(setting):
            return bases
        pairs = zip(bases, self._store().frames, strict=True)
        return [basis._replace(rotation=rotation) for basis, rotation in pairs]

    def _proper_sites(self, scene: Scene) -> list[RowSites]:
        sites = self._store().sites

        def swept() -> tf.Tensor:
            value, marginal = scene.sweep(map_tensors(tf.stop_gradient, sites), frozen=False)
            return tf.stop_gradient(value + tf.reduce_sum(marginal.root().log_determinant))

        # Negative sites were proper at the parameters of their update, but those may have changed.
        lowest = tf.reduce_min(tf.linalg.eigvalsh(lanes_first(sites.precision)))
        negative = lowest < -1000 * rounding(lowest.dtype) * tf.reduce_max(sites.precision)
        zero = 0 * finite(tf.cond(negative, swept, lambda: 0 * lowest), _IMPROPER)
        sites = sites._replace(shift=sites.shift + tf.stop_gradient(zero))
        return scene.link.row_sites(sites)

    def _sites(self, setting: Setting, bases: list[Basis]) -> tuple[Prior, list[Sites]]:
        scene = self._scene()
        assert isinstance(scene.layout, Joint)
        return scene.layout.prior, list(map(scene.layout.potentials, self._proper_sites(scene)))

    def _record(self, setting: Setting, bases: list[Basis]) -> Stream | Sequence[Copies]:
        if not self._factorised(setting):
            return super()._record(setting, bases)
        scene = self._scene()
        assert isinstance(scene.layout, MeanField)
        return list(map(scene.layout.smooth, self._proper_sites(scene)))

    def _later_sites(self, setting: Setting, bases: list[Basis]) -> Sequence[Sites]:
        """The rule runs on the later rows alone, and the earlier sites stay as they are."""
        later = copy.copy(self)
        later._timeline = setting.timeline
        later.reset_sites()
        later._settle(later._store().start(), _MOST_LATER_STEPS, _LATER_TOLERANCE)
        return later._sites(setting, bases)[1]

    def _objective(self, rule: Rule) -> tf.Tensor:
        scene, store = self._scene(), self._store()
        swept = scene.sweep(store.sites, frozen=False)
        leftover = scene.link.site_leftover
        reading = damping.read(rule, scene.targets, store.sites, *swept, leftover, store.cavity)
        return finite(reading.objective, _IMPROPER)

    @unconverted
    def maximum_log_likelihood_objective(self) -> tf.Tensor:
        """The rule's own approximation to log p(Y), at the present sites."""
        return self._objective(self._rule())

    @unconverted
    def elbo(self) -> tf.Tensor:
        """The lower bound on log p(Y) that the present posterior gives, whatever rule made it."""
        rule = self._rule()
        return self._objective(rule if isinstance(rule, CVI) else CVI())

    def _read(self, sites: Site, frozen: bool = False) -> Reading:
        """With `frozen`, the objective's gradient is the one it has once the sites converge."""
        rule, scene = self._rule(), self._scene(aligned_to=sites, frozen=frozen)
        value, marginal = scene.sweep(sites, frozen)

        def read(marginal: Gaussian) -> Reading:
            found = damping.read(
                rule, scene.targets, sites, value, marginal, scene.link.site_leftover
            )
            return found._replace(extra=(scene.rotations,))

        if rule.stationary or not frozen:
            return read(marginal)
        # The objective also depends on the means, which follow the parameters. The log normaliser
        # is quadratic in the shifts, so this central difference is exactly pull' mean.
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(marginal.mean)
            reading = read(marginal)
        pull = tf.stop_gradient(tape.gradient(reading.objective, marginal.mean))
        shift = sites.shift + (reading.slope - tf.stop_gradient(reading.slope))
        ahead, behind = (
            scene.sweep(Site(shift + x, sites.precision), True)[0] for x in (pull, -pull)
        )
        moved = 0.5 * (ahead - behind)
        return reading._replace(objective=reading.objective + (moved - tf.stop_gradient(moved)))

    def _settle(self, progress: Progress, steps: Any, tolerance: float = 0.0) -> SiteUpdate:
        step_size = self._rule().step_size
        tolerance = max(tolerance, 1000 * rounding(progress.pace.dtype))

        def sweep(sites: Site, _: tf.Tensor) -> Reading:
            return map_tensors(tf.stop_gradient, self._read(sites))

        def advance(progress: Progress, backoffs: tf.Tensor) -> tuple[Progress, tf.Tensor]:
            progress = damping.advance(sweep, progress, step_size)
            return progress, backoffs + progress.shrunk

        progress, backoffs = tf.while_loop(
            lambda at, _: ~at.stuck & (at.fresh | (at.change > tolerance)),
            advance,
            (progress, tf.constant(0)),
            maximum_iterations=steps + 1,
            parallel_iterations=1,
        )
        self._store().keep(progress)
        change = finite(
            tf.where(~progress.stuck, progress.change, np.nan),
            "Every site update fails numerically, however short. The model holds the last sites "
            "that worked. Check the mean function, and that no variance is extreme",
        )
        return SiteUpdate(change, backoffs)

    @unconverted
    def update_sites(self, steps: int = 1) -> SiteUpdate:
        """Take steps of the rule at fixed parameters, stopping early at a fixed point.

        A step that would overshoot, or make the posterior or a cavity improper, is shortened.
        """
        if not tf.is_tensor(steps):
            require_count(steps, "steps", least=0)
        return self._settle(self._store().start(), steps)

    @unconverted
    def forward_pass(self) -> SiteUpdate:
        """Replace the sites by those that the rule, at power 1, makes of the filter's predictions.

        With `ExtendedEP` this is the extended Kalman filter, and with `StatisticalEP` the unscented
        or Gauss-Hermite one. It goes through the times in turn, whatever the engine.
        """
        scene, start = self._scene(joint=True), self._store().start()
        assert isinstance(scene.layout, Joint)
        rule, size = self._rule().for_first_pass(), start.reading.slope.shape[0]
        sites = first_pass(rule, scene.targets, scene.link, scene.layout, size)
        message = (
            "The filter diverged, so the sites are unchanged. Use update_sites(), which is damped"
        )
        sites = map_tensors(lambda x: finite(x, message), sites)
        return self._settle(start._replace(reading=start.reading._replace(sites=sites)), 0)
