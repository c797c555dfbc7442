"""The methods of `KerasModel` for weights, `.keras` files, exports and pickles."""

import os
from pathlib import Path
from typing import Any

import keras
import numpy as np

from tfp_stgp.models.base import Model
from tfp_stgp.persistence import load, save

from .keras_export import export_for_keras, require_saved_model_format
from .keras_settings import CompileSettings
from .keras_state import KerasState
from .weights import assign_all, read_weights, variables_of, write_weights


class KerasSaving(KerasState):
    """Saving and loading. Keras cannot see inside a GPflow model, so its hooks call our code."""

    def get_weights(self) -> list[np.ndarray]:
        """Return the unconstrained parameters and then any sites. Freezing does not
        reorder them.
        """
        return [x.numpy() for x in variables_of(self.model)]

    def set_weights(self, weights: Any) -> None:
        """Assign all the parameters and sites, or none if a shape does not fit.

        :param weights: a list like the one that `get_weights` returns.
        """
        assign_all(variables_of(self.model), weights)
        self._discard_stepper()

    def save_own_variables(self, store: Any) -> None:
        """Write the weights and sites. Keras calls this method.

        :param store: Keras's mapping from keys to arrays.
        """
        write_weights(self.model, store)

    def load_own_variables(self, store: Any) -> None:
        """Read the weights and sites. Keras calls this method.

        :param store: Keras's mapping from keys to arrays.
        """
        if self.model is not None:
            read_weights(self.model, store, self._wrapped().trainable)
            self._discard_stepper()

    def get_config(self) -> dict[str, Any]:
        """Return the constructor's arguments for a `.keras` file, without the model."""
        return {"model": None, "name": self.name}  # A .keras file holds the model as its assets.

    def save_assets(self, folder: str) -> None:
        """Write the model into a `.keras` file. Keras calls this method.

        :param folder: the folder of the archive's assets.
        """
        save(self.model, Path(folder) / "model")

    def load_assets(self, folder: str) -> None:
        """Read the model from a `.keras` file. Keras calls this method.

        :param folder: the folder of the archive's assets.
        """
        if self.model is None:
            registered = keras.saving.get_custom_objects().values()
            self._wrapped().model = load(Path(folder) / "model", registered)
            self._sync_variables()

    def export(
        self,
        filepath: str | os.PathLike[str],
        format: str = "tf_saved_model",
        verbose: bool | None = None,
        input_signature: Any = None,
    ) -> None:
        """Write a SavedModel of the posterior, which needs only TensorFlow to run.

        It holds all that `stgp.export` writes. Its endpoint `serve` takes X, and returns the mean
        and variance of y, as `predict` does.

        :param filepath: the folder to write. An earlier export there is replaced.
        :param format: must be "tf_saved_model".
        :param verbose: whether to print the endpoints. By default they are printed.
        :param input_signature: a list of one `tf.TensorSpec` or `keras.InputSpec`, which sets the
            name, type and shape of X in `serve` and `serving_default`.
        :raises FileExistsError: if the path holds anything but an earlier export.
        """
        require_saved_model_format(format)
        inputs = export_for_keras(self.model, filepath, input_signature)
        if verbose is None or verbose:
            print(
                f"The SavedModel is at {os.fspath(filepath)!r}. Its endpoints take {inputs[0]}.\n"
                "* 'serve' returns the mean and variance of y.\n"
                "* 'serving_default' returns f_mean, f_variance, y_mean and y_variance."
            )

    def __reduce__(self) -> tuple[Any, ...]:
        # Keras would go through a .keras file, which refuses the user's own classes.
        settings = CompileSettings.of(self) if self.compiled else None
        return _unpickled, (type(self), self.model, self.name, settings)


def _unpickled(
    cls: type[KerasSaving], model: Model, name: str, settings: CompileSettings | None
) -> KerasSaving:
    trainer = cls(model, name=name)
    if settings is not None:
        settings.apply_to(trainer, model.trainable_variables)
    return trainer
