"""The exposure of a row: the time, area or population over which it was taken."""

import numbers

import gpflow
import numpy as np
import tensorflow as tf

from .arguments import column_index, scaled_by_column


class ExposureLikelihood(gpflow.likelihoods.ScalarLikelihood):
    """A likelihood whose mean is proportional to exposure × exp(f)."""

    # These defaults serve likelihoods that were saved before they took an exposure.
    exposure: float = 1.0
    exposure_column: int | None = None

    def __init__(self, exposure: float, exposure_column: int | None) -> None:
        super().__init__()
        if not isinstance(exposure, numbers.Real) or not 0 < exposure < np.inf:
            raise ValueError(
                f"`exposure` must be one positive number, but it is {exposure!r}. For one per row, "
                "put them in a column of X and give its index as `exposure_column`."
            )
        self.exposure = float(exposure)
        self.exposure_column = column_index(exposure_column, "exposure_column")

    def exposure_at(self, X: tf.Tensor) -> tf.Tensor:
        """Return the exposure of each row, as [..., 1].

        :param X: the inputs [..., D].
        """
        return scaled_by_column(self.exposure, X, self.exposure_column)

    def _with_offset(self, X: tf.Tensor, F: tf.Tensor) -> tf.Tensor:
        """Return f + log(exposure), or f where the exposure is zero, to keep gradients finite."""
        exposure = self.exposure_at(X)
        return F + tf.math.log(tf.where(exposure > 0, exposure, 1))

    def _handle_zero_exposure(
        self, X: tf.Tensor, Y: tf.Tensor, log_density: tf.Tensor
    ) -> tf.Tensor:
        """Return the log density, corrected at rows of zero exposure, where y is certain
        to be 0.
        """
        certain = tf.math.log(tf.cast(tf.equal(Y, 0), log_density.dtype))
        return tf.where(self.exposure_at(X) > 0, log_density, certain)
