"""Models in which each row is conditioned on its nearest earlier rows in space and time."""

import abc
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel
from gpflow.likelihoods import Likelihood

from tfp_stgp.foundations.conversion import require_count
from tfp_stgp.foundations.tracing import call_users, unconverted
from tfp_stgp.inference.data.replicas import Replicas
from tfp_stgp.inference.data.rows import TrainingRows
from tfp_stgp.inference.data.timeline import Timeline
from tfp_stgp.inference.neighbours.caches import PoolCache, SearchCache, kernel_values
from tfp_stgp.inference.neighbours.pooling import Pools, have_moved, pool
from tfp_stgp.inference.neighbours.rankings import rankings
from tfp_stgp.inference.neighbours.search import Search
from tfp_stgp.inference.neighbours.summands import split
from tfp_stgp.inference.problems.gaussian import GaussianProblem
from tfp_stgp.inference.problems.learned import SiteUpdate
from tfp_stgp.inference.rules.site_rules import Rule
from tfp_stgp.inference.sites.gaussian import gaussian_likelihood
from tfp_stgp.inference.solvers.choice import SolverRequest
from tfp_stgp.inference.spaces.neighbourhoods import Neighbourhoods
from tfp_stgp.likelihoods.lognormal import LogNormal
from tfp_stgp.likelihoods.pointwise import is_gaussian, is_joint
from tfp_stgp.sde.terms import Decomposition

from .in_memory import InMemoryModel
from .learned import SiteModel

_STEPS_BETWEEN_POOLINGS = 3


class VecchiaModel(InMemoryModel):
    """The base of the nearest-neighbour models.

    The rows' neighbours are those of the kernel as it was when they were last chosen.
    """

    neighbours: int
    prediction_neighbours: int | None
    cells: bool | None
    seed: int
    _chosen_at: tf.Variable

    def _set_options(
        self,
        neighbours: int,
        prediction_neighbours: int | None,
        cells: bool | None,
        seed: int,
        strategy: Any,
    ) -> None:
        self.neighbours, self.prediction_neighbours = neighbours, prediction_neighbours
        self.cells, self.seed, self.strategy, self._searches = cells, seed, strategy, SearchCache()

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("neighbours", "seed") or (
            name == "prediction_neighbours" and value is not None
        ):
            if isinstance(value, bool):
                raise ValueError(f"`{name}` must be a whole number, but it is {value!r}.")
            require_count(value, name, least=0 if name == "seed" else 1)
        if name == "cells" and not (value is None or isinstance(value, bool | np.bool_)):
            raise ValueError(f"`cells` must be True, False or None, but it is {value!r}.")
        super().__setattr__(name, value)
        if name == "kernel" and hasattr(self, "_chosen_at"):
            self.choose_neighbours()

    @property
    def strategy(self) -> tf.distribute.Strategy | None:
        """The strategy whose replicas share the objective's blocks. It is not saved."""
        return self._replicas.strategy

    @strategy.setter
    def strategy(self, strategy: tf.distribute.Strategy | None) -> None:
        self._replicas = Replicas(strategy)

    def choose_neighbours(self) -> None:
        """Choose the rows' neighbours again, in the kernel's present lengthscales.

        `stgp.fit` does so by itself. A `tf.function` that was traced earlier keeps the old ones.
        """
        with tf.init_scope():
            values = np.append(kernel_values(self.kernel), self._typical_noise())
            if hasattr(self, "_chosen_at") and self._chosen_at.shape == values.shape:
                self._chosen_at.assign(values)
            else:
                self._chosen_at = tf.Variable(values, trainable=False, name="neighbours_chosen_at")
            self._searches = SearchCache()

    @abc.abstractmethod
    def _typical_noise(self) -> float:
        """Return a typical row's noise variance. Noisy neighbours repeat one another less."""

    def _values_when_chosen(self) -> np.ndarray:
        """Return the kernel's values and the typical noise at which the neighbours were chosen.

        If a part of the kernel has since been replaced by one of another size, the kernel's present
        values are returned instead.
        """
        present, chosen = kernel_values(self.kernel), np.asarray(self._chosen_at)
        return chosen if len(chosen) == len(present) + 1 else np.append(present, chosen[-1])

    def _search(self, timeline: Timeline) -> Search:
        with tf.init_scope():
            values, pools = self._values_when_chosen(), self._pools(timeline)
            X = timeline.exact_rows if pools is None else pools.centres
            return self._searches.get(self.kernel, values, X, self.neighbours, self.seed)

    def _pools(self, timeline: Timeline) -> Pools | None:
        """Return the pools of the timeline's rows, or None if each row stands alone."""
        return None

    def _lay_out(self, rows: TrainingRows) -> tuple[Timeline, Decomposition]:
        if is_joint(self.likelihood):
            raise ValueError(
                f"A Vecchia model takes a likelihood with one latent value for each cell of Y, and "
                f"{type(self.likelihood).__name__} joins several. Use a Markov model."
            )
        return rows.timeline((), self.likelihood), split(self.kernel, rows.X.shape[1])[1]

    def _checked(self, data: Any) -> TrainingRows:
        rows = super()._checked(data)
        X = self._lay_out(rows)[0].X[:3]
        try:
            shape = call_users(self.kernel, X).shape
        except (tf.errors.InvalidArgumentError, ValueError) as error:
            raise ValueError(
                f"The kernel fails on the {X.shape[1]} column(s) of X. Check that it has one "
                f"lengthscale for each column that it reads, or one for all. It said: {error}"
            ) from error
        if shape != [len(X), len(X)]:
            raise ValueError(f"The kernel must give [N, N], but for {len(X)} rows it gave {shape}.")
        return rows

    def _hold(self, rows: TrainingRows) -> None:
        super()._hold(rows)
        self.choose_neighbours()

    def _placement(self, timeline: Timeline, decomposition: Decomposition) -> Any:
        return Neighbourhoods(
            split(self.kernel, timeline.X.shape[1])[0],
            decomposition,
            lambda: self._search(timeline),
            lambda: rankings(split(self.kernel, timeline.X.shape[1])[0], timeline.exact_rows),
            self.neighbours,
            self.prediction_neighbours or 3 * self.neighbours,
            self._kernel_variables,
            self._replicas,
            self.prediction_neighbours is None if self.cells is None else bool(self.cells),
            pools=self._pools(timeline),
        )

    def migrate(self, version: int) -> None:
        if version < 3:
            self.cells = False

    def saved_arguments(self) -> dict[str, Any]:
        arguments = super().saved_arguments()
        del arguments["engine"]
        names = "neighbours", "prediction_neighbours", "cells", "seed"
        return arguments | {name: getattr(self, name) for name in names}

    def learned_variables(self) -> dict[str, tf.Variable]:
        chosen = {"neighbours_chosen_at": self._chosen_at} if hasattr(self, "_chosen_at") else {}
        return super().learned_variables() | chosen

    def saved_sites(self) -> dict[str, Any]:
        return super().saved_sites() | {"neighbours_chosen_at": self._values_when_chosen()}


