"""The methods of `KerasModel` that predict, and that score predictions."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.conversion import as_array
from tfp_stgp.inference.data import checks

from .keras_rows import as_single_batch, checked_rows, concatenate_batches, first_batches
from .keras_state import NO_STRATEGY, KerasState


class KerasPrediction(KerasState):
    """Prediction and evaluation, for which all the rows go to the model as one float64 batch."""

    def call(self, X: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the predictive mean and variance of y, each [N, P].

        :param X: the inputs [N, D].
        """
        return tuple(self.model.predict_y(X))

    def predict(
        self, x: Any, batch_size: Any = None, **kwargs: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the predictive mean and variance of y, each [N, P].

        All the rows go as one batch, because each batch would cost a pass over the training data.

        :param x: X [N, D].
        :param batch_size: is ignored, because all the rows form one batch.
        :param kwargs: Keras's other options.
        """
        self._sync_variables()
        x = first_batches(x, kwargs.pop("steps", None))
        if isinstance(x, tf.data.Dataset):
            x = keras.utils.unpack_x_y_sample_weight(concatenate_batches(x))[0]
        X = as_array(x, "X")
        if not self._reads_in_python:  # A graph would bury the error in a traceback.
            X = checks.as_queries(X, self.model.data[0].shape[1])
        return super().predict(as_single_batch(X), **kwargs)

    def predict_on_batch(self, x: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the predictive mean and variance of y, as `predict` does.

        :param x: X [N, D].
        """
        self._require_one_replica()  # Every replica would return all of the rows.
        self._sync_variables_if_changed()
        return super().predict_on_batch(as_array(x, "X"))

    def evaluate(self, x: Any = None, y: Any = None, batch_size: Any = None, **kwargs: Any) -> Any:
        """Return the mean negative log predictive density, and any metrics of the predictive mean.

        :param x: X [N, D], or a dataset of (X, Y) batches.
        :param y: Y [N, P], or [N] for one output.
        :param batch_size: is ignored, because all the rows form one batch.
        :param kwargs: Keras's other options.
        """
        if not kwargs.get("_use_cached_eval_dataset"):
            self._sync_variables()
            x = first_batches(x, kwargs.pop("steps", None))
            X, Y = checked_rows(self.model, x, y, kwargs.pop("sample_weight", None))
            if len(X) % self.distribute_strategy.num_replicas_in_sync:
                raise ValueError(NO_STRATEGY)  # Keras can share rows out only evenly.
            x = as_single_batch(X, Y)
        return super().evaluate(x, **kwargs)

    def test_on_batch(
        self, x: Any, y: Any = None, sample_weight: Any = None, return_dict: bool = False
    ) -> Any:
        """Score one batch, as `evaluate` does.

        :param x: X [N, D], or a dataset of (X, Y) batches.
        :param y: Y [N, P], or [N] for one output.
        :param sample_weight: must be None, because rows cannot be weighted.
        :param return_dict: whether to give the results by name.
        """
        self._require_one_replica()
        self._sync_variables_if_changed()
        return super().test_on_batch(
            *checked_rows(self.model, x, y, sample_weight), return_dict=return_dict
        )

    def test_step(self, data: Any) -> dict[str, tf.Tensor]:
        """Score one batch. Keras calls this method.

        :param data: the batch (X, Y).
        """
        X, Y = (tf.cast(part, tf.float64) for part in data[:2])
        posterior = self.model.current_posterior()
        seen = ~tf.math.is_nan(Y)
        weights = tf.cast(tf.reduce_any(seen, 1), tf.float32)
        self._loss_tracker.update_state(-posterior.predict_log_density((X, Y)), weights)
        if self._compile_metrics is None:
            return {"loss": self._loss_tracker.result()}
        whole = tf.reduce_all(seen, 1)
        return self.compute_metrics(X, Y[whole], posterior.predict_y(X)[0][whole])

    def get_metrics_result(self) -> dict[str, tf.Tensor]:
        """Return the loss, and the compiled metrics once an evaluation has built them."""
        # Training steps skip the metrics, which would need a second pass over the data.
        if self._compile_metrics is not None and not self._compile_metrics.built:
            return {"loss": self._loss_tracker.result()}
        return dict(super().get_metrics_result())
