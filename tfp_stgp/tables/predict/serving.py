"""What `stgp.export` writes for a `TableModel`."""

from typing import Any

import numpy as np
import tensorflow as tf

from ..data.scaling import Scaling


def _required(raw: tf.Tensor, column: int, fits: tf.Tensor, what: str) -> tf.Tensor:
    check = tf.Assert(tf.reduce_all(fits), [f"Column {column} of X must be {what}"])
    with tf.control_dependencies([check]):
        return tf.identity(raw)


class Served:
    """A posterior in the table's units."""

    def __init__(self, posterior: Any, scaling: Scaling, times: tuple[float, float]) -> None:
        """:param times: the first and the last that it answers for."""
        self._posterior, self._scaling, self._times = posterior, scaling, times
        self.input_width, self.target_width = len(scaling.offsets), 1

    def _inputs(self, raw: tf.Tensor) -> tf.Tensor:
        raw = tf.debugging.check_numerics(raw, "X must be finite")
        columns, last = self._scaling.columns, self.input_width - 1
        if columns.degrees:
            index = columns.plane[1]
            raw = _required(raw, index, tf.abs(raw[:, index]) <= 90, "a latitude, from -90 to 90")
        for index in (columns.inputs.index(name) for name, _ in columns.groups):
            raw = _required(
                raw, index, raw[:, index] % 1 == 0, "the code of a group, a whole number"
            )
        if (series := columns.series_input) is not None:
            what = "the code of a series, a whole number"
            raw = _required(raw, series, raw[:, series] % 1 == 0, what)
        if columns.noise:
            raw = _required(raw, last, raw[:, last] >= 0, "a standard deviation, from 0 up")
        first, final = self._times
        unit = self.described_inputs()[0].get("unit", "the unit of the fitted times")
        near = (first <= raw[:, 0]) & (raw[:, 0] <= final)
        what = f"a time in {unit}, not absurdly far from the record: {first:.10g} to {final:.10g}"
        raw = _required(raw, 0, near, what)
        return self._scaling.inputs(raw)

    def described_inputs(self) -> list[dict[str, Any]]:
        """What each column of X holds."""
        columns = self._scaling.columns
        time = {"unit": "Unix seconds"} if columns.dated else {}
        time = {"unit": "days"} if columns.durations else time
        sizes = {"exposure": columns.exposure, "trials": columns.trials, "noise": columns.noise}
        series = []
        if columns.series_input is not None:
            codes = {columns.series_name(code): code for code in range(columns.series_count)}
            name = columns.inputs[columns.series_input]
            series = [{"name": name, "role": "series", "codes": codes}]
        return [
            {"name": columns.time, "role": "time", **time},
            *({"name": name, "role": "space"} for name in columns.space),
            *({"name": name, "role": "covariate"} for name in columns.covariates),
            *(
                {"name": name, "role": "group", "codes": {x: i for i, x in enumerate(labels)}}
                for name, labels in columns.groups
            ),
            *series,
            *({"name": name, "role": role} for role, name in sizes.items() if name),
        ]

    def predict_f_and_y(self, X: tf.Tensor) -> tuple[tf.Tensor, ...]:
        centre, spread = self._scaling.centre, self._scaling.spread
        f_mean, f_variance, y_mean, y_variance = self._posterior.predict_f_and_y(self._inputs(X))
        return (
            *(centre + spread * f_mean, spread**2 * f_variance),
            *(centre + spread * y_mean, spread**2 * y_variance),
        )

    def predict_log_density(self, data: tuple[tf.Tensor, tf.Tensor]) -> tf.Tensor:
        (X, Y), centre, spread = data, self._scaling.centre, self._scaling.spread
        scaled = self._posterior.predict_log_density((self._inputs(X), (Y - centre) / spread))
        return scaled - np.log(spread) * tf.cast(~tf.math.is_nan(Y[:, 0]), scaled.dtype)
