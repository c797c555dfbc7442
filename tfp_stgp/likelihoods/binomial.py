"""Successes out of a known number of trials."""

import numbers

import gpflow
import tensorflow as tf

from .arguments import column_index, scaled_by_column


class Binomial(gpflow.likelihoods.ScalarLikelihood):
    """The number of successes in a known number of trials, each of probability sigmoid(f).

    :param trials: the number of trials, which all rows share.
    :param trials_column: a column of X that multiplies it. Exclude that column from the kernel with
        `active_dims`.
    """

    trials: int
    trials_column: int | None

    def __init__(self, *, trials: int = 1, trials_column: int | None = None) -> None:
        super().__init__()
        if not isinstance(trials, numbers.Integral) or trials < 1:
            raise ValueError(
                f"`trials` must be one whole number from 1 up, but it is {trials!r}. For one per "
                "row, put them in a column of X and give its index as `trials_column`."
            )
        self.trials = int(trials)
        self.trials_column = column_index(trials_column, "trials_column")

    def trials_at(self, X: tf.Tensor) -> tf.Tensor:
        """Return the number of trials of each row, as [..., 1].

        :param X: the inputs [..., D].
        """
        return scaled_by_column(self.trials, X, self.trials_column)

    def _conditional_mean(self, X: tf.Tensor, F: tf.Tensor) -> tf.Tensor:
        return self.trials_at(X) * tf.sigmoid(F)

    def _conditional_variance(self, X: tf.Tensor, F: tf.Tensor) -> tf.Tensor:
        return self.trials_at(X) * tf.sigmoid(F) * tf.sigmoid(-F)

    def _scalar_log_prob(self, X: tf.Tensor, F: tf.Tensor, Y: tf.Tensor) -> tf.Tensor:
        trials = self.trials_at(X)
        failures = trials - Y
        ways = tf.math.lgamma(trials + 1) - tf.math.lgamma(Y + 1) - tf.math.lgamma(failures + 1)
        return ways + Y * tf.math.log_sigmoid(F) + failures * tf.math.log_sigmoid(-F)
