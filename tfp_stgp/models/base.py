"""What the Markov models share: the data, the checks, and prediction."""

import abc
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.base import MeanAndVariance
from gpflow.kernels import Kernel

from .._bijectors import freeze
from .._networks import activity_penalties, networks_in, wrapped
from .._tracing import call_users, unconverted
from ..engines.chain import Prior
from ..engines.choices import Engine, Noiseless, get_engine
from ..engines.copies import Copies
from ..engines.sites import Sites
from ..likelihoods.multivariate import MultivariateGaussian
from ..likelihoods.pointwise import count_latents, is_gaussian, is_joint
from ..likelihoods.support import require_in_support
from ..linalg.factor import rounding
from ..sde import forms
from ..sde.terms import Decomposition, decompose
from . import checks
from .basis import Basis
from .holder import DataModel
from .posterior import Posterior
from .stream import Stream, Stretch
from .timeline import Origin, Timeline


class Setting(NamedTuple):
    """The kernel's structure, and the data laid out for it."""

    decomposition: Decomposition
    timeline: Timeline


def _warn_if_noise_is_lost(setting: Setting, X: tf.Tensor, noise: tf.Tensor) -> None:
    for term in setting.decomposition.terms:
        variance = tf.reduce_max(
            forms.output_covariance(term.state_space(), setting.timeline.times[:1])
        )
        variance *= tf.reduce_max(term.spatial_variance(X)) if term.space else 1
        if variance * rounding(X.dtype) > 0.01 * tf.reduce_min(noise):
            warnings.warn(
                f"The kernel's variance at the first time ({variance:.3g}) is so far above the "
                "noise that rounding will spoil the results. Lower it or raise the noise. For a "
                "trend or a Wiener process, set `origin` near the data.",
                RuntimeWarning,
                stacklevel=2,
            )


