"""`ChunkedGPR`."""

import contextlib
import dataclasses
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.base import MeanAndVariance
from gpflow.kernels import Kernel

from tfp_stgp.foundations.bijector_cache import freeze
from tfp_stgp.foundations.conversion import as_array
from tfp_stgp.foundations.gradients import attach_gradient, first_order_only, scaled
from tfp_stgp.foundations.networks import wrapped
from tfp_stgp.foundations.runtime import available_cores
from tfp_stgp.foundations.tracing import unconverted
from tfp_stgp.foundations.trees import map_tensors
from tfp_stgp.inference.data.checks import as_data
from tfp_stgp.inference.data.chunks import ChunkReader
from tfp_stgp.inference.data.replicas import Replicas
from tfp_stgp.inference.posterior.posterior import Posterior
from tfp_stgp.inference.problems.chunked import ChunkedConditioned, ChunkedProblem
from tfp_stgp.inference.problems.problem import Problem
from tfp_stgp.inference.sites.gaussian import gaussian_likelihood
from tfp_stgp.inference.solvers.choice import Use
from tfp_stgp.inference.solvers.chunked import Passes
from tfp_stgp.inference.solvers.solver import Conditioned
from tfp_stgp.sde.terms import decompose

from .base import Model
from .gpr import MarkovGPR
from .sgpr import MarkovSGPR


def _threads() -> int:
    chosen = tf.config.threading.get_inter_op_parallelism_threads()
    return chosen or int(os.environ.get("TF_NUM_INTEROP_THREADS") or 0) or available_cores()


def _eagerly(function: Callable[[], Sequence[tf.Tensor]], specs: Sequence[Any]) -> list[tf.Tensor]:
    """Call the function in Python, which reading a dataset needs, even under a `tf.function`."""
    if tf.executing_eagerly():
        return list(function())
    if _threads() < 2:  # The sweeps would wait for ever for the thread that this holds.
        raise ValueError(
            "Under a tf.function, ChunkedGPR needs two inter-op threads, and TensorFlow has one. "
            "Call it eagerly, which is as fast: use stgp.fit, or Scipy().minimize(compile=False)."
        )
    results = tf.py_function(function, [], [x.dtype for x in specs])
    return [tf.ensure_shape(x, spec.shape) for x, spec in zip(results, specs, strict=True)]


