"""The prediction methods of a model, which are those of its posterior."""

import abc
from typing import Any

import tensorflow as tf
from gpflow.base import MeanAndVariance

from .._tracing import unconverted
from ..posterior.posterior import Posterior


class Predictions(abc.ABC):
    @abc.abstractmethod
    def _ready_for(self, Xnew: Any) -> Posterior:
        """The current posterior, once the queries have been checked."""

    @unconverted
    def predict_f(
        self, Xnew: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        """See `Posterior.predict_f`. Each call sweeps the record; `posterior()` does so once."""
        return self._ready_for(Xnew).predict_f(Xnew, full_cov, full_output_cov)

    @unconverted
    def predict_y(
        self, Xnew: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        """See `Posterior.predict_y`."""
        return self._ready_for(Xnew).predict_y(Xnew, full_cov, full_output_cov)

    @unconverted
    def predict_log_density(
        self, data: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> tf.Tensor:
        """See `Posterior.predict_log_density`."""
        return self._ready_for(data[0]).predict_log_density(data, full_cov, full_output_cov)

    @unconverted
    def predict_components(self, Xnew: Any) -> list[MeanAndVariance]:
        """See `Posterior.predict_components`."""
        return self._ready_for(Xnew).predict_components(Xnew)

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
        """See `Posterior.predict_f_samples`."""
        return self._ready_for(Xnew).predict_f_samples(
            Xnew, num_samples, full_cov, full_output_cov, seed=seed
        )
