"""The base class of the models that hold their rows: it checks them and builds a `Problem`."""

import abc
from typing import Any

import gpflow
import tensorflow as tf
from gpflow.kernels import Kernel

from tfp_stgp.foundations.bijector_cache import freeze
from tfp_stgp.foundations.networks import activity_penalties, networks_in, wrapped
from tfp_stgp.foundations.tracing import call_users
from tfp_stgp.foundations.training_mode import in_prediction_mode
from tfp_stgp.inference.data.checks import as_queries, require_observed
from tfp_stgp.inference.data.rows import TrainingRows
from tfp_stgp.inference.data.timeline import Timeline
from tfp_stgp.inference.engines.choices import DENSE, get_engine
from tfp_stgp.inference.posterior.posterior import Posterior
from tfp_stgp.inference.problems.problem import Problem
from tfp_stgp.inference.solvers.choice import MemoryLimit, Use
from tfp_stgp.inference.spaces.dense import dense_decomposition
from tfp_stgp.likelihoods.pointwise import count_latents, is_joint
from tfp_stgp.likelihoods.support import require_in_support
from tfp_stgp.likelihoods.switched import count_targets
from tfp_stgp.sde.recognition import caching_kernel_checks
from tfp_stgp.sde.terms import Decomposition, decompose

from . import checks
from .base import Model
from .predictions import Predictions


class InMemoryModel(Predictions, Model, gpflow.models.GPModel):
    """A subclass's `_pose` says how the kernel is represented in space, and how sites are made."""

    _OPTIONS: tuple[str, ...] = ()  # a subclass's own arguments, which are attributes too
    _TAKES_DENSE_ENGINE = False

    @caching_kernel_checks()  # The rows are laid out several times, for one kernel.
    def __init__(
        self, data: Any, kernel: Kernel, likelihood: Any, mean_function: Any, engine: str
    ) -> None:
        if not (self._TAKES_DENSE_ENGINE and engine == DENSE):
            get_engine(engine)
        checks.require_callable(mean_function)
        super().__init__(kernel, likelihood, mean_function, num_latent_gps=1)
        self.engine = engine
        rows = self._checked(data)
        self._place(*self._lay_out(rows))
        self._hold(rows)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, wrapped(value) if name == "mean_function" else value)

    @property
    def data(self) -> tuple[tf.Tensor, tf.Tensor]:
        """The training data (X [N, D], Y [N, P]), in float64. Assign a new pair to change them."""
        return self._training_rows.X, self._training_rows.Y

    @data.setter
    def data(self, data: Any) -> None:
        self._hold(self._checked(data))

    @property
    def row_count(self) -> int:
        """The number of rows in which anything is observed."""
        return int(self._lay_out(self._training_rows)[0].X.shape[0])

    def _count_targets(self, rows: TrainingRows) -> int:
        return count_targets(self.likelihood, rows.Y.shape[1])

    def _lay_out(self, rows: TrainingRows) -> tuple[Timeline, Decomposition]:
        """Return the rows sorted by time, and the kernel split into the terms that the solver
        takes.
        """
        likelihood, columns = self.likelihood, self._count_targets(rows)
        checks.require_noise_for_columns(likelihood, columns)
        if self.engine == DENSE:
            return self._lay_out_densely(rows)
        latents = count_latents(likelihood, columns)
        decomposition = decompose(self.kernel, rows.X.shape[1], latents, is_joint(likelihood))
        return rows.timeline(decomposition.space_columns, likelihood), decomposition

    def _lay_out_densely(self, rows: TrainingRows) -> tuple[Timeline, Decomposition]:
        """Return the rows and the kernel's summands, as the dense engine takes them."""
        decomposition = dense_decomposition(self.kernel, rows.X.shape[1], self.likelihood)
        return rows.timeline((), self.likelihood), decomposition

    def _checked(self, data: Any) -> TrainingRows:
        """Return the data as rows, or raise if they do not suit the kernel, mean or likelihood."""
        rows = TrainingRows(data)
        require_in_support(self.likelihood, *rows.arrays())
        require_observed(rows.arrays()[1][:, : self._count_targets(rows)])
        timeline, decomposition = self._lay_out(rows)
        checks.require_kernel_fits(decomposition, timeline)
        X, Y = timeline.X[:3], timeline.Y[:3]
        checks.require_mean_fits(self.mean_function, self.likelihood, X, Y)
        checks.check_noise(self.likelihood, decomposition, timeline)
        return rows

    def _hold(self, rows: TrainingRows) -> None:
        """Make these rows the model's data, or raise if no solver can take them."""
        problem = self._pose(*self._lay_out(rows))
        problem.choose(Use.SWEEP, self._memory_limit())
        self._training_rows, self._checked_columns = rows, tuple(problem.timeline.space_columns)
        self.num_latent_gps = count_latents(self.likelihood, self._count_targets(rows))

    def _place(self, timeline: Timeline, decomposition: Decomposition) -> None:
        """Turn any counts of pseudo-points or inducing times into places and times."""

    def _memory_limit(self) -> MemoryLimit | None:
        return None

    @abc.abstractmethod
    def _pose(self, timeline: Timeline, decomposition: Decomposition) -> Problem: ...

    def _kernel_variables(self) -> list[tf.Variable]:
        """Return every variable that the kernel may read. A tape may watch an untrainable
        one too.
        """
        variables = {x.ref(): x for x in (*self.trainable_variables, *self.kernel.variables)}
        return list(variables.values())

    def as_problem(self) -> Any:
        """Return the inference problem that the model poses at its present parameters."""
        problem = self._pose(*self._lay_out(self._training_rows))
        if tuple(problem.timeline.space_columns) != self._checked_columns:
            # The kernel was replaced by one that tells places apart differently.
            problem.choose(Use.SWEEP, self._memory_limit())
        return problem

    def saved_arguments(self) -> dict[str, Any]:
        names = "kernel", "likelihood", "mean_function", "engine", *self._OPTIONS
        return {"data": self._training_rows.arrays(), **{x: getattr(self, x) for x in names}}

    def _activity_penalties(self, networks: list[Any]) -> list[tf.Tensor]:
        """Return the penalties on the mean function's outputs, with all observed rows as
        one batch.
        """
        of_mean, X = networks_in(self.mean_function), self._lay_out(self._training_rows)[0].X
        super()._activity_penalties([x for x in networks if not any(x is y for y in of_mean)])
        if of_mean:
            # A few rows show whether it charges anything. They must not enter a moving average.
            with in_prediction_mode():
                call_users(self.mean_function, X[:3])
        if not activity_penalties(of_mean):
            return []
        call_users(self.mean_function, X)
        return list(activity_penalties(of_mean).values())

    def current_posterior(self) -> Posterior:
        return self._posterior_of(self.as_problem())

    def _posterior_of(self, problem: Problem) -> Posterior:
        X, Y = self.data
        widths = X.shape[1], Y.shape[1]
        return Posterior(problem.condition(), self.mean_function, self.likelihood, widths, problem)

    def posterior(self) -> Posterior:
        """Return a snapshot that predicts without filtering again, and that training does not
        change.
        """
        return freeze(self).current_posterior()

    def _posterior_for(self, Xnew: Any) -> Posterior:
        as_queries(Xnew, self.data[0].shape[1])  # A mistake should not wait for the sweep.
        return self.current_posterior()
