"""Converting the arrays and datasets that Keras's methods take to the arrays that a model needs."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.conversion import as_array
from tfp_stgp.inference.data import checks, pipelines
from tfp_stgp.likelihoods.support import require_in_support

_MAX_BYTES = 2**31  # The most that is read from a dataset that may never end.


def as_single_batch(*parts: Any) -> tf.data.Dataset:
    """Return a dataset of one batch. Keras would round arrays to float32, ruining timestamps."""
    return tf.data.Dataset.from_tensors(parts if len(parts) > 1 else parts[0])


def first_batches(rows: Any, steps: int | None) -> Any:
    """Return that many batches of a dataset, as Keras would. Arrays are one batch."""
    return rows.take(steps) if steps and isinstance(rows, tf.data.Dataset) else rows


def concatenate_batches(dataset: tf.data.Dataset) -> Any:
    """Read a whole dataset, and return arrays in the structure of one of its batches."""
    batches = list(pipelines.elements(dataset, _MAX_BYTES))
    if not batches:
        raise ValueError("The dataset is empty.")
    return tf.nest.map_structure(lambda *parts: np.concatenate(parts), *batches)


def refuse_weights(*weights: Any) -> None:
    if any(x is not None for x in weights):
        raise ValueError("Rows cannot be weighted. Give each row its own noise variance instead.")


def _as_columns(y: Any) -> Any:
    """Return a one-dimensional y as one column, since Keras takes either."""
    if as_array(y, "Y", copy=False).ndim != 1:
        return y
    # A Series keeps its index, which is compared with that of X.
    return y.to_frame() if hasattr(y, "to_frame") else as_array(y, "Y")[:, None]


def checked_rows(
    model: Any, x: Any, y: Any, sample_weight: Any = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the given rows, or else the model's own, as checked arrays X [N, D] and Y [N, P]."""
    if isinstance(x, tf.data.Dataset):
        if y is not None:
            raise ValueError("A dataset holds both X and Y, so leave `y` out.")
        x, y, weights = keras.utils.unpack_x_y_sample_weight(
            concatenate_batches(pipelines.one_pass(x))
        )
        refuse_weights(weights)
    refuse_weights(sample_weight)
    if (x is None) != (y is None):
        raise ValueError("Give both `x` and `y`, or neither for the model's own data.")
    if x is None and getattr(model, "reads_in_python", False):
        raise ValueError("A ChunkedGPR never holds its rows whole, so give `x` and `y`.")
    X, Y = checks.as_data(model.data if x is None else (x, _as_columns(y)))
    require_in_support(model.likelihood, X, Y)
    return X, Y


def require_no_rows(*given: Any) -> None:
    """Raise an error if any rows were passed for a `ChunkedGPR` to train on."""
    if any(x is not None for x in given):
        raise ValueError(
            "A ChunkedGPR trains on its `dataset`, which it never holds whole, so rows cannot "
            "be given or split off. Call fit() without them, and assign `model.dataset` to "
            "change them. `validation_data` works."
        )
