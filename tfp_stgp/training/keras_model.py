"""A Markov model behind Keras 3's `compile`, `fit`, `evaluate` and `predict`."""

import warnings
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from .._conversion import as_array, finite, require_count
from .._networks import keras_is_on_tensorflow, require_tensorflow_backend
from ..data import checks
from ..likelihoods.support import require_in_support
from ..models.base import Model
from ..models.learned import SiteModel
from ..models.markov import MarkovModel
from ..persistence import load, save
from ..solvers.choice import Use
from .alternation import MOST_WARM_UPS, WARM, Alternation
from .constraints import project
from .minibatches import Minibatches
from .weights import assign_all, read_weights, variables_of, write_weights

_NO_STRATEGY = (
    "KerasModel cannot run under this tf.distribute strategy, because a sweep needs all of the "
    "rows in one place. Build and fit the model outside the strategy's scope. To share a record "
    "between devices, use stgp.fit on ChunkedGPR(..., strategy=strategy)."
)


def _whole(*parts: Any) -> tf.data.Dataset:
    """One batch. Keras would round arrays to float32, which timestamps do not survive."""
    return tf.data.Dataset.from_tensors(parts if len(parts) > 1 else parts[0])


def _collected(dataset: tf.data.Dataset) -> Any:
    batches = list(dataset.as_numpy_iterator())
    if not batches:
        raise ValueError("The dataset is empty.")
    return tf.nest.map_structure(lambda *parts: np.concatenate(parts), *batches)


def _refuse_weights(*weights: Any) -> None:
    if any(x is not None for x in weights):
        raise ValueError("Rows cannot be weighted. Give the likelihood a noise for each instead.")


def _fingerprint(model: Any) -> list[Any]:
    """What a traced step holds on to. When it changes, the step must be traced again."""
    groups = getattr(model, "data", ()), variables_of(model), model.trainable_variables
    return [[x.ref() for x in group if tf.is_tensor(x)] for group in groups]


