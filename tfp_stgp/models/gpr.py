"""Exact regression."""

from typing import Any

import tensorflow as tf
from gpflow.kernels import Kernel
from gpflow.likelihoods import Likelihood

from tfp_stgp.foundations.tracing import unconverted
from tfp_stgp.inference.data.checks import as_queries
from tfp_stgp.inference.data.timeline import Timeline
from tfp_stgp.inference.engines.choices import DENSE
from tfp_stgp.inference.posterior.posterior import Posterior
from tfp_stgp.inference.problems.gaussian import GaussianProblem
from tfp_stgp.inference.sites.gaussian import gaussian_likelihood
from tfp_stgp.inference.solvers.choice import MemoryLimit, SolverRequest
from tfp_stgp.inference.spaces.placement import Placement
from tfp_stgp.sde.terms import Decomposition

from . import small_problems
from .in_memory import InMemoryModel


class MarkovGPR(InMemoryModel):
    """Exact regression on a series, or on a fixed set of stations with gaps.

    It equals `gpflow.models.GPR`, in time linear in the number of times and cubic in the number
    of distinct places.

        >>> X = np.linspace(0, 20, 200)[:, None]
        >>> kernel = gpflow.kernels.Matern32()
        >>> model = stgp.models.MarkovGPR((X, np.sin(X)), kernel, noise_variance=0.01)
        >>> mean, variance = model.predict_f([[1.57]])
        >>> mean.numpy().round(1)
        array([[1.]])

    :param data: (X [N, D], Y [N, P]). Column 0 of X is time, and NaN in Y means not observed.
    :param kernel: a GPflow kernel over time, or a sum of separable kernels.
    :param mean_function: a GPflow mean function, a Keras network or any function of X. Zero by
        default.
    :param noise_variance: where the trainable noise starts: one number, or one for each column of
        Y. 1 by default.
    :param likelihood: a `Gaussian` or `MultivariateGaussian`, in place of `noise_variance`.
    :param engine: "auto", "kalman", "scan", "cyclic_reduction" or "dense". All give the same
        answers. "dense" takes any kernel with one output, in time cubic in the number of rows.
    :raises ValueError: if the data have the wrong shape or are not finite, or the model cannot take
        the kernel. The message gives the cure.
    """

    _TAKES_DENSE_ENGINE = True
    memory_limit: float = 8e9
    """Data whose sweep would need more bytes than this are refused. Set it on the class."""

    def __init__(
        self,
        data: Any,
        kernel: Kernel,
        mean_function: Any = None,
        noise_variance: Any = None,
        likelihood: Likelihood | None = None,
        *,
        engine: str = "auto",
    ) -> None:
        super().__init__(
            data, kernel, gaussian_likelihood(noise_variance, likelihood), mean_function, engine
        )

    def maximum_log_likelihood_objective(self) -> tf.Tensor:
        """Return the log marginal likelihood, which training maximises together with any priors."""
        return self.log_marginal_likelihood()

    @unconverted
    def log_marginal_likelihood(self) -> tf.Tensor:
        """Return log p(Y), summed over the columns of Y."""
        return self._quickest_problem().objective()

    def _memory_limit(self) -> MemoryLimit:
        return MemoryLimit(self.memory_limit, type(self).__name__, "MarkovSGPR(data, kernel,")

    def _pose(self, timeline: Timeline, decomposition: Decomposition) -> GaussianProblem:
        return self._pose_for(self.engine, timeline, decomposition)

    def _pose_for(
        self, engine: str, timeline: Timeline, decomposition: Decomposition
    ) -> GaussianProblem:
        placement = Placement(decomposition, timeline.places)
        method = SolverRequest(engine, variables=self._kernel_variables)
        return GaussianProblem(timeline, placement, self.mean_function, self.likelihood, method)

    def _quickest_problem(self) -> GaussianProblem:
        """Return `as_problem()`, or its dense equivalent where that saves compiling a filter."""
        problem = self.as_problem()
        if self.engine != "auto" or not small_problems.is_small_and_plain(problem):
            return problem
        try:
            timeline, decomposition = self._lay_out_densely(self._training_rows)
        except ValueError:  # The dense engine refuses some kernels that the filter takes.
            return problem
        if not small_problems.is_well_conditioned(decomposition, problem):
            return problem
        return self._pose_for(DENSE, timeline, decomposition)

    def _posterior_for_moments(self, Xnew: Any) -> Posterior:
        queries = as_queries(Xnew, self.data[0].shape[1])
        count = queries.shape[:-1].num_elements()
        are_few = count is not None and count <= small_problems.MOST_QUERIES
        if are_few and (problem := self._quickest_problem()).method.engine != self.engine:
            return self._posterior_of(problem)
        return self.current_posterior()
