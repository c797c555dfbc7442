"""`ChunkedGPR`."""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.base import MeanAndVariance
from gpflow.kernels import Kernel
from gpflow.utilities import assert_params_false
from tqdm import tqdm

from ..._conversion import as_array
from ..._gradients import attach_gradient, first_order_only, scaled
from ..._networks import wrapped
from ..._tracing import map_tensors, unconverted
from ...engines.engine import Smoothed, share_of_gradient, smooth
from ...linalg.lanes import total
from ...sde.terms import decompose
from .. import checks
from ..conjugate import ConjugateModel, gaussian_likelihood
from ..gpr import MarkovGPR
from ..holder import DataModel
from ..posterior import Posterior
from ..sgpr import MarkovSGPR
from .passes import ENGINE, Block, Passes
from .source import Rows, Source
from .team import Team


def _threads() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    chosen = tf.config.threading.get_inter_op_parallelism_threads()
    return chosen or int(os.environ.get("TF_NUM_INTEROP_THREADS") or 0) or cores or 1


def _eagerly(function: Callable[[], Sequence[tf.Tensor]], specs: Sequence[Any]) -> list[tf.Tensor]:
    """Reading a dataset takes Python, even under a `tf.function`."""
    if tf.executing_eagerly():
        return list(function())
    if _threads() < 2:  # The sweeps would wait for ever for the thread that this holds.
        raise ValueError(
            "Under a tf.function, ChunkedGPR needs two inter-op threads, and TensorFlow has one. "
            "Call it eagerly, which is as fast: use stgp.fit, or Scipy().minimize(compile=False)."
        )
    found = tf.py_function(function, [], [x.dtype for x in specs])
    return [tf.ensure_shape(x, spec.shape) for x, spec in zip(found, specs, strict=True)]