class KerasModel(keras.Model):
    """Trains and evaluates `model`, whose variables it shares.

    An epoch is one step on all of the data, or as many minibatches as would cover them. A step
    updates any sites. `loss` is the training loss, and `val_loss` the mean negative log predictive
    density.
    """

    def __init__(self, model: Model | None, **kwargs: Any) -> None:
        self._require_usable(model)
        super().__init__(**{"dtype": "float64", **kwargs}, autocast=False)
        self.supports_jit = False  # The sweeps are compiled already, and XLA would drop our checks.
        # Keras saves any attribute that it can walk, so these stay out of its sight.
        parts: dict[str, Any] = {"model": model, "alternation": None, "started": None}
        self._parts = lambda: parts
        self.built = True
        if model is not None:
            self._adopt()

    def _require_usable(self, model: Any) -> None:
        require_tensorflow_backend("KerasModel")
        if model is not None and not isinstance(model, Model):
            raise TypeError(
                f"KerasModel takes a model from stgp.models, not {type(model).__name__}."
            )

    @property
    def model(self) -> Any:
        return self._parts()["model"]

    def _adopt(self) -> None:
        """Show Keras the model's variables as they are now, sites included."""
        trainable = {x.ref() for x in self.model.trainable_variables}
        self._parts().update(adopted=_fingerprint(self.model), trainable=trainable)
        self.test_function = self.predict_function = None
        if not keras_is_on_tensorflow():
            return  # Another backend would copy them.
        # Frozen ones go in this list too, or Keras would move them to the end of `weights`.
        self._trainable_variables.clear()
        for index, x in enumerate(variables_of(self.model)):
            name = f"{x.name.split(':')[0].replace('/', '_')}_{index}"
            self._trainable_variables.append(
                keras.Variable(x, dtype=x.dtype.name, trainable=x.ref() in trainable, name=name)
            )

    def _adopt_changes(self) -> None:
        if self._parts()["adopted"] != _fingerprint(self.model):
            self._adopt()

    def compile(self, optimizer: Any = "adam", loss: Any = None, **kwargs: Any) -> None:
        if loss is not None:
            raise ValueError("The loss is the model's own objective, so leave `loss` out.")
        super().compile(optimizer, **kwargs)
        self._parts()["started"] = None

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
        X, Y = (tf.cast(part, tf.float64) for part in data[:2])
        posterior, seen = self.model.current_posterior(), ~tf.math.is_nan(Y)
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

    def _pair(self, x: Any, y: Any, sample_weight: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """The given rows, or else the model's own."""
        if isinstance(x, tf.data.Dataset):
            if y is not None:
                raise ValueError("A dataset holds both X and Y, so leave `y` out.")
            x, y, found = keras.utils.unpack_x_y_sample_weight(_collected(x))
            _refuse_weights(found)
        _refuse_weights(sample_weight)
        if (x is None) != (y is None):
            raise ValueError("Give both `x` and `y`, or neither for the model's own data.")
        X, Y = checks.as_data(self.model.data if x is None else (x, y))
        require_in_support(self.model.likelihood, X, Y)
        return X, Y

    def _require_trainable(self, method: str) -> None:
        self._assert_compile_called(method)
        model, strategy = self.model, self.distribute_strategy
        if not isinstance(model, MarkovModel):
            raise TypeError(
                f"Train {type(model).__name__} with stgp.fit, which takes Keras callbacks."
            )
        if not model.trainable_variables and not isinstance(model, SiteModel):
            raise ValueError("Nothing is trainable, so there is nothing to fit.")
        self._require_one_replica()
        in_scope = all(map(strategy.extended.variable_created_in_scope, model.variables))
        mirrored = isinstance(strategy, tf.distribute.MirroredStrategy)
        if mirrored and (isinstance(model, SiteModel) or not in_scope):
            raise ValueError(_NO_STRATEGY)

    def _require_one_replica(self) -> None:
        if self.distribute_strategy.num_replicas_in_sync > 1:
            raise ValueError(_NO_STRATEGY)

    def _take_data(self, X: np.ndarray, Y: np.ndarray) -> bool:
        """Whether they are new. The same rows again keep their sites."""
        pairs = zip((X, Y), self.model.data, strict=True)
        if new := not all(np.array_equal(a, b, equal_nan=True) for a, b in pairs):
            self.model.data = X, Y
        return new

    def _start(self, batch_size: int | None = None) -> None:
        """Get ready to take steps from the model as it is now."""
        model = self.model
        stepper: Any = None
        project(model.trainable_variables)
        if batch_size is not None:
            stepper = Minibatches(model, self.optimizer, batch_size)
        elif isinstance(model, SiteModel):
            stepper = Alternation(model, self.optimizer)
            for _ in range(1 + MOST_WARM_UPS):
                if not stepper.step(0.0).change > WARM:
                    break
        self._parts()["alternation"] = stepper
        self.make_train_function(force=True)

    def _finish(self, _: Any) -> None:
        if isinstance(stepper := self._parts()["alternation"], Minibatches):
            stepper.finish()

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
        self._require_trainable("fit")
        _refuse_weights(kwargs.pop("class_weight", None))
        X, Y = self._pair(x, y, kwargs.pop("sample_weight", None))
        if batch_size is not None and batch_size < len(X):
            require_count(batch_size, "batch_size")
            self.model.as_problem().choose(Use.MINIBATCHES)
        if validation_split and validation_data is None:
            cut = int(len(X) * (1 - validation_split))
            X, Y, validation_data = X[:cut], Y[:cut], (X[cut:], Y[cut:])
        if validation_data is not None:
            given = keras.utils.unpack_x_y_sample_weight(validation_data)
            validation_data = _whole(*self._pair(*given))
        self._take_data(X, Y)
        self._adopt()
        self._parts()["started"] = None
        rows = self.model.row_count
        size = batch_size if batch_size is not None and batch_size < rows else None
        steps = tf.data.Dataset.range(steps_per_epoch or -(-rows // (size or rows)))
        # The steps start from any weights that a callback restores, and callbacks end with the
        # settled sites.
        finish = keras.callbacks.LambdaCallback(on_train_end=self._finish)
        start = keras.callbacks.LambdaCallback(on_train_begin=lambda _: self._start(size))
        callbacks = kwargs.pop("callbacks", None)
        if isinstance(callbacks, keras.callbacks.CallbackList):
            callbacks.set_model(self)
            callbacks = callbacks.callbacks
        kwargs.update(epochs=epochs, validation_data=validation_data, shuffle=False)
        return super().fit(steps, callbacks=[finish, callbacks or [], start], **kwargs)

    def train_on_batch(
        self,
        x: Any,
        y: Any = None,
        sample_weight: Any = None,
        class_weight: Any = None,
        return_dict: bool = False,
    ) -> Any:
        """One step of `fit`. As there, any other `x` and `y` become the model's data."""
        self._require_trainable("train_on_batch")
        _refuse_weights(class_weight)
        if self._take_data(*self._pair(x, y, sample_weight)):
            warnings.warn(
                "The batch has replaced the model's data, so predictions now rest on it alone. "
                "For minibatches of one record, use MarkovSVGP and fit(batch_size=...).",
                stacklevel=2,
            )
        self._adopt_changes()
        if self._parts()["started"] != self._parts()["adopted"]:
            self._start()
            self._parts()["started"] = self._parts()["adopted"]
        return super().train_on_batch(np.zeros(1), return_dict=return_dict)

    def evaluate(self, x: Any = None, y: Any = None, batch_size: Any = None, **kwargs: Any) -> Any:
        """The mean negative log predictive density, and any metrics of the predictive mean."""
        if not kwargs.get("_use_cached_eval_dataset"):
            self._adopt()
            X, Y = self._pair(x, y, kwargs.pop("sample_weight", None))
            if len(X) % self.distribute_strategy.num_replicas_in_sync:
                raise ValueError(_NO_STRATEGY)  # Keras can share rows out only evenly.
            x = _whole(X, Y)
        return super().evaluate(x, **kwargs)

    def test_on_batch(
        self, x: Any, y: Any = None, sample_weight: Any = None, return_dict: bool = False
    ) -> Any:
        """As `evaluate`."""
        self._require_one_replica()
        self._adopt_changes()
        return super().test_on_batch(*self._pair(x, y, sample_weight), return_dict=return_dict)

    def predict(
        self, x: Any, batch_size: Any = None, **kwargs: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of y. All rows go as one batch, since each batch costs a sweep."""
        self._adopt()
        if isinstance(x, tf.data.Dataset):
            x = keras.utils.unpack_x_y_sample_weight(_collected(x))[0]
        X = checks.as_queries(as_array(x, "X"), self.model.data[0].shape[1])
        return super().predict(_whole(X), **kwargs)

    def predict_on_batch(self, x: Any) -> tuple[np.ndarray, np.ndarray]:
        """As `predict`."""
        self._require_one_replica()  # Each would return all of the rows.
        self._adopt_changes()
        return super().predict_on_batch(as_array(x, "X"))

    def get_weights(self) -> list[np.ndarray]:
        """Unconstrained values, and then any sites, in the same order whichever are frozen."""
        return [x.numpy() for x in variables_of(self.model)]

    def set_weights(self, weights: Any) -> None:
        """What `get_weights` gave."""
        assign_all(variables_of(self.model), weights)
        self._parts()["started"] = None

    def get_config(self) -> dict[str, Any]:
        return {"model": None, "name": self.name}  # A .keras file holds the model as its assets.

    def save_assets(self, folder: str) -> None:
        save(self.model, Path(folder) / "model")

    def save_own_variables(self, store: Any) -> None:
        write_weights(self.model, store)

    def load_own_variables(self, store: Any) -> None:
        if self.model is not None:
            read_weights(self.model, store, self._parts()["trainable"])
            self._parts()["started"] = None

    def load_assets(self, folder: str) -> None:
        if self.model is None:
            registered = keras.saving.get_custom_objects().values()
            self._parts()["model"] = load(Path(folder) / "model", registered)
            self._adopt()


keras.saving.register_keras_serializable("tfp_stgp")(KerasModel)
