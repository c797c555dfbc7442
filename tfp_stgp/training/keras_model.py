"""`KerasModel`, which puts a model behind Keras 3's `compile`, `fit`, `evaluate` and `predict`.

Its methods are in `keras_training.py`, `keras_prediction.py` and `keras_saving.py`, and the state
that they share is in `keras_state.py`.
"""

import keras

from .keras_prediction import KerasPrediction
from .keras_saving import KerasSaving
from .keras_training import KerasTraining


class KerasModel(KerasTraining, KerasPrediction, KerasSaving):
    """A Keras model that trains and evaluates `model`, and shares its variables.

    An epoch is one step on all of the data, or as many minibatches as would cover them. A step
    updates any sites. `loss` is the training loss divided by the number of observed rows, and
    `val_loss` is the mean negative log predictive density of the held-out ones.

    :param model: a model from `stgp.models`.
    :param kwargs: the arguments of any Keras model, such as `name`.
    """


keras.saving.register_keras_serializable("tfp_stgp")(KerasModel)
