"""The posteriors that `stgp.export` traces for a `TableModel`.

`ServedPlan` and `ServedAverage` work in the model's units. `Served` wraps one of them, checks a
request, and converts to and from the table's units.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from tfp_stgp.inference.averaging.graph import ServedMixture
from tfp_stgp.inference.averaging.mixture import StudentMixture
from tfp_stgp.inference.data.checks import finite
from tfp_stgp.inference.rules import predictive
from tfp_stgp.likelihoods.censored import uncensored
from tfp_stgp.likelihoods.support import checked_inputs, checked_targets

from ..data.scaling import Scaling
from ..data.schema import TARGET
from ..families import family_of
from ..families.base import warn_of_unknown_quantiles
from ..families.bent_link import BentLink
from ..families.predictive import OVERFLOW
from .graph import thresholds
from .graph.columns import RequestColumns, required, time_unit
from .graph.predictive import (
    RowBeliefs,
    TracedBernoulli,
    TracedGaussian,
    TracedMixture,
    TracedStudent,
)

TRACED_FAMILIES: dict[str, Callable[[RowBeliefs], TracedGaussian]] = {
    "gaussian": TracedGaussian,
    "student-t": TracedStudent,
    "bernoulli": TracedBernoulli,
    "binomial": thresholds.TracedBinomial,
    "poisson": thresholds.TracedPoisson,
    "negative-binomial": thresholds.TracedNegativeBinomial,
    "gamma": thresholds.TracedGamma,
    "lognormal": thresholds.TracedLogNormal,
    "tweedie": thresholds.TracedTweedie,
}


class BentPosterior:
    """A posterior whose predictions of y use the bent log link, as `TableModel.predict` does."""

    def __init__(self, posterior: Any, likelihood: Any, link: BentLink) -> None:
        self._posterior, self._likelihood, self._link = posterior, likelihood, link

    def _belief(self, X: tf.Tensor) -> tuple[Any, ...]:
        """Return the likelihood, the rows, and the mean [N, 1] and variance [N, 1, 1] of f."""
        mean, variance = self._posterior.predict_f(X)
        rows = tf.cast(checked_inputs(self._likelihood, X), mean.dtype)
        bent = self._link.bend(self._likelihood, rows, mean, variance)
        return bent, rows, mean, variance[..., None]

    def predict_f_and_y(self, X: tf.Tensor) -> tuple[tf.Tensor, ...]:
        bent, rows, mean, variance = self._belief(X)
        of_y = predictive.moments(bent, rows, mean, variance)
        return mean, variance[..., 0], *(finite(x, "A moment of y") for x in of_y)

    def predict_log_density(self, data: tuple[tf.Tensor, tf.Tensor]) -> tf.Tensor:
        bent, rows, mean, variance = self._belief(data[0])
        Y = tf.cast(checked_targets(self._likelihood, *data), mean.dtype)
        # The plain likelihood may have a closed form, which serves the rows that are not bent.
        densities = (
            predictive.log_density(x, rows, mean, variance, Y) for x in (bent, self._likelihood)
        )
        return finite(tf.where(tf.math.is_finite(bent.knees[:, 0]), *densities), "The density")


class ServedPlan:
    """The posterior of one optimised model. `link` bends its log link, unless it is None."""

    def __init__(self, posterior: Any, likelihood: Any, link: BentLink | None) -> None:
        self._posterior = posterior if link is None else BentPosterior(posterior, likelihood, link)
        self._likelihood, self._link = uncensored(likelihood), link

    def predict_f_and_y(self, X: tf.Tensor) -> tuple[tf.Tensor, ...]:
        return tuple(self._posterior.predict_f_and_y(X))

    def predict_log_density(self, data: tuple[tf.Tensor, tf.Tensor]) -> tf.Tensor:
        return self._posterior.predict_log_density(data)

    def predictive(self, X: tf.Tensor) -> TracedGaussian:
        """Return the distribution of a new observation at each row."""
        moments = self.predict_f_and_y(X)
        X, knees = tf.cast(X, moments[0].dtype), None
        if self._link is not None:
            knees = tf.cast(self._link.knees(X, *moments[:2])[:, 0], tf.float64)
        f_mean, f_variance, mean, variance = (tf.cast(x[:, 0], tf.float64) for x in moments)
        f_std = tf.maximum(tf.sqrt(f_variance), 1e-150)
        beliefs = RowBeliefs(self._likelihood, X, f_mean, f_std, mean, tf.sqrt(variance), knees)
        if (name := family_of(self._likelihood).name) not in TRACED_FAMILIES:
            warn_of_unknown_quantiles(name)
        return TRACED_FAMILIES.get(name, TracedGaussian)(beliefs)


class ServedAverage(ServedMixture):
    """The posterior of an average over kernels.

    :param is_positive: whether every member models the logarithm.
    """

    def __init__(
        self, predict: Callable[[tf.Tensor], StudentMixture], scaling: Scaling, is_positive: bool
    ) -> None:
        super().__init__(predict, (len(scaling.offsets), 1), scaling.centre, scaling.spread)
        self._is_positive = is_positive

    def predictive(self, X: tf.Tensor) -> TracedMixture:
        """Return the distribution of a new observation at each row."""
        return TracedMixture(self._predict(X), self._centre, self._spread, self._is_positive)


class Served:
    """A posterior that takes and returns values in the table's units."""

    def __init__(self, posterior: Any, scaling: Scaling, times: tuple[float, float]) -> None:
        """:param times: the earliest and the latest time that a request may have."""
        self._posterior, self._scaling, self._times = posterior, scaling, times
        # A model without time takes none in a request, so its X starts at the second input.
        self._first = 0 if scaling.columns.has_time else 1
        self.input_width, self.target_width = len(scaling.offsets) - self._first, 1
        self.request_columns = RequestColumns(scaling.columns)

    def _checked(self, raw: tf.Tensor, names: Sequence[str]) -> tf.Tensor:
        """Return the inputs `raw` [N, inputs], in a graph that fails if a column is invalid.

        :param names: what the error message calls each column.
        """
        columns, last = self._scaling.columns, len(self._scaling.offsets) - 1

        def require(raw: tf.Tensor, index: int, fits: tf.Tensor, what: str) -> tf.Tensor:
            return required(raw, fits, f"Column {names[index]} must be {what}")

        if columns.degrees:
            index, what = columns.plane[1], "a latitude, from -90 to 90"
            raw = require(raw, index, tf.abs(raw[:, index]) <= 90, what)
        for index in (columns.inputs.index(name) for name, _ in columns.groups):
            what = "the code of a group, a whole number"
            raw = require(raw, index, raw[:, index] % 1 == 0, what)
        if (series := columns.series_input) is not None:
            what = "the code of a series, a whole number"
            raw = require(raw, series, raw[:, series] % 1 == 0, what)
        if (target := columns.target_input) is not None:
            count, codes = len(columns.targets), raw[:, target]
            is_code = (codes % 1 == 0) & (codes >= 0) & (codes < count)
            what = f"the code of a target, a whole number from 0 to {count - 1}"
            raw = require(raw, target, is_code, what)
        if columns.noise:
            raw = require(raw, last, raw[:, last] >= 0, "a standard deviation, from 0 up")
        if not columns.has_time:
            return raw
        first, final = self._times
        unit = time_unit(columns).get("unit", "the unit of the fitted times")
        near = (first <= raw[:, 0]) & (raw[:, 0] <= final)
        what = f"a time in {unit}, not absurdly far from the record: {first:.10g} to {final:.10g}"
        return require(raw, 0, near, what)

    def _scaled(self, X: tf.Tensor) -> tuple[tf.Tensor, Any, Any]:
        """Check a request's matrix X, and return what `_in_model_units` does for it."""
        raw = tf.pad(tf.debugging.check_numerics(X, "X must be finite"), [(0, 0), (self._first, 0)])
        names = [f"{index} of X" for index in range(-self._first, self.input_width)]
        return self._in_model_units(self._checked(raw, names))

    def _in_model_units(self, raw: tf.Tensor) -> tuple[tf.Tensor, Any, Any]:
        """Return the model's X, and the centre and the spread of each row's target."""
        scaling = self._scaling
        index = scaling.columns.target_input
        codes = 0 if index is None else tf.cast(raw[:, index, None], tf.int32)
        centre, spread = (tf.gather(np.ravel(x), codes) for x in (scaling.centre, scaling.spread))
        return scaling.inputs(raw), centre, spread

    def described_inputs(self) -> list[dict[str, Any]]:
        """Return the name and role of each column of X, and any codes, for the export's clients."""
        columns = self._scaling.columns
        sizes = {"exposure": columns.exposure, "trials": columns.trials, "noise": columns.noise}
        series = []
        if columns.series_input is not None:
            codes = {columns.series_name(code): code for code in range(columns.series_count)}
            name = columns.inputs[columns.series_input]
            series = [{"name": name, "role": "series", "codes": codes}]
        codes = {name: code for code, name in enumerate(columns.targets)}
        target = [{"name": TARGET, "role": "target", "codes": codes}] if codes else []
        described: list[dict[str, Any]] = [
            {"name": columns.time, "role": "time", **time_unit(columns)},
            *({"name": name, "role": "space"} for name in columns.space),
            *({"name": name, "role": "covariate"} for name in columns.covariates),
            *(
                {"name": name, "role": "group", "codes": {x: i for i, x in enumerate(labels)}}
                for name, labels in columns.groups
            ),
            *target,
            *series,
            *({"name": name, "role": role} for role, name in sizes.items() if name),
        ]
        return described[self._first :]

    def predict_columns(
        self, columns: Mapping[str, tf.Tensor], level: float
    ) -> dict[str, tf.Tensor]:
        """Return the results [N] of `TableModel.predict`, for the `request_columns` [N]."""
        names = [f"`{name}`" for name in self._scaling.columns.inputs]
        raw = self._checked(self.request_columns.inputs(columns), names)
        X, centre, spread = self._in_model_units(raw)
        centre, spread = tf.reshape(centre, [-1]), tf.reshape(spread, [-1])
        found = self._posterior.predictive(X)
        lower, upper = tf.unstack(centre + spread * found.interval(level), 2)
        mean, std = centre + spread * found.mean, spread * found.std
        results = {"mean": mean, "std": std, "lower": lower, "upper": upper}
        return {name: tf.debugging.check_numerics(x, OVERFLOW) for name, x in results.items()}

    def predict_f_and_y(self, X: tf.Tensor) -> tuple[tf.Tensor, ...]:
        X, centre, spread = self._scaled(X)
        f_mean, f_variance, y_mean, y_variance = self._posterior.predict_f_and_y(X)
        centre, spread = tf.cast(centre, f_mean.dtype), tf.cast(spread, f_mean.dtype)
        return (
            *(centre + spread * f_mean, spread**2 * f_variance),
            *(centre + spread * y_mean, spread**2 * y_variance),
        )

    def predict_log_density(self, data: tuple[tf.Tensor, tf.Tensor]) -> tf.Tensor:
        (X, centre, spread), Y = self._scaled(data[0]), data[1]
        scaled = self._posterior.predict_log_density((X, (Y - centre) / spread))
        log_spread = tf.where(tf.math.is_nan(Y), tf.zeros_like(Y), tf.math.log(spread))
        return scaled - tf.cast(log_spread[:, 0], scaled.dtype)
