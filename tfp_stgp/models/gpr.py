"""Exact regression."""

import bisect
from collections.abc import Sequence
from typing import Any

import tensorflow as tf
from gpflow.kernels import Kernel
from gpflow.likelihoods import Gaussian

from ..engines.chain import Block, Prior
from ..engines.kalman import working_bytes
from ..engines.sites import Observations
from ..linalg.lanes import total
from ..sde import forms
from .base import MarkovModel, Problem, Setting, gaussian_likelihood
from .basis import Basis
from .reduction import merge_observations


class MarkovGPR(MarkovModel):
    """Exact regression on a series, or on a fixed set of stations with gaps.

    It equals `gpflow.models.GPR`, in time linear in the number of times and cubic in the number
    of distinct places.

    :param data: (X [N, D], Y [N, P]). Column 0 of X is time, and NaN in Y means not observed.
    :param kernel: a GPflow kernel over time, or a sum of separable kernels.
    """

    memory_limit: float = 8e9
    """Data whose sweep would need more bytes than this are refused. Set it on the class."""

    def __init__(
        self,
        data: Any,
        kernel: Kernel,
        mean_function: Any = None,
        noise_variance: Any = None,
        likelihood: Gaussian | None = None,
        *,
        engine: str = "auto",
    ) -> None:
        super().__init__(
            data, kernel, gaussian_likelihood(noise_variance, likelihood), mean_function, engine
        )

    def maximum_log_likelihood_objective(self) -> tf.Tensor:
        return self.log_marginal_likelihood()

    def log_marginal_likelihood(self) -> tf.Tensor:
        """log p(Y), summed over the columns of Y."""
        setting = self._setting()
        places = setting.timeline.places
        # The copies stay correlated here: it is faster, and no spatial covariance is factored.
        blocks = [
            Block(term.state_space(), places.shape[0], term.spatial(places))
            if term.space
            else Block(term.state_space())
            for term in setting.decomposition.terms
        ]
        return self._objective(setting.timeline, self._observed_through(setting, blocks))

    def _bases(self, setting: Setting) -> list[Basis]:
        return [Basis.at(term, setting.timeline.places) for term in setting.decomposition.terms]

    def _problem(self, setting: Setting, bases: list[Basis]) -> Problem:
        return self._observed_through(
            setting, [basis.block._replace(loading=basis.root) for basis in bases]
        )

    def _observed_through(self, setting: Setting, blocks: Sequence[Block]) -> Problem:
        timeline, columns = setting.timeline, self._columns(setting)
        if not timeline.space_columns:
            series = [
                Observations(c.values[:, None], c.observed[:, None], c.noise[:, None])
                for c in columns
            ]
            return Problem(Prior(tuple(blocks)), list(series), 0.0)
        everywhere = tf.ones_like(timeline.places[:, :1])
        pairs = zip(setting.decomposition.terms, blocks, strict=True)
        prior = Prior(
            tuple(
                block if term.space else block._replace(loading=everywhere) for term, block in pairs
            )
        )
        sites, lost = zip(
            *(merge_observations(timeline, *column) for column in columns), strict=True
        )
        return Problem(prior, list(sites), total(lost))

    def _check(self, setting: Setting) -> None:
        super()._check(setting)
        (times, places), terms = setting.timeline.grid_shape, setting.decomposition.terms
        sizes = [(forms.size(term.state_space()), bool(term.space)) for term in terms]

        def needed(places: int) -> float:
            state = sum(size * (places if spatial else 1) for size, spatial in sizes)
            return working_bytes(state, places, times)

        if places > 1 and needed(places) > self.memory_limit:
            most = bisect.bisect_right(range(1, places), self.memory_limit, key=needed)
            raise ValueError(
                f"The data have {places:,} distinct places (columns "
                f"{setting.timeline.space_columns} of X), for which exact inference needs about "
                f"{needed(places) / 1e9:,.0f} GB. With this kernel and {times:,} times, the "
                f"limit is {most:,} places (MarkovGPR.memory_limit is "
                f"{self.memory_limit / 1e9:g} GB). Use MarkovSGPR(data, kernel, "
                "inducing_variable=50), which takes data anywhere."
            )
