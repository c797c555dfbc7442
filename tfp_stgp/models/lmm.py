"""`InfiniteLMM`, the infinite linear mixing model of Tebbutt (2022, chapter 4)."""

from collections.abc import Sequence
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow.base import MeanAndVariance
from gpflow.kernels import Kernel, White
from gpflow.utilities import assert_params_false

from tfp_stgp.foundations.conversion import as_array, require_count
from tfp_stgp.foundations.gradients import is_recording
from tfp_stgp.foundations.tracing import unconverted
from tfp_stgp.foundations.trees import tensors
from tfp_stgp.inference.data import checks
from tfp_stgp.inference.data.timeline import distinct_places
from tfp_stgp.inference.engines.choices import get_engine
from tfp_stgp.inference.mixing import start
from tfp_stgp.inference.mixing.conditioned import MixingConditioned, ordering_matrices
from tfp_stgp.inference.mixing.elbo import APPROXIMATIONS, MixingProblem, MixingSites
from tfp_stgp.inference.mixing.factors import (
    DenseFactor,
    FactorMoments,
    MarkovFactor,
    decompose_in_time,
)
from tfp_stgp.inference.mixing.rows import SPACE, TIME, KeyedRows
from tfp_stgp.inference.posterior.posterior import Posterior
from tfp_stgp.inference.sites.gaussian import gaussian_likelihood
from tfp_stgp.inference.spaces import pseudo_points
from tfp_stgp.sde.factors import outputs
from tfp_stgp.sde.terms import Decomposition

from .base import Model

_MOST_DENSE = 6000
_OF_PSEUDO = "_standing_for", "pseudo_precision_factors", "pseudo_value_offsets"
_FROM_DATA = "_data", "_keys", "_rows", "_pseudo", "_sites", "_log_weight", *_OF_PSEUDO


def _kernels(time: Any, space: Any) -> tuple[list[Kernel], list[Kernel]]:
    for name, given in (("time_kernels", time), ("space_kernels", space)):
        if (
            not isinstance(given, Sequence)
            or not given
            or not all(isinstance(x, Kernel) and outputs(x) == 1 for x in given)
        ):
            raise TypeError(f"`{name}` must be a list of GPflow kernels with one output each.")
        if any(isinstance(part, White) for x in given for part in (x, *x.submodules)):
            raise ValueError(f"`{name}` cannot hold White. Give the noise as `noise_variance`.")
    if len(time) != len(space):
        raise ValueError(
            f"There are {len(time)} time kernel(s) and {len(space)} space kernel(s). Each latent "
            "series has one basis, so the lists must have the same length."
        )
    return list(time), list(space)


def _per_row(value: Any, name: str, seen: np.ndarray) -> np.ndarray:
    array = as_array(value, f"`{name}`")
    if array.shape not in ((), seen.shape, (len(seen), 1)):
        raise ValueError(f"`{name}` must be a number, or one for each row, not {array.shape}.")
    array = np.broadcast_to(array.ravel(), seen.shape)
    good = np.isfinite(array) & ((array > 0) | (name == "bias"))
    if (bad := seen & ~good).any():
        wanted = "finite" if name == "bias" else "finite and positive"
        raise ValueError(
            f"`{name}` is {array[bad][0]} in row {bad.argmax()}, which is observed. It must be "
            f"{wanted}, or else set that row of Y to NaN."
        )
    return array[seen]


def _renewed(old: gpflow.Parameter | None, value: np.ndarray, transform: Any) -> gpflow.Parameter:
    """Return a new parameter, which is frozen if the one that it replaces was."""
    return gpflow.Parameter(value, transform=transform, trainable=old is None or old.trainable)


def _zero_mean(X: tf.Tensor) -> tf.Tensor:
    # GPflow's `Zero` makes a variable as it is built, which a graph cannot do.
    return tf.zeros_like(X[..., :1])