class VecchiaGPR(VecchiaModel):
    """Regression with any kernel, at any number of places, in time linear in the rows.

    With as many neighbours as rows it equals `gpflow.models.GPR`.

        >>> X = np.random.default_rng(0).uniform(0, 5, (200, 3)).round(1)  # time, east, north
        >>> Y = np.sin(X.sum(1, keepdims=True))
        >>> model = stgp.models.VecchiaGPR((X, Y), gpflow.kernels.Matern32(), noise_variance=0.01)
        >>> mean, variance = model.predict_f(X[:3])
        >>> np.allclose(mean, Y[:3], atol=0.1)
        True

    :param data: (X [N, D], Y [N, P]). Column 0 of X is time, and NaN in Y means not observed.
    :param kernel: any GPflow kernel with one output.
    :param mean_function: a GPflow mean function, a Keras network or any function of X. Zero by
        default.
    :param noise_variance: where the trainable noise starts: one number, or one for each column of
        Y. 1 by default.
    :param likelihood: a `Gaussian`, in place of `noise_variance`.
    :param neighbours: how many earlier rows each row is conditioned on.
    :param prediction_neighbours: how many rows each query is conditioned on. By default it is
        three times `neighbours`.
    :param cells: whether queries that are near each other share their rows, and get more of them
        in a gap. By default they do, unless `prediction_neighbours` is given.
    :param seed: seeds the order of the rows, and the sample that `stgp.fit` takes.
    :param strategy: a `tf.distribute` strategy. Every worker must make the same calls.
    :raises ValueError: if the data have the wrong shape or are not finite, or the model cannot take
        the kernel. The message gives the cure.
    """

    def __init__(
        self,
        data: Any,
        kernel: Kernel,
        mean_function: Any = None,
        noise_variance: Any = None,
        likelihood: Likelihood | None = None,
        *,
        neighbours: int = 30,
        prediction_neighbours: int | None = None,
        seed: int = 0,
        strategy: tf.distribute.Strategy | None = None,
        cells: bool | None = None,
    ) -> None:
        self._set_options(neighbours, prediction_neighbours, cells, seed, strategy)
        likelihood = gaussian_likelihood(noise_variance, likelihood)
        super().__init__(data, kernel, likelihood, mean_function, "auto")

    def maximum_log_likelihood_objective(self) -> tf.Tensor:
        """Return the log marginal likelihood, which training maximises along with any priors."""
        return self.log_marginal_likelihood()

    @unconverted
    def log_marginal_likelihood(self) -> tf.Tensor:
        """Return the sum over every row of its log density given its neighbours."""
        return self.as_problem().objective()

    def _typical_noise(self) -> float:
        X, Y = (tf.cast(x[:: len(x) // 1000 + 1], gpflow.default_float()) for x in self.data)
        return float(np.median(call_users(self.likelihood.conditional_variance, X, Y)))

    def _pose(self, timeline: Timeline, decomposition: Decomposition) -> GaussianProblem:
        placement, method = self._placement(timeline, decomposition), SolverRequest(self.engine)
        return GaussianProblem(timeline, placement, self.mean_function, self.likelihood, method)


class VecchiaVGP(VecchiaModel, SiteModel):
    """The nearest-neighbour model for any likelihood with one latent value, through learned sites.

    With as many neighbours as rows and a log-concave likelihood, it equals `MarkovVGP`. A site is
    never given a negative precision. Near rows whose sites are weak, as with labels and rare
    events, are pooled, and each pool counts as one neighbour.

    :param data: (X [N, D], Y [N, P]). Column 0 of X is time, and NaN in Y means not observed.
    :param kernel: any GPflow kernel with one output.
    :param likelihood: any likelihood with one latent value.
    :param mean_function: a GPflow mean function, a Keras network or any function of X. Zero by
        default.
    :param neighbours: how many earlier rows each row is conditioned on.
    :param prediction_neighbours: how many rows each query is conditioned on. By default it is
        three times `neighbours`.
    :param cells: whether queries that are near each other share their rows, and get more of them
        in a gap. By default they do, unless `prediction_neighbours` is given.
    :param inference: a rule from `stgp.inference`; `CVI()` by default.
    :param seed: seeds the order of the rows, and the sample that `stgp.fit` takes.
    :param strategy: a `tf.distribute` strategy. Every worker must make the same calls.
    :raises ValueError: if the data have the wrong shape or are not finite, or the model cannot take
        the kernel. The message gives the cure.
    """

    _pooling: tf.Variable  # [2, N]: each row's pool, and its site's precision when it was pooled

    def __init__(
        self,
        data: Any,
        kernel: Kernel,
        likelihood: Likelihood,
        mean_function: Any = None,
        *,
        neighbours: int = 30,
        prediction_neighbours: int | None = None,
        inference: Rule | None = None,
        seed: int = 0,
        strategy: tf.distribute.Strategy | None = None,
        cells: bool | None = None,
    ) -> None:
        self._set_options(neighbours, prediction_neighbours, cells, seed, strategy)
        self._pool_cache = PoolCache()
        SiteModel.__init__(self, data, kernel, likelihood, mean_function, inference, "auto")

    def _row_precisions(self) -> np.ndarray:
        """Return the precision [N] of each row's site, or the greatest of its sites."""
        precision = np.array(self.site_store.precision, float).reshape(self.row_count, -1)
        return np.asarray(precision.max(1).clip(0))

    def _pool_sites(self) -> None:
        """Pool the rows again, under the present kernel and sites."""
        X = self._training_rows.timeline((), self.likelihood).exact_rows.numpy()
        precision = self._row_precisions()
        summands, pools = split(self.kernel, X.shape[1])[0], None
        if may_pool(self):
            pools = pool(summands, X, precision, 2 * self.neighbours + 1)
        values = np.array([np.arange(len(X)) if pools is None else pools.labels, precision])
        if hasattr(self, "_pooling") and self._pooling.shape == values.shape:
            self._pooling.assign(values)
        else:
            self._pooling = tf.Variable(values, trainable=False, name="pools")

    def choose_neighbours(self) -> None:
        """Pool the rows and choose their neighbours again. `stgp.fit` does so by itself.

        A `tf.function` that was traced before then keeps the old ones.
        """
        with tf.init_scope():
            self._pool_sites()
        super().choose_neighbours()

    def _pools(self, timeline: Timeline) -> Pools | None:
        if not hasattr(self, "_pooling"):
            return None
        with tf.init_scope():
            return self._pool_cache.get(timeline.exact_rows, self._pooling.numpy())

    def settle_sites(self, steps: Any, tolerance: float) -> SiteUpdate:
        """Update the sites until they change by less than the tolerance, pooling them as they move.

        Inside a `tf.function`, the pools stay as they are.
        """
        backoffs, has_stepped = 0, False
        while tf.executing_eagerly() and steps > 0:
            self.prepare_sites()
            precision = self._row_precisions()
            if have_moved(precision, self._pooling.numpy()[1]):
                self._pool_sites()
            elif has_stepped or precision.all():
                break
            if steps <= _STEPS_BETWEEN_POOLINGS:
                break
            backoffs += super().settle_sites(_STEPS_BETWEEN_POOLINGS, tolerance).backoffs
            steps, has_stepped = steps - _STEPS_BETWEEN_POOLINGS, True
        update = super().settle_sites(steps, tolerance)
        return update._replace(backoffs=update.backoffs + backoffs)

    def _typical_noise(self) -> float:
        labels, precision = self._pooling.numpy()
        return float((labels.max() + 1) / precision.sum()) if precision.any() else 1.0

    def learned_variables(self) -> dict[str, tf.Variable]:
        pooling = {"pools": self._pooling} if hasattr(self, "_pooling") else {}
        return super().learned_variables() | pooling

    def saved_sites(self) -> dict[str, Any]:
        return super().saved_sites() | {"pools": self._pooling}


def may_pool(model: Any) -> bool:
    """Return whether a model's weak sites are pooled when they go through neighbours.

    Gaussian and lognormal rows are not, so that they get the same answer as from `VecchiaGPR`.
    """
    is_regression = is_gaussian(model.likelihood) or isinstance(model.likelihood, LogNormal)
    return isinstance(model, SiteModel) and not is_regression
