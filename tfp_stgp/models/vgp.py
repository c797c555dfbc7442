"""Markov models for any likelihood, with or without pseudo-points (Hamelijnck et al., 2021)."""

from typing import Any

from gpflow.kernels import Kernel
from gpflow.likelihoods import Likelihood

from tfp_stgp.inference.data.timeline import Timeline
from tfp_stgp.inference.rules.site_rules import Rule
from tfp_stgp.inference.spaces import pseudo_points
from tfp_stgp.inference.spaces.inducing_times import InducingTimes, checked_times, placed_times
from tfp_stgp.inference.spaces.placement import Placement
from tfp_stgp.sde.terms import Decomposition

from .learned import SiteModel


class MarkovVGP(SiteModel):
    """A Gaussian process with any likelihood, on a series or on fixed stations with gaps.

    With the default rule it converges to `gpflow.models.VGP`, in time linear in the number of
    times and cubic in the number of distinct places.

        >>> X = np.linspace(0, 20, 200)[:, None]
        >>> counts, poisson = np.exp(2 + np.sin(X)).round(), gpflow.likelihoods.Poisson()
        >>> model = stgp.models.MarkovVGP((X, counts), gpflow.kernels.Matern32(), poisson)
        >>> update = model.update_sites(20)  # `stgp.fit` would also train the kernel
        >>> model.predict_f([[1.57]])[0].numpy().round(1)
        array([[3.]])

    :param data: (X [N, D], Y [N, P]). Column 0 of X is time, and NaN in Y means not observed.
    :param kernel: a GPflow kernel over time, or a sum of separable kernels.
    :param likelihood: any GPflow likelihood, or one from `stgp.likelihoods`.
    :param mean_function: a GPflow mean function, a Keras network or any function of X. Zero by
        default.
    :param inference: a rule from `stgp.inference`; `CVI()` by default.
    :param engine: "auto", "kalman", "scan", "cyclic_reduction" or "dense". All give the same
        answers. "dense" takes any kernel with one output, in time cubic in the number of rows.
    :raises ValueError: if the data have the wrong shape or are not finite, or the model cannot take
        the kernel. The message gives the cure.
    """

    _TAKES_DENSE_ENGINE = True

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


class MarkovSVGP(SiteModel):
    """A Gaussian process with any likelihood on data anywhere in space, through pseudo-points.

        >>> X = np.random.default_rng(0).uniform(0, 5, (200, 3)).round(1)  # time, east, north
        >>> Y = np.sin(X.sum(1, keepdims=True))
        >>> kernel = stgp.kernels.Separable(gpflow.kernels.Matern32(), gpflow.kernels.Matern32())
        >>> model = stgp.models.MarkovSVGP((X, Y > 0), kernel, gpflow.likelihoods.Bernoulli(), 5)
        >>> model.inducing_variable.Z.shape
        TensorShape([5, 2])

    :param data: (X [N, D], Y [N, P]). Column 0 of X is time, and NaN in Y means not observed.
    :param kernel: a GPflow kernel over time, or a sum of separable kernels.
    :param likelihood: any GPflow likelihood, or one from `stgp.likelihoods`.
    :param inducing_variable: as for `MarkovSGPR`. None keeps every distinct place.
    :param inducing_times: fixed times, or a count to be spread over those of the data. The chain
        then has a step at each, and a row depends on the two around it. None keeps every time.
    :param mean_field: makes the whitened pseudo-points independent in the posterior, so that no
        sweep forms the full state covariance. The ELBO stays a lower bound.
    :param mean_function: a GPflow mean function, a Keras network or any function of X. Zero by
        default.
    :param inference: a rule from `stgp.inference`; `CVI()` by default.
    :param engine: "auto", "kalman", "scan" or "cyclic_reduction". All give the same answers.
    :raises ValueError: if the data have the wrong shape or are not finite, or the model cannot take
        the kernel. The message gives the cure.
    """

    _OPTIONS = ("inference", "inducing_variable", "inducing_times", "mean_field")
    inducing_variable: pseudo_points.PseudoPoints | None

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
        self.inducing_times = None if inducing_times is None else checked_times(inducing_times)
        self.inducing_variable, self.mean_field = inducing_variable, bool(mean_field)
        super().__init__(data, kernel, likelihood, mean_function, inference, engine)

    def _place(self, timeline: Timeline, decomposition: Decomposition) -> None:
        if (points := self.inducing_variable) is not None:
            places = timeline.places.numpy()
            self.inducing_variable = pseudo_points.prepare(points, places, decomposition)
        if self.inducing_times is not None:
            self.inducing_times = placed_times(self.inducing_times, timeline.times.numpy())
            decomposition.require_defined_at(self.inducing_times)

    def _placement(self, timeline: Timeline, decomposition: Decomposition) -> Placement:
        times = self.inducing_times
        if times is not None:
            times = InducingTimes.at(placed_times(checked_times(times), timeline.times))
        return Placement(decomposition, timeline.places, self.inducing_variable, times)