class MarkovModel(DataModel, gpflow.models.GPModel):
    """A Gauss-Markov prior and Gaussian sites. Subclasses say how the sites are made."""

    _OPTIONS: tuple[str, ...] = ()  # a subclass's own arguments, which are attributes too
    _INTERNAL = (
        "_inputs",
        "_targets",
        "_timeline",
        "num_latent_gps",
        "_site_store",
        "_every_place",
    )

    def __init__(
        self, data: Any, kernel: Kernel, likelihood: Any, mean_function: Any, engine: str
    ) -> None:
        get_engine(engine)
        if mean_function is not None and not callable(mean_function):
            raise TypeError(
                f"`mean_function` must be callable, but it is {mean_function!r}. "
                "For a constant, use gpflow.mean_functions.Constant."
            )
        super().__init__(kernel, likelihood, mean_function, num_latent_gps=1)
        self.engine = engine
        self.data = data

    @property
    def data(self) -> tuple[tf.Tensor, tf.Tensor]:
        """(X, Y) as given, in float64. Assign a new pair to change them."""
        return self._inputs, self._targets

    @data.setter
    def data(self, data: Any) -> None:
        X, Y = checks.as_data(data)
        require_in_support(self.likelihood, X, Y)
        setting = self._lay_out(X, Y, self._decompose(X.shape[1], Y.shape[1]))
        self._inputs, self._targets, self._timeline = (
            tf.constant(X),
            tf.constant(Y),
            setting.timeline,
        )
        self.num_latent_gps = count_latents(self.likelihood, Y.shape[1])
        self._data_changed()

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, wrapped(value) if name == "mean_function" else value)

    def _arguments(self) -> dict[str, Any]:
        names = "kernel", "likelihood", "mean_function", "engine", *self._OPTIONS
        return {"data": tuple(x.numpy() for x in self.data), **{x: getattr(self, x) for x in names}}

    def _activity_penalties(self, networks: list[Any]) -> list[tf.Tensor]:
        """Those of the mean function, with all of the observed rows as one batch."""
        own, X = networks_in(self.mean_function), self._timeline.X
        super()._activity_penalties([x for x in networks if not any(x is y for y in own)])
        if own:
            call_users(self.mean_function, X[:3])  # A few rows show whether it charges anything.
        if not activity_penalties(own):
            return []
        call_users(self.mean_function, X)
        return list(activity_penalties(own).values())

    def _data_changed(self) -> None:
        """Drop whatever was learned of the old rows."""

    def _decompose(self, width: int, columns: int) -> Decomposition:
        likelihood = self.likelihood
        if isinstance(likelihood, MultivariateGaussian) and likelihood.Lambda.shape[0] != columns:
            raise ValueError(
                f"`Lambda` must have shape [{columns}, {columns}] to match the columns of Y, "
                f"but it has shape {likelihood.Lambda.shape}."
            )
        return decompose(
            self.kernel, width, count_latents(likelihood, columns), is_joint(likelihood)
        )

    def _lay_out(self, X: np.ndarray, Y: np.ndarray, decomposition: Decomposition) -> Setting:
        setting = Setting(decomposition, Timeline(X, Y, decomposition.space_columns))
        self._check(setting)
        return setting

    def _check(self, setting: Setting) -> None:
        """Raise now whatever a long computation would raise later."""
        setting.decomposition.require_defined_at(setting.timeline.times)
        X = setting.timeline.X[:3]
        outputs = count_latents(self.likelihood, setting.timeline.Y.shape[1])
        for term in (term for term in setting.decomposition.terms if term.space):
            try:
                term.spatial(X)
            except (tf.errors.InvalidArgumentError, ValueError) as error:
                raise ValueError(
                    f"The kernel over space fails on columns {term.columns} of X. Check that it "
                    f"has one lengthscale for each of them, or one for all. It said: {error}"
                ) from error
        shape = tf.convert_to_tensor(call_users(self.mean_function, X)).shape
        if shape not in ([len(X), 1], [len(X), outputs]):
            raise ValueError(
                f"The mean function must return shape [N, {outputs}] or [N, 1], "
                f"but for {len(X)} rows it returned {shape}."
            )
        if is_gaussian(self.likelihood):
            self._check_noise(setting, X)

    def _check_noise(self, setting: Setting, X: tf.Tensor) -> None:
        Y = setting.timeline.Y[:3]
        try:
            noise = call_users(self.likelihood.conditional_variance, X, Y)
        except (tf.errors.InvalidArgumentError, ValueError) as error:
            raise ValueError(
                f"The noise must be one number, one for each of the {Y.shape[1]} column(s) of Y, "
                f"or a function of all {X.shape[1]} column(s) of X. The likelihood said: {error}"
            ) from error
        if not self._has_exact_rows:
            _warn_if_noise_is_lost(setting, X, noise)

    def _setting(self) -> Setting:
        decomposition = self._decompose(self._inputs.shape[1], self._targets.shape[1])
        if decomposition.space_columns != self._timeline.space_columns:
            # The kernel was replaced by one that tells places apart differently.
            with tf.init_scope():
                X, Y = self._inputs.numpy(), self._targets.numpy()
                self._timeline = self._lay_out(X, Y, decomposition).timeline
        return Setting(decomposition, self._timeline)

    @abc.abstractmethod
    def _bases(self, setting: Setting) -> list[Basis]:
        """One for each term."""

    @abc.abstractmethod
    def _sites(self, setting: Setting, bases: list[Basis]) -> tuple[Prior, Sequence[Sites]]:
        """The prior of the bases' copies, and sites for each group of latents with one chain."""

    @property
    def _has_exact_rows(self) -> bool:
        return bool(getattr(getattr(self.likelihood, "variance", None), "has_zeros", False))

    def _engine(self) -> Engine:
        engine = get_engine(self.engine)
        return Noiseless(engine) if self._has_exact_rows else engine

    def _has_fixed_places(self) -> bool:
        return True

    def _later_sites(self, setting: Setting, bases: list[Basis]) -> Sequence[Sites]:
        """For rows that continue the record."""
        return self._sites(setting, bases)[1]

    def _record(self, setting: Setting, bases: list[Basis]) -> Stream | Sequence[Copies]:
        decomposition, timeline = setting

        def read(X: np.ndarray, Y: np.ndarray, origin: Origin) -> tuple[Timeline, Sequence[Sites]]:
            stations = timeline.places.numpy() if self._has_fixed_places() else None
            later = Timeline(X, Y, timeline.space_columns, origin, stations)
            return later, self._later_sites(Setting(decomposition, later), bases)

        prior, sites = self._sites(setting, bases)
        stream = Stream(self._engine(), prior, read, Stretch(timeline.times, timeline.gaps, sites))
        stream.covering()  # The sweep belongs here, and not to the first prediction.
        return stream

    def _current_posterior(self) -> Posterior:
        setting = self._setting()
        bases = self._bases(setting)
        parts = self.mean_function, self.likelihood, *(x.shape[1] for x in self.data)
        return Posterior(setting.decomposition, bases, self._record(setting, bases), *parts)

    def posterior(self) -> Posterior:
        """A snapshot that predicts without filtering again. Later training does not change it."""
        return freeze(self)._current_posterior()

    def _served(self) -> Posterior:
        return self.posterior()._served()

    def _ready_for(self, Xnew: Any) -> Posterior:
        checks.as_queries(Xnew, self._inputs.shape[1])  # A mistake should not wait for the sweep.
        return self._current_posterior()

    @unconverted
    def predict_f(
        self, Xnew: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        """See `Posterior.predict_f`. Each call sweeps the record; `posterior()` does so once."""
        return self._ready_for(Xnew).predict_f(Xnew, full_cov, full_output_cov)

    @unconverted
    def predict_y(
        self, Xnew: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        """See `Posterior.predict_y`."""
        return self._ready_for(Xnew).predict_y(Xnew, full_cov, full_output_cov)

    @unconverted
    def predict_log_density(
        self, data: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> tf.Tensor:
        """See `Posterior.predict_log_density`."""
        return self._ready_for(data[0]).predict_log_density(data, full_cov, full_output_cov)

    @unconverted
    def predict_components(self, Xnew: Any) -> list[MeanAndVariance]:
        """See `Posterior.predict_components`."""
        return self._ready_for(Xnew).predict_components(Xnew)

    @unconverted
    def predict_f_samples(
        self,
        Xnew: Any,
        num_samples: int | None = None,
        full_cov: bool = True,
        full_output_cov: bool = False,
        *,
        seed: Any = None,
    ) -> tf.Tensor:
        """See `Posterior.predict_f_samples`."""
        return self._ready_for(Xnew).predict_f_samples(
            Xnew, num_samples, full_cov, full_output_cov, seed=seed
        )
