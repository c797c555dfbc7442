"""The predictions of an `Average` as TensorFlow operations alone, which an export can hold."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from . import conditioning
from .average import Average
from .mixture import MIN_DEGREES_OF_FREEDOM, StudentMixture


class AverageGraph:
    """A traceable version of `Average.predict`, which loops over the series in the graph."""

    def __init__(self, average: Average) -> None:
        panel, self._average = average.panel, average
        series = np.repeat(np.arange(len(panel.codes)), panel.counts)
        residuals, last = average.residuals(np.arange(len(series))), panel.starts[:-1]
        self._pooled = average.pooled
        arrays = {
            "codes": panel.codes.astype(float),
            "starts": panel.starts.astype(np.int32),
            "inputs": panel.relative(series, panel.times, panel.design),
            "differences": residuals - average.last_values[series],
            "origins": np.column_stack([panel.times[last], panel.design[last]]),
            "last_values": average.last_values,
            "least_variances": average.least_variances,
            "members": average.members.astype(np.int32),
            "sharing": average.sharing.astype(float),
            "weights": average.weights,
        }
        # As variables they go in the checkpoint, which has no limit of 2 GB.
        self._held = {name: tf.Variable(x, trainable=False) for name, x in arrays.items()}

    def _stacked(self, rows: tf.Tensor, *parts: Any) -> tf.Tensor:
        """Return the fields of a `StudentMixture` as one tensor [R, M, 6]."""
        shape = tf.shape(rows)[0], self._average.members.shape[1]
        fields = [
            tf.cast(tf.convert_to_tensor(x, dtype_hint=tf.float64), tf.float64) for x in parts
        ]
        return tf.stack([tf.broadcast_to(x, shape) for x in fields], 2)

    def _offsets(self, series: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
        average = self._average
        offsets = rows[:, 1:] @ average.shared.T
        if average.season.size:
            offsets += average.waves(rows[:, 0]) @ average.season.T
        return tf.where(series < 0, offsets, offsets * self._held["sharing"][series])

    def _fallback_prediction(self, series: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
        average, (logged, mean, variance) = self._average, self._pooled
        own = self._held["last_values"][tf.maximum(series, 0), int(logged)]
        effects = self._offsets(series, rows)[:, int(logged), None]
        location, weight = tf.where(series < 0, np.float64(mean), own), 1 / average.members.shape[1]
        parts = weight, location + effects, variance, 0.0, MIN_DEGREES_OF_FREEDOM, float(logged)
        return self._stacked(rows, *parts)

    def _known(self, series: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
        """Return the stacked mixture at rows [R, 1 + P] of a series that has two rows or more."""
        average, held = self._average, self._held
        own = slice(held["starts"][series] + 1, held["starts"][series + 1])
        count, members = own.stop - own.start, held["members"][series]
        logged = members // average.kernel_count
        kernels = average.kernels.take(members % average.kernel_count)
        batch = conditioning.SeriesBatch(
            held["inputs"][own], held["differences"][own], [count, count]
        )
        units = np.append(-average.panel.step, np.ones(rows.shape[1] - 1))
        found = conditioning.marginals(kernels, batch, (rows - held["origins"][series]) / units)
        squares, mean, variance = (tf.transpose(tf.gather(x, logged, batch_dims=1)) for x in found)
        floor = tf.gather(held["least_variances"][series], logged)
        scale = tf.maximum(squares / tf.cast(count, tf.float64), floor)
        offsets = held["last_values"][series] + self._offsets(series, rows)
        location = mean + tf.gather(offsets, logged, axis=1)
        spreads = scale * variance, scale * kernels.noise
        return self._stacked(rows, held["weights"][series], location, *spreads, count, logged)

    def predict(self, codes: tf.Tensor, times: tf.Tensor, design: tf.Tensor) -> StudentMixture:
        """Return the distribution of a new observation at each of some rows."""
        known, starts = self._held["codes"], self._held["starts"]
        index = tf.minimum(tf.searchsorted(known, codes), known.shape[0] - 1)
        distinct, which = tf.unique(tf.where(tf.gather(known, index) == codes, index, -1))
        inputs = tf.concat([times[:, None], design], 1)
        shape = [None, self._average.members.shape[1], len(StudentMixture._fields)]

        def one(number: tf.Tensor, out: tf.TensorArray) -> tuple[tf.Tensor, tf.TensorArray]:
            series, rows = distinct[number], tf.boolean_mask(inputs, which == number)
            has_rows = (series >= 0) & (starts[series + 1] - starts[series] > 1)
            part = tf.cond(
                has_rows,
                lambda: self._known(series, rows),
                lambda: self._fallback_prediction(series, rows),
            )
            return number + 1, out.write(number, tf.ensure_shape(part, shape))

        size = tf.size(distinct)
        out = tf.TensorArray(tf.float64, size, infer_shape=False, element_shape=shape)
        out = tf.while_loop(lambda number, _: number < size, one, (0, out))[1]
        places = tf.math.invert_permutation(tf.argsort(which, stable=True))
        *numbers, logged = tf.unstack(
            tf.ensure_shape(tf.gather(out.concat(), places), shape), axis=2
        )
        return StudentMixture(*numbers, logged > 0)  # type: ignore[call-arg]


class ServedMixture:
    """A mixture with the methods that `stgp.export` calls. Its f is an observation's expected
    value.

    :param predict: a function from X [N, D] to the distribution of each of N × `target_width`
        cells.
    :param centre: the answers are in units of (value - `centre`) / `spread`.
    """

    def __init__(
        self,
        predict: Callable[[tf.Tensor], StudentMixture],
        widths: tuple[int, int],
        centre: float = 0.0,
        spread: float = 1.0,
    ) -> None:
        self._predict, self._centre, self._spread = predict, centre, spread
        self.input_width, self.target_width = widths

    def predict_f_and_y(self, X: tf.Tensor) -> tuple[tf.Tensor, ...]:
        mixture = self._predict(tf.debugging.check_numerics(X, "X must be finite"))
        (mean, variance), latent = mixture.moments(), mixture.moments(noisy=False)[1]
        mean, unit = (mean - self._centre) / self._spread, self._spread**2
        moments = mean, latent / unit, mean, variance / unit
        return tuple(tf.reshape(x, [-1, self.target_width]) for x in moments)

    def predict_log_density(self, data: tuple[tf.Tensor, tf.Tensor]) -> tf.Tensor:
        X, Y = data
        mixture, missing = self._predict(X), tf.math.is_nan(Y)
        y = self._centre + self._spread * tf.reshape(tf.where(missing, tf.ones_like(Y), Y), [-1])
        densities = tf.reshape(mixture.log_density(y), tf.shape(Y)) + np.log(self._spread)
        return tf.reduce_sum(tf.where(missing, tf.zeros_like(Y), densities), 1)
