"""The prediction methods of a model, which are those of its posterior."""

import abc
from typing import Any

import tensorflow as tf
from gpflow.base import MeanAndVariance

from tfp_stgp.foundations.tracing import unconverted
from tfp_stgp.inference.posterior.posterior import Posterior


class Predictions(abc.ABC):
    @abc.abstractmethod
    def _posterior_for(self, Xnew: Any) -> Posterior:
        """Check the queries, and return the posterior at the present parameters."""

    def _posterior_for_moments(self, Xnew: Any) -> Posterior:
        """Return a posterior for means and variances, which any equivalent solver may supply.

        Samples never come from it, because a seed gives other draws under another solver.
        """
        return self._posterior_for(Xnew)

    @unconverted
    def predict_f(
        self, Xnew: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        """Return the mean [N, P] and variance of f, in the shapes of `Posterior.predict_f`.

        Each call sweeps the record, whereas `posterior()` does so once.

        :param Xnew: [N, D], at any times and places, in any order.
        :param full_cov: whether to give the covariance between rows.
        :param full_output_cov: whether to give the covariance between outputs.
        """
        return self._posterior_for_moments(Xnew).predict_f(Xnew, full_cov, full_output_cov)

    @unconverted
    def predict_y(
        self, Xnew: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        """Return the mean and variance [N, P] of new observations.

        :param Xnew: [N, D], at any times and places, in any order.
        :param full_cov: must be False.
        :param full_output_cov: whether to give the covariance between outputs.
        """
        return self._posterior_for_moments(Xnew).predict_y(Xnew, full_cov, full_output_cov)

    @unconverted
    def predict_log_density(
        self, data: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> tf.Tensor:
        """Return the log predictive density [N] of each row of Y.

        :param data: (X [N, D], Y [N, P]). NaN cells of Y are left out.
        :param full_cov: must be False.
        :param full_output_cov: must be False.
        """
        return self._posterior_for_moments(data[0]).predict_log_density(
            data, full_cov, full_output_cov
        )

    @unconverted
    def predict_components(self, Xnew: Any) -> list[MeanAndVariance]:
        """Return the mean and variance [N, P] of each term of a sum kernel, without the mean
        function.

        :param Xnew: [N, D], at any times and places, in any order.
        """
        return self._posterior_for_moments(Xnew).predict_components(Xnew)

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
        """Return draws [num_samples, N, P] of f from the posterior.

        :param Xnew: [N, D], at any times and places, in any order.
        :param num_samples: how many draws. None gives one, without the leading axis.
        :param full_cov: whether the draws are joint over the rows.
        :param full_output_cov: whether the outputs are joint, where the rows are not.
        :param seed: the same one gives the same draws. None gives new ones each time.
        """
        return self._posterior_for(Xnew).predict_f_samples(
            Xnew, num_samples, full_cov, full_output_cov, seed=seed
        )