class InfiniteLMM(Model):
    """f(t, r) = Σ_j h_j(r) x_j(t), with Gaussian processes for the bases h and the series x.

    :param data: (X [N, D], Y [N, 1]). Column 0 of X is time, and NaN in Y means not observed.
    :param time_kernels: one for each series.
    :param space_kernels: one for each basis. They see the columns of X after time.
    :param inducing_variable: the bases' pseudo-points, as for `MarkovSGPR`.
    :param approximation: "exact_latents", "dpo_latents", "exact_bases", "dpo_bases" or
        "mean_field".
    :param bias: known, and subtracted from Y: a number, or one for each row.
    :param noise_variance: where the trainable one starts, or a known one for each row.
    :param num_samples: the even number of fixed draws by which the ELBO is estimated.
    :param engine: "auto", "kalman", "scan" or "cyclic_reduction". All give the same answers.
    :param learn_pseudo_observations: whether "dpo_latents" or "dpo_bases" learns the precision
        and value of each pseudo-observation, as the parameters `pseudo_precision_factors` and
        `pseudo_value_offsets`. They start at the closed form, which is otherwise kept.
    :raises ValueError: if the data have the wrong shape or are not finite, or the model cannot take
        the kernel. The message gives the cure.
    """

    _OPTIONS = (
        "time_kernels",
        "space_kernels",
        "inducing_variable",
        "approximation",
        "bias",
        "num_samples",
        "engine",
        "learn_pseudo_observations",
    )
    _SAVED_ATTRIBUTES = ("likelihood", *_OF_PSEUDO)
    # Format 1's pseudo-observations moved the mean alone. Its models stay so until they train.
    _first_order = False

    def __init__(
        self,
        data: Any,
        time_kernels: Sequence[Kernel],
        space_kernels: Sequence[Kernel],
        inducing_variable: Any,
        *,
        approximation: str = "exact_latents",
        bias: Any = 0.0,
        noise_variance: Any = None,
        num_samples: int = 8,
        engine: str = "auto",
        learn_pseudo_observations: bool = False,
    ) -> None:
        super().__init__()
        if approximation not in APPROXIMATIONS:
            raise ValueError(
                f"`approximation` must be one of {list(APPROXIMATIONS)}, not {approximation!r}."
            )
        if learn_pseudo_observations and APPROXIMATIONS[approximation].coupling != "pseudo":
            raise ValueError(
                f"The approximation {approximation!r} has no pseudo-observations to learn. Use "
                "'dpo_latents' or 'dpo_bases', or leave `learn_pseudo_observations` out."
            )
        require_count(num_samples, "num_samples", least=2)
        get_engine(engine)
        if num_samples % 2:
            raise ValueError(f"Draws come in pairs, so `num_samples` cannot be {num_samples}.")
        self.time_kernels, self.space_kernels = _kernels(time_kernels, space_kernels)
        self._approximation, self.num_samples, self.engine = approximation, num_samples, engine
        self._learns_pseudo = bool(learn_pseudo_observations)
        self.pseudo_precision_factors: Any = None
        self.pseudo_value_offsets: Any = None
        self.bias, known = as_array(bias, "`bias`"), np.ndim(noise_variance) > 0
        self._known_noise = as_array(noise_variance, "`noise_variance`") if known else None
        places, noise = self._lay_out(data)
        if noise_variance is None:
            noise_variance = 0.1 * np.mean(self._rows.values**2) or 1.0
        self.likelihood = gaussian_likelihood(noise if known else noise_variance, None)
        gpflow.set_trainable(self.likelihood, not known)
        self.inducing_variable = pseudo_points.for_each(
            inducing_variable, places, len(self.space_kernels)
        )
        self._check()
        self._coarsen()
        series = start.leading_series(self._rows, self._standing_for, len(self.time_kernels))
        times = tf.cast(self._keys[TIME], gpflow.default_float())
        scales = [tf.sqrt(tf.reduce_mean(x(times, full_cov=False))) for x in self.time_kernels]
        self._start(TIME, FactorMoments.at(tf.stack(scales) * series[None]))

    @property
    def data(self) -> tuple[tf.Tensor, tf.Tensor]:
        """The training data (X, Y). New data keep the parameters, and start from the present bases.

        Learned pseudo-observations stand for the old rows, so they return to the closed form.
        """
        return self._data

    @data.setter
    def data(self, data: Any) -> None:
        if self.bias.ndim or self._known_noise is not None:
            raise ValueError("The bias or the noise is given for each row, so build a new model.")
        posterior = self._condition()
        X = checks.as_queries(checks.as_data(data)[0], self.data[0].shape[1])
        posterior.require_defined_at(X[:, 0])
        before = {name: getattr(self, name) for name in _FROM_DATA}
        try:
            self._lay_out(data)
            self._check()
            self._coarsen()
            self._start(SPACE, posterior.factor(SPACE, self._keys[SPACE]).mixture_moments())
        except BaseException:
            for name, value in before.items():
                setattr(self, name, value)
            raise

    @property
    def row_count(self) -> int:
        """The number of observed rows."""
        return self._rows.size

    def _lay_out(self, data: Any) -> tuple[np.ndarray, float]:
        """Store the data, and return a row of X for each place and the mean of any known noise."""
        X, Y = checks.as_data(data)
        if X.shape[1] < 2 or Y.shape[1] != 1:
            raise ValueError(
                "InfiniteLMM needs X with a time and a place, and one column of Y, but their "
                f"shapes are {X.shape} and {Y.shape}."
            )
        self._data, seen = (tf.constant(X), tf.constant(Y)), ~np.isnan(Y[:, 0])
        noise = _per_row(
            1 if self._known_noise is None else self._known_noise, "noise_variance", seen
        )
        times, time_of_row = np.unique(X[seen, 0], return_inverse=True)
        places, place_of_row = distinct_places(X[seen], range(1, X.shape[1]))
        self._keys = tf.constant(times[:, None]), tf.constant(places[:, 1:])
        keys, weights = np.column_stack([time_of_row, place_of_row]), noise.mean() / noise
        values = Y[seen, 0] - _per_row(self.bias, "bias", seen)
        self._rows = KeyedRows.of(keys, weights, values, (len(times), len(places)))
        self._log_weight = 0.5 * float(np.log(weights).sum())
        return places, noise.mean()

    def _coarsen(self) -> None:
        """Group the places by their nearest pseudo-point, and start any pseudo-observations."""
        places, points = self._keys[SPACE].numpy(), self._points()[0].numpy()
        self._standing_for = start.representatives(places, points)
        self._place_pseudo_observations()
        if self._learns_pseudo:
            assert self._pseudo is not None
            ones, exp = np.ones(self._pseudo.size), tfp.bijectors.Exp()
            self.pseudo_precision_factors = _renewed(self.pseudo_precision_factors, ones, exp)
            self.pseudo_value_offsets = _renewed(self.pseudo_value_offsets, 0 * ones, None)

    def _place_pseudo_observations(self) -> None:
        self._pseudo: KeyedRows | None = None
        if APPROXIMATIONS[self.approximation].coupling == "pseudo":
            self._pseudo = start.pseudo_observations(self._rows, self._standing_for)

    def _learned_pseudo_observations(self) -> KeyedRows | None:
        if self._pseudo is None or not self._learns_pseudo:
            return None
        weights = self._pseudo.weights * self.pseudo_precision_factors
        offsets = tf.convert_to_tensor(self.pseudo_value_offsets)
        return KeyedRows(self._pseudo.keys, weights, offsets, self._pseudo.shape)

    @property
    def learn_pseudo_observations(self) -> bool:
        """Whether each pseudo-observation has a trainable precision and value."""
        return self._learns_pseudo

    @property
    def approximation(self) -> str:
        """The name of the variational approximation."""
        return self._approximation

    def _check(self) -> None:
        count = len(self.time_kernels) * self._rows.shape[TIME]
        if APPROXIMATIONS[self.approximation].inner == TIME:
            try:
                self._over_time().require_defined_at(self._keys[TIME])
            except ValueError as error:
                raise ValueError(
                    f"The approximation {self.approximation!r} cannot use these time kernels, "
                    f"though 'exact_bases' and 'dpo_bases' take any. {error}"
                ) from error
        elif count > _MOST_DENSE:
            raise ValueError(
                f"{self.approximation!r} is cubic in times × series, which is {count:,} here and "
                f"at most {_MOST_DENSE:,}. Use 'exact_latents', which is linear."
            )
        try:
            for kernel in self.space_kernels:
                kernel(tf.cast(self._keys[SPACE][:3], gpflow.default_float()))
        except (tf.errors.InvalidArgumentError, ValueError) as error:
            raise ValueError(
                f"A space kernel fails on the {self._keys[SPACE].shape[1]} column(s) after time, "
                f"which are all that it sees. Check its lengthscales and active_dims: {error}"
            ) from error

    def _over_time(self) -> Decomposition:
        kernel = gpflow.kernels.SeparateIndependent(self.time_kernels)
        return decompose_in_time(kernel, len(self.time_kernels))

    def _points(self) -> list[tf.Tensor]:
        sets = self.inducing_variable
        return [
            tf.convert_to_tensor(x.Z)
            for x in (sets if isinstance(sets, Sequence) else [sets] * len(self.space_kernels))
        ]

    def as_problem(self) -> MixingProblem:
        """Return the inference problem that the model poses at its present parameters."""
        approximation = APPROXIMATIONS[self.approximation]
        times, places = (tf.cast(x, gpflow.default_float()) for x in self._keys)
        bases = DenseFactor.of(self.space_kernels, self._points(), places)
        inner: DenseFactor | MarkovFactor
        if approximation.inner == SPACE:
            outer = DenseFactor.of(self.time_kernels, [times] * len(self.time_kernels), times)
            inner = bases
        else:
            outer = bases
            inner = MarkovFactor.of(get_engine(self.engine), self.time_kernels, self._keys[TIME])
        noise = tf.convert_to_tensor(self.likelihood.variance)
        return MixingProblem(
            approximation,
            outer,
            inner,
            self._rows,
            self._pseudo,
            noise,
            self._log_weight,
            self.num_samples,
            self._first_order,
            self._learned_pseudo_observations(),
        )

    def _start(self, known: int, moments: FactorMoments) -> None:
        sites = self.as_problem().first_sites(known, moments)
        self._sites = [tf.Variable(x, trainable=False) for x in tensors(sites)]

    def _state(self) -> MixingSites:
        return MixingSites.held_in(self._sites)

    def learned_variables(self) -> dict[str, tf.Variable]:
        names = "outer_shift", "outer_precision", "inner_shift", "inner_precision", "strength"
        return dict(zip(names, self._sites, strict=True))

    def begin_training(self) -> None:
        if self._first_order:
            del self._first_order

    def migrate(self, version: int) -> None:
        places, standing_for = np.arange(self._rows.shape[SPACE]), np.asarray(self._standing_for)
        if standing_for.shape != places.shape or not np.isin(standing_for, places).all():
            raise ValueError("The saved model is damaged: `_standing_for` does not fit its places.")
        # The constructor grouped the places by the pseudo-points, which training may have moved.
        self._place_pseudo_observations()
        if version == 1 and self._pseudo is not None:
            self._first_order = True

    def saved_arguments(self) -> dict[str, Any]:
        data = tuple(x.numpy() for x in self.data)
        return {
            "data": data,
            "noise_variance": self._known_noise,
            **{x: getattr(self, x) for x in self._OPTIONS},
        }

    @unconverted
    def elbo(self) -> tf.Tensor:
        """Return the lower bound on log p(Y). Its estimate uses the same draws at every call."""
        return checks.finite(self.as_problem().estimate_elbo(self._state()).elbo, "The ELBO")

    def maximum_log_likelihood_objective(self) -> tf.Tensor:
        """Return `elbo()`, which training maximises together with any priors."""
        return self.elbo()

    def log_posterior_density(self) -> tf.Tensor:
        """Return the ELBO at the present sites plus the log prior density, but not to a sampler."""
        if is_recording():
            raise ValueError(
                "An InfiniteLMM's parameters cannot be sampled: its sites suit only the parameters "
                "that they were fitted with, and have no single fixed point to follow. Estimate "
                "the parameters with stgp.fit, or sample those of a MarkovSGPR with a sum of "
                "Separable kernels. For a gradient at the present sites, use `training_loss`."
            )
        return super().log_posterior_density()

    def _condition(self) -> MixingConditioned:
        problem = self.as_problem()
        over_time = self._over_time() if isinstance(problem.inner, MarkovFactor) else None
        return MixingConditioned(problem, self._state(), over_time)

    def current_posterior(self) -> Posterior:
        widths = self.data[0].shape[1], 1
        return Posterior(self._condition(), _zero_mean, self.likelihood, widths)

    @unconverted
    def predict_f(
        self, Xnew: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        """Return the mean and variance [N, 1] of f. It is not Gaussian, so sample for joint
        answers.

        :param Xnew: [N, D], at any times and places, in any order.
        :param full_cov: must be False.
        :param full_output_cov: must be False.
        """
        assert_params_false(self.predict_f, full_cov=full_cov, full_output_cov=full_output_cov)
        return self.current_posterior().predict_f(Xnew)

    @unconverted
    def predict_y(
        self, Xnew: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        """Return the mean and variance [N, 1] of a new observation with no bias.

        If the noise was given for each row, a new observation gets the mean of those variances.

        :param Xnew: [N, D], at any times and places, in any order.
        :param full_cov: must be False.
        :param full_output_cov: must be False.
        """
        mean, variance = self.predict_f(Xnew, full_cov, full_output_cov)
        return mean, variance + self.likelihood.variance

    @unconverted
    def predict_log_density(self, data: Any) -> tf.Tensor:
        """Return each row's log density [N], under a Gaussian with the moments of `predict_y`.

        :param data: (X [N, D], Y [N, 1]).
        """
        return self.current_posterior().predict_log_density(data)

    def predict_f_samples(
        self, Xnew: Any, num_samples: int | None = None, *, seed: Any = None
    ) -> tf.Tensor:
        """Return joint draws [S, N, 1], or [N, 1], of f.

        Each draw costs one pass over the record, and the whole is cubic in the number of places.

        :param Xnew: [N, D], at any times and places, in any order.
        :param num_samples: how many draws. None gives one, without the leading axis.
        :param seed: the same one gives the same draws. None gives new ones each time.
        """
        require_count(1 if num_samples is None else num_samples, "num_samples")
        return self.current_posterior().predict_f_samples(Xnew, num_samples, seed=seed)

    def _factor(self, which: int, keys: Any, principal: bool) -> MeanAndVariance:
        posterior, width = self._condition(), self._keys[which].shape[1]
        keys = as_array(self._keys[which] if keys is None else keys, "The inputs")
        keys = checks.as_queries(keys[:, None] if keys.ndim == width == 1 else keys, width)
        if which == TIME:
            posterior.require_defined_at(keys)
        fitted = (
            posterior.factor(i, x).mixture_moments().mean[0].numpy()
            for i, x in enumerate(self._keys)
        )
        matrix = tf.constant(
            ordering_matrices(next(fitted), next(fitted), principal)[which], gpflow.default_float()
        )
        mean, covariance = posterior.factor(which, keys).mixture_moments()
        return mean[0] @ matrix, tf.nn.relu(tf.reduce_sum(covariance[0] @ matrix * matrix, 1))

    def predict_latents(self, times: Any = None, *, principal: bool = True) -> MeanAndVariance:
        """Return the mean and variance [T, J] of the latent series, by default at the distinct
        times.

        They come largest first, by their share of the fitted field. The data barely settle how they
        are mixed, so `principal` makes them orthogonal, with orthonormal bases, like empirical
        orthogonal functions. Without it, each is the series of one of the kernels.

        :param times: [T] or [T, 1].
        :param principal: whether to rotate the series to be orthogonal.
        """
        return self._factor(TIME, times, principal)

    def predict_bases(self, places: Any = None, *, principal: bool = True) -> MeanAndVariance:
        """Return the mean and variance [P, J] of the spatial bases, in the order of
        `predict_latents`.

        Each basis has the sign that makes its stronger lobe positive.

        :param places: [P, D - 1]. By default, the distinct places of the data.
        :param principal: as for `predict_latents`.
        """
        return self._factor(SPACE, places, principal)
