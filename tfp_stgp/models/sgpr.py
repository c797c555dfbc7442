"""Regression with spatial pseudo-points (Tebbutt, Solin and Turner, 2021)."""

import numbers
from typing import Any

import tensorflow as tf
from gpflow.kernels import Kernel
from gpflow.likelihoods import Likelihood

from tfp_stgp.foundations.tracing import unconverted
from tfp_stgp.inference.data.timeline import Timeline
from tfp_stgp.inference.problems.gaussian import GaussianProblem
from tfp_stgp.inference.sites.gaussian import gaussian_likelihood
from tfp_stgp.inference.solvers.choice import SolverRequest
from tfp_stgp.inference.spaces import pseudo_points
from tfp_stgp.inference.spaces.placement import Placement
from tfp_stgp.sde.terms import Decomposition

from .in_memory import InMemoryModel


class MarkovSGPR(InMemoryModel):
    """Regression on data anywhere in space, through pseudo-points at fixed places and all times.

    It takes time linear in the rows and the times, and cubic in the number of pseudo-points.

        >>> X = np.random.default_rng(0).uniform(0, 5, (200, 3)).round(1)  # time, east, north
        >>> Y = np.sin(X.sum(1, keepdims=True))
        >>> kernel = stgp.kernels.Separable(gpflow.kernels.Matern32(), gpflow.kernels.Matern32())
        >>> model = stgp.models.MarkovSGPR((X, Y), kernel, inducing_variable=5)
        >>> model.inducing_variable.Z.shape
        TensorShape([5, 2])

    :param data: (X [N, D], Y [N, P]). Column 0 of X is time, and NaN in Y means not observed.
    :param kernel: a separable kernel, or a sum of them.
    :param inducing_variable: places [M, D - 1], `InducingPoints`, or a count to be placed by
        k-means. All terms share them; a list gives each term of the sum its own.
    :param mean_function: a GPflow mean function, a Keras network or any function of X. Zero by
        default.
    :param noise_variance: where the trainable noise starts: one number, or one for each column of
        Y. 1 by default.
    :param likelihood: a `Gaussian` or `MultivariateGaussian`, in place of `noise_variance`.
    :param power: 0 is the collapsed variational bound, 1 is FITC, and between is power EP.
    :param engine: "auto", "kalman", "scan" or "cyclic_reduction". All give the same answers.
    :raises ValueError: if the data have the wrong shape or are not finite, or the model cannot take
        the kernel. The message gives the cure.
    """

    _OPTIONS = ("inducing_variable", "power")
    power: float
    inducing_variable: pseudo_points.PseudoPoints

    def __init__(
        self,
        data: Any,
        kernel: Kernel,
        inducing_variable: Any,
        *,
        mean_function: Any = None,
        noise_variance: Any = None,
        likelihood: Likelihood | None = None,
        power: float = 0.0,
        engine: str = "auto",
    ) -> None:
        if not isinstance(power, numbers.Real) or not 0 <= power <= 1:
            raise ValueError(
                f"`power` must be from 0 (the bound) to 1 (FITC), but it is {power!r}."
            )
        self.power, self.inducing_variable = float(power), inducing_variable
        super().__init__(
            data, kernel, gaussian_likelihood(noise_variance, likelihood), mean_function, engine
        )

    def maximum_log_likelihood_objective(self) -> tf.Tensor:
        """Return `elbo()`, which training maximises together with any priors."""
        return self.elbo()

    @unconverted
    def elbo(self) -> tf.Tensor:
        """Return the approximation to log p(Y). It is a lower bound when `power` is 0."""
        return self.as_problem().objective()

    def _place(self, timeline: Timeline, decomposition: Decomposition) -> None:
        places = timeline.places.numpy()
        self.inducing_variable = pseudo_points.prepare(
            self.inducing_variable, places, decomposition
        )

    def _pose(self, timeline: Timeline, decomposition: Decomposition) -> GaussianProblem:
        placement = Placement(decomposition, timeline.places, self.inducing_variable)
        return GaussianProblem(
            timeline,
            placement,
            self.mean_function,
            self.likelihood,
            SolverRequest(self.engine),
            self.power,
        )