class ChunkedGPR(DataModel):
    """Regression on a record that is larger than memory, or is spread over several workers.

    It equals `MarkovGPR` or, with `inducing_variable`, `MarkovSGPR`. The objective reads the
    dataset once, and its gradient or a prediction twice.

    :param dataset: a `tf.data.Dataset`, or a list, of (X, Y) chunks in time order. The rows inside
        a chunk may be in any order.
    :param strategy: a `tf.distribute` strategy. Each replica takes one consecutive share of the
        chunks, and every worker must make the same calls.
    """

    _INTERNAL = ("_source", "_team", "_progress")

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
        self._source: Source | None = None
        if dataset is not None:
            self.dataset = dataset

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "dataset":  # tf.Module would wrap a list, and search it for variables.
            return object.__setattr__(self, name, value)
        return super().__setattr__(name, value)

    @property
    def dataset(self) -> Any:
        """A saved model does not hold it, so assign it after `stgp.load`."""
        return self._source and self._source.dataset

    @dataset.setter
    def dataset(self, dataset: Any) -> None:
        model = self._in_memory(source := Source(dataset))
        self._source, self.inducing_variable = source, getattr(model, "inducing_variable", None)

    @property
    def strategy(self) -> tf.distribute.Strategy | None:
        return self._team.strategy

    @strategy.setter
    def strategy(self, strategy: tf.distribute.Strategy | None) -> None:
        self._team = Team(strategy)

    def _arguments(self) -> dict[str, Any]:
        names = "kernel", "inducing_variable", "mean_function"
        return {"dataset": None, **{name: getattr(self, name) for name in names}}

    def _served(self) -> Any:
        raise TypeError(
            "A ChunkedGPR cannot be exported, because an export holds the whole record. Export a "
            "MarkovGPR or MarkovSGPR with the same kernel and likelihood on the rows that matter."
        )

    def _in_memory(self, source: Source) -> ConjugateModel:
        """With these parameters, on a few rows, or on one for each place if it needs the places."""
        X, Y = source.sample
        points = self.inducing_variable
        listed = points if isinstance(points, Sequence) else [points]
        if points is None or any(np.isscalar(x) for x in listed):
            X = source.places(decompose(self.kernel, X.shape[1], Y.shape[1]).space_columns)
        data = X, np.zeros([len(X), Y.shape[1]])
        parts = {
            "mean_function": self.mean_function,
            "likelihood": self.likelihood,
            "engine": "kalman",
        }
        try:
            model = (
                MarkovGPR(data, self.kernel, **parts)
                if points is None
                else MarkovSGPR(data, self.kernel, points, **parts)
            )
        except ValueError as error:
            raise ValueError(
                str(error).replace("MarkovSGPR(data,", "ChunkedGPR(dataset,")
            ) from error
        if model._has_exact_rows:
            raise ValueError("Chunks cannot hold exact observations. Use MarkovGPR, or add noise.")
        return model

    def _ready(self) -> Source:
        if self._source is None:
            raise ValueError("A saved ChunkedGPR holds no rows. Set `model.dataset` first.")
        return self._source

    @contextlib.contextmanager
    def _showing_progress(self, shown: bool) -> Iterator[None]:
        self._progress = shown
        try:
            yield
        finally:
            self._progress = False

    def _watch(self, blocks: Iterable[Rows], replica: int) -> Iterator[Rows]:
        with tqdm(desc="pass", unit="chunk", leave=False, disable=not self._progress) as bar:
            for rows in blocks:
                yield rows
                bar.update(rows.span.last_chunk + 1 - rows.span.first_chunk)

    def _first_pass(self, predicting: bool = False) -> Passes:
        model = self._in_memory(source := self._ready())

        def pose(setting: Any) -> Any:
            if predicting:
                return model._problem(setting, model._bases(setting))
            return model._quickest_problem(setting)

        return Passes(model, pose, source, self._team, self._watch)

    def maximum_log_likelihood_objective(self) -> tf.Tensor:
        return self.log_marginal_likelihood()

    @unconverted
    def log_marginal_likelihood(self) -> tf.Tensor:
        """log p(Y) or, with pseudo-points, the collapsed bound on it."""
        variables = self.trainable_variables
        latest: list[Passes] = []

        def value() -> list[tf.Tensor]:
            latest[:] = [self._first_pass()]
            return [latest[0].value]

        def backward(given: Any, _: Any, cotangents: list[tf.Tensor]) -> Any:
            found = _eagerly(lambda: _gradient(latest[0], variables), variables)
            return scaled(first_order_only(found, given), cotangents[0])

        (found,) = _eagerly(value, [tf.TensorSpec([], gpflow.default_float())])
        return attach_gradient(found, backward, tuple(map(tf.identity, variables)))

    def _predict(self, Xnew: Any, ask: Callable[[Posterior, Any, Any], Any]) -> list[tf.Tensor]:
        """`ask(posterior, X, rows)` gives a list of arrays for those of the rows."""
        width, columns = (x.shape[1] for x in self._ready().sample)
        X = checks.as_queries(as_array(Xnew, "Xnew"), width).numpy()
        if X.ndim != 2:
            raise ValueError(f"Xnew must have shape [N, {width}], but it has shape {X.shape}.")
        # A mistake should not wait for a pass.
        results = ask(
            self._in_memory(self._ready())._current_posterior(), X[:1], np.arange(len(X))[:1]
        )
        results = [np.zeros([len(X), *x.shape[1:]], x.dtype.name) for x in results]
        passes = self._first_pass(predicting=True)
        parts = self.mean_function, self.likelihood, width, columns

        def work(replica: int) -> list[Any]:
            found = []
            for block, rows in passes.again(replica, X[:, 0]):
                bases = passes.model._bases(block.setting)
                posterior = Posterior(
                    block.setting.decomposition, bases, _smoothed(passes, block), *parts
                )
                found += [rows, *ask(posterior, X[rows], rows)]
            return found

        answers = iter([x for own in self._team.gather(work) for x in own])
        for rows in answers:
            for result in results:
                result[rows] = next(answers)
        return list(map(tf.constant, results))

    def predict_f(
        self, Xnew: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        """The mean and variance at any times and places. Ask for all rows in one call."""
        assert_params_false(self.predict_f, full_cov=full_cov)
        mean, variance = self._predict(
            Xnew, lambda at, X, _: at.predict_f(X, False, full_output_cov)
        )
        return mean, variance

    def predict_y(
        self, Xnew: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        """The same, of new observations."""
        mean, variance = self._predict(
            Xnew, lambda at, X, _: at.predict_y(X, full_cov, full_output_cov)
        )
        return mean, variance

    def predict_log_density(self, data: Any) -> tf.Tensor:
        """[N], of each row of Y."""
        X, Y = checks.as_data(data, may_be_empty=True)
        return self._predict(X, lambda at, X, rows: [at.predict_log_density((X, Y[rows]))])[0]


def _gradient(passes: Passes, variables: Sequence[tf.Variable]) -> list[tf.Tensor]:
    def work(replica: int) -> list[np.ndarray]:
        totals = [np.zeros(x.shape, x.dtype.name) for x in variables]
        for (setting, ends), _ in passes.again(replica):
            with tf.GradientTape() as tape:
                problem = passes.pose(setting)
                value = problem.log_scale + total(
                    share_of_gradient(
                        ENGINE, setting.timeline.chain(problem.prior, i), own, ends[i]
                    )
                    for i, own in enumerate(problem.sites)
                )
            slopes = tape.gradient(value, variables, unconnected_gradients="zero")
            totals = [
                a + tf.convert_to_tensor(b).numpy() for a, b in zip(totals, slopes, strict=True)
            ]
        return totals

    return [tf.constant(sum(parts)) for parts in zip(*passes.team.gather(work), strict=True)]


def _smoothed(passes: Passes, block: Block) -> list[Smoothed]:
    problem, timeline, found = passes.pose(block.setting), block.setting.timeline, []
    for index, sites in enumerate(problem.sites):
        chain = timeline.chain(problem.prior, index)
        if timeline.origin:  # An empty step at the origin answers for the gap after it.
            gaps, sites = map_tensors(
                lambda x: tf.concat([tf.zeros_like(x[:1]), x], 0), (chain.gaps, sites)
            )
            times = tf.concat([np.array([timeline.origin.time]), chain.times], 0)
            chain = chain._replace(times=times, gaps=gaps)
        found.append(smooth(ENGINE, chain, sites, end=block.ends[index]))
    return found
