"""A Markov model behind Keras 3's `compile`, `fit`, `evaluate` and `predict`."""

from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from .._conversion import as_array, finite, require_count
from .._networks import layers_in
from ..likelihoods.support import require_in_support
from ..models import checks
from ..models.approximate import SiteModel
from ..models.base import MarkovModel
from ..models.holder import DataModel, require_minibatches
from ..persistence import load, save
from .alternation import MOST_WARM_UPS, WARM, Alternation
from .minibatches import Minibatches


def _whole(*parts: Any) -> tf.data.Dataset:
    """One batch. Keras would round arrays to float32, which timestamps do not survive."""
    return tf.data.Dataset.from_tensors(parts if len(parts) > 1 else parts[0])


def _collected(dataset: tf.data.Dataset) -> Any:
    batches = list(dataset.as_numpy_iterator())
    if not batches:
        raise ValueError("The dataset is empty.")
    return tf.nest.map_structure(lambda *parts: np.concatenate(parts), *batches)


class KerasModel(keras.Model):
    """Trains and evaluates `model`, whose variables it shares.

    An epoch is one step on all of the data, or as many minibatches as would cover them. A step
    updates any sites. `loss` is the training loss, and `val_loss` the mean negative log predictive
    density.
    """

    def __init__(self, model: DataModel | None, **kwargs: Any) -> None:
        if model is not None and not isinstance(model, DataModel):
            raise TypeError(
                f"KerasModel takes a model from stgp.models, not {type(model).__name__}."
            )
        super().__init__(**{"dtype": "float64", **kwargs}, autocast=False)
        self.supports_jit = False  # The sweeps are compiled already, and XLA would drop our checks.
        # Keras saves any attribute that it can walk, so these two stay out of its sight.
        self._parts = lambda parts={"model": model, "alternation": None}: parts
        self.built = True
        if model is not None:
            self._adopt()

    @property
    def model(self) -> Any:
        return self._parts()["model"]

    def _adopt(self) -> None:
        """Show Keras the model's variables as they are now, sites included."""
        own = {x.ref(): x for x in self.model.variables}
        own |= {x.value.ref(): x.value for layer in layers_in(self.model) for x in layer.variables}
        trainable = {x.ref() for x in self.model.trainable_variables}
        self._trainable_variables.clear()
        self._non_trainable_variables.clear()
        for index, (key, variable) in enumerate(own.items()):
            name = f"{variable.name.split(':')[0].replace('/', '_')}_{index}"
            shared = keras.Variable(
                variable, dtype=variable.dtype.name, trainable=key in trainable, name=name
            )
            (
                self._trainable_variables if key in trainable else self._non_trainable_variables
            ).append(shared)
        self.train_function = self.test_function = self.predict_function = None

    def compile(self, optimizer: Any = "adam", loss: Any = None, **kwargs: Any) -> None:
        if loss is not None:
            raise ValueError("The loss is the model's own objective, so leave `loss` out.")
        super().compile(optimizer, **kwargs)

    def call(self, X: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The mean and variance of y."""
        return tuple(self.model.predict_y(X))

    def train_step(self, _: Any) -> dict[str, tf.Tensor]:
        if (alternation := self._parts()["alternation"]) is not None:
            outcome = alternation.step()
            loss = finite(
                tf.where(~outcome.stuck, outcome.loss, np.nan),
                "Every step fails numerically. The model holds the last one that worked",
            )
        else:
            variables = self.model.trainable_variables
            with tf.GradientTape() as tape:
                loss = self.model.training_loss()
            gradients = tape.gradient(loss, variables, unconnected_gradients="zero")
            gradients = [
                finite(tf.convert_to_tensor(x), "A gradient is not finite") for x in gradients
            ]
            with tf.control_dependencies([loss, *gradients]):
                self.optimizer.apply_gradients(list(zip(gradients, variables, strict=True)))
        self._loss_tracker.update_state(loss)
        return {"loss": self._loss_tracker.result()}

    def test_step(self, data: Any) -> dict[str, tf.Tensor]:
        X, Y = (tf.cast(part, tf.float64) for part in data)
        posterior, seen = self.model._current_posterior(), ~tf.math.is_nan(Y)
        weights = tf.cast(tf.reduce_any(seen, 1), tf.float32)
        self._loss_tracker.update_state(-posterior.predict_log_density((X, Y)), weights)
        if self._compile_metrics is None:
            return {"loss": self._loss_tracker.result()}
        whole = tf.reduce_all(seen, 1)
        return self.compute_metrics(X, Y[whole], posterior.predict_y(X)[0][whole])

    def get_metrics_result(self) -> dict[str, tf.Tensor]:
        # Metrics would cost a training step a second sweep, so they wait for an evaluation.
        if self._compile_metrics is not None and not self._compile_metrics.built:
            return {"loss": self._loss_tracker.result()}
        return dict(super().get_metrics_result())

    def _pair(self, x: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
        X, Y = checks.as_data(_collected(x) if isinstance(x, tf.data.Dataset) else (x, y))
        require_in_support(self.model.likelihood, X, Y)
        return X, Y

    def fit(
        self,
        x: Any = None,
        y: Any = None,
        batch_size: int | None = None,
        epochs: int = 1,
        *,
        validation_split: float = 0.0,
        validation_data: Any = None,
        steps_per_epoch: int | None = None,
        **kwargs: Any,
    ) -> keras.callbacks.History:
        """Keras's `fit`, on the model's own data. Any other `x` and `y` become its data."""
        self._assert_compile_called("fit")
        model = self.model
        if not isinstance(model, MarkovModel):
            raise TypeError(
                f"Train {type(model).__name__} with stgp.fit, which takes Keras callbacks."
            )
        if any(kwargs.pop(name, None) is not None for name in ("sample_weight", "class_weight")):
            raise ValueError(
                "Rows cannot be weighted. Give the likelihood a noise for each instead."
            )
        X, Y = (part.numpy() for part in model.data) if x is None else self._pair(x, y)
        if batch_size is not None and batch_size < len(X):
            require_count(batch_size, "batch_size")
            require_minibatches(model)
        if validation_split and validation_data is None:
            cut = int(len(X) * (1 - validation_split))
            X, Y, validation_data = X[:cut], Y[:cut], (X[cut:], Y[cut:])
        if not all(
            np.array_equal(a, b, equal_nan=True) for a, b in zip((X, Y), model.data, strict=True)
        ):
            model.data = X, Y
        if validation_data is not None:
            given = (
                (validation_data, None)
                if isinstance(validation_data, tf.data.Dataset)
                else validation_data
            )
            validation_data = _whole(*self._pair(*given))
        if not model.trainable_variables and not isinstance(model, SiteModel):
            raise ValueError("Nothing is trainable, so there is nothing to fit.")
        self._adopt()
        kwargs.update(epochs=epochs, validation_data=validation_data, shuffle=False)
        if batch_size is not None and batch_size < (rows := model._timeline.X.shape[0]):
            self._parts()["alternation"] = batches = Minibatches(model, self.optimizer, batch_size)
            steps = tf.data.Dataset.range(steps_per_epoch or -(-rows // batch_size))
            # It goes first, so that other callbacks end with the settled sites.
            finish = keras.callbacks.LambdaCallback(on_train_end=lambda _: batches.finish())
            callbacks = [finish, *(kwargs.pop("callbacks", None) or ())]
            return super().fit(steps, callbacks=callbacks, **kwargs)
        if isinstance(model, SiteModel):
            self._parts()["alternation"] = alternation = Alternation(model, self.optimizer)
            for _ in range(1 + MOST_WARM_UPS):
                if not alternation.step(0.0).change > WARM:
                    break
        return super().fit(tf.data.Dataset.range(steps_per_epoch or 1), **kwargs)

    def evaluate(self, x: Any = None, y: Any = None, batch_size: Any = None, **kwargs: Any) -> Any:
        """The mean negative log predictive density, and any metrics of the predictive mean."""
        if not kwargs.get("_use_cached_eval_dataset"):
            self._adopt()
            x = _whole(*self._pair(*(self.model.data if x is None else (x, y))))
        return super().evaluate(x, **kwargs)

    def predict(
        self, x: Any, batch_size: Any = None, **kwargs: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of y. All rows go as one batch, since each batch costs a sweep."""
        self._adopt()
        if isinstance(x, tf.data.Dataset):
            x = keras.utils.unpack_x_y_sample_weight(_collected(x))[0]
        X = checks.as_queries(as_array(x, "X"), self.model.data[0].shape[1])
        return super().predict(_whole(X), **kwargs)

    def get_config(self) -> dict[str, Any]:
        return {"model": None, "name": self.name}  # A .keras file holds the model as its assets.

    def save_assets(self, folder: str) -> None:
        save(self.model, Path(folder) / "model")

    def load_own_variables(self, store: Any) -> None:
        if self.model is not None:
            super().load_own_variables(store)

    def load_assets(self, folder: str) -> None:
        if self.model is None:
            registered = keras.saving.get_custom_objects().values()
            self._parts()["model"] = load(Path(folder) / "model", registered)
            self._adopt()


keras.saving.register_keras_serializable("tfp_stgp")(KerasModel)