class ChunkedGPR(Model):
    """Regression on a record that is larger than memory, or is spread over several workers.

    It equals `MarkovGPR` or, with `inducing_variable`, `MarkovSGPR`. The objective reads the
    dataset once, and its gradient or a prediction twice.

        >>> X = np.linspace(0, 20, 200)[:, None]
        >>> chunks = [(part, np.sin(part)) for part in np.split(X, 4)]
        >>> model = stgp.models.ChunkedGPR(chunks, gpflow.kernels.Matern32(), noise_variance=0.01)
        >>> model.predict_f([[1.57]])[0].numpy().round(1)
        array([[1.]])

    :param dataset: a `tf.data.Dataset`, or a list, of (X, Y) chunks in time order. The rows inside
        a chunk may be in any order.
    :param kernel: a GPflow kernel over time, or a sum of separable kernels.
    :param inducing_variable: as for `MarkovSGPR`. None is exact.
    :param mean_function: a GPflow mean function, a Keras network or any function of X. Zero by
        default.
    :param noise_variance: where the trainable noise starts: one number, or one for each column of
        Y. 1 by default.
    :param strategy: a `tf.distribute` strategy. Each replica takes one consecutive share of the
        chunks, and every worker must make the same calls.
    :raises ValueError: naming a chunk that is out of order, when it is read.
    """

    _SAVED_ATTRIBUTES = ("likelihood",)
    reads_in_python = True

    def __init__(
        self,
        dataset: Any,
        kernel: Kernel,
        *,
        inducing_variable: Any = None,
        mean_function: Any = None,
        noise_variance: Any = None,
        strategy: tf.distribute.Strategy | None = None,
    ) -> None:
        super().__init__()
        self.kernel, self.inducing_variable = kernel, inducing_variable
        self.mean_function = (
            gpflow.functions.Zero() if mean_function is None else wrapped(mean_function)
        )
        self.likelihood = gaussian_likelihood(noise_variance, None)
        self.strategy, self._progress = strategy, False
        self._reader: ChunkReader | None = None
        if dataset is not None:
            self.dataset = dataset

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "dataset":  # tf.Module would wrap a list, and search it for variables.
            return object.__setattr__(self, name, value)
        return super().__setattr__(name, value)

    @property
    def dataset(self) -> Any:
        """The chunks. A saved model does not hold them, so assign them after `stgp.load`."""
        return self._reader and self._reader.dataset

    @dataset.setter
    def dataset(self, dataset: Any) -> None:
        reader = ChunkReader(dataset)
        example = self._example(reader)
        self._reader, self.inducing_variable = reader, example.placement.pseudo_points

    @property
    def strategy(self) -> tf.distribute.Strategy | None:
        """The strategy whose replicas share the chunks. A saved model does not hold it."""
        return self._replicas.strategy

    @strategy.setter
    def strategy(self, strategy: tf.distribute.Strategy | None) -> None:
        self._replicas = Replicas(strategy)

    @property
    def row_count(self) -> int:
        """The number of observed rows, which any pass over the chunks has already counted."""
        return self._required_reader().row_count(self._replicas.size)

    def _required_reader(self) -> ChunkReader:
        if self._reader is None:
            raise ValueError(
                "A saved ChunkedGPR holds no rows, nor does a pickled one whose dataset calls "
                "Python. Set `model.dataset` first."
            )
        return self._reader

    def saved_arguments(self) -> dict[str, Any]:
        names = "kernel", "inducing_variable", "mean_function"
        return {"dataset": None, **{name: getattr(self, name) for name in names}}

    def _example(self, reader: ChunkReader) -> Problem:
        """Return the in-memory problem of one time, at every place if the state needs them all."""
        X, Y = reader.sample
        points = self.inducing_variable
        listed = points if isinstance(points, Sequence) else [points]
        if columns := decompose(self.kernel, X.shape[1], Y.shape[1]).space_columns:
            needs_places = points is None or any(map(np.isscalar, listed))
            X = (reader.places(columns) if needs_places else reader.first_time).copy()
            X[:, 0] = reader.sample[0][:, 0].min()
        data = X, np.zeros([len(X), Y.shape[1]])
        parts = {"mean_function": self.mean_function, "likelihood": self.likelihood}
        try:
            if points is None:
                problem = MarkovGPR(data, self.kernel, engine="kalman", **parts).as_problem()
            else:
                problem = MarkovSGPR(
                    data, self.kernel, points, engine="kalman", **parts
                ).as_problem()
        except ValueError as error:
            message = str(error).replace("MarkovSGPR(data,", "ChunkedGPR(dataset,")
            raise ValueError(message) from error
        problem.choose(Use.CHUNKS)
        return problem

    def as_problem(self) -> ChunkedProblem:
        """Return the model at its present parameters."""
        reader = self._required_reader()
        example, variables = self._example(reader), self.trainable_variables
        return ChunkedProblem(example, reader, self._replicas, variables, self._progress)

    @contextlib.contextmanager
    def showing_progress(self, shown: bool) -> Iterator[None]:
        self._progress = shown
        try:
            yield
        finally:
            self._progress = False

    def maximum_log_likelihood_objective(self) -> tf.Tensor:
        """Return the objective that training maximises, before any priors are added."""
        return self.log_marginal_likelihood()

    @unconverted
    def log_marginal_likelihood(self) -> tf.Tensor:
        """Return log p(Y) or, with pseudo-points, the collapsed bound on it."""
        variables = self.trainable_variables
        latest: list[tuple[ChunkedProblem, Passes]] = []

        def value() -> list[tf.Tensor]:
            problem = self.as_problem()
            latest[:] = [(problem, problem.first_pass())]
            return [latest[0][1].log_z]

        def backward(given: Any, _: Any, cotangents: list[tf.Tensor]) -> Any:
            gradients = _eagerly(lambda: ChunkedProblem.gradient(*latest[0]), variables)
            return scaled(first_order_only(gradients, given), cotangents[0])

        (log_z,) = _eagerly(value, [tf.TensorSpec([], gpflow.default_float())])
        return attach_gradient(log_z, backward, tuple(map(tf.identity, variables)))

    def _posterior(self, problem: ChunkedProblem, conditioned: Conditioned) -> Posterior:
        X, Y = problem.reader.sample
        widths = X.shape[1], Y.shape[1]
        example = problem.example
        return Posterior(conditioned, example.mean_function, example.likelihood, widths, example)

    def current_posterior(self) -> Posterior:
        problem = self.as_problem()
        return self._posterior(problem, ChunkedConditioned(problem))

    def posterior(self, since: float | None = None) -> Posterior:
        """Return a snapshot of the posterior given the whole record, for the times from `since` on.

        It holds those rows in memory, and it can be sampled, updated and exported.

        :param since: by default, the first time of the last chunk.
        """
        if since is not None and not (np.ndim(since) == 0 and as_array(since, "`since`") < np.inf):
            raise ValueError(f"`since` must be one time, or -inf for all, but it is {since!r}.")
        frozen = freeze(self).as_problem()
        problem = dataclasses.replace(frozen, variables=self.trainable_variables)
        return self._posterior(problem, problem.since(None if since is None else float(since)))

    def for_export(self) -> Posterior:
        return self.posterior().for_export()

    def _ask(self, method: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        """Call a method of the current posterior. Predictions from chunks have no gradient."""
        return map_tensors(
            tf.stop_gradient, method(self.current_posterior(), *arguments, **options)
        )

    def predict_f(
        self, Xnew: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        """Return the mean and variance of f at any times and places. Ask for all rows in one call.

        With `full_cov`, the rows from the earliest of those times on are held in memory.

        :param Xnew: [N, D], at any times and places, in any order.
        :param full_cov: whether to give the covariance between rows.
        :param full_output_cov: whether to give the covariance between outputs.
        """
        return self._ask(Posterior.predict_f, as_array(Xnew, "Xnew"), full_cov, full_output_cov)

    def predict_y(
        self, Xnew: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        """Return the mean and variance [N, P] of new observations.

        :param Xnew: [N, D], at any times and places, in any order.
        :param full_cov: must be False.
        :param full_output_cov: whether to give the covariance between outputs.
        """
        return self._ask(Posterior.predict_y, as_array(Xnew, "Xnew"), full_cov, full_output_cov)

    def predict_log_density(self, data: Any) -> tf.Tensor:
        """Return the log predictive density [N] of each row of Y.

        :param data: (X [N, D], Y [N, P]). NaN cells of Y are left out.
        """
        return self._ask(Posterior.predict_log_density, as_data(data, may_be_empty=True))
