"""A model behind Keras 3's `compile`, `fit`, `evaluate` and `predict`."""

import keras

from .keras_prediction import KerasPrediction
from .keras_saving import KerasSaving
from .keras_training import KerasTraining


class KerasModel(KerasTraining, KerasPrediction, KerasSaving):
    """Trains and evaluates `model`, whose variables it shares.

    An epoch is one step on all of the data, or as many minibatches as would cover them. A step
    updates any sites. `loss` is the training loss divided by the number of observed rows, and
    `val_loss` is the mean negative log predictive density of the held-out ones.

    :param model: one from `stgp.models`.
    :param kwargs: those of any Keras model, such as `name`.
    """


keras.saving.register_keras_serializable("tfp_stgp")(KerasModel)
