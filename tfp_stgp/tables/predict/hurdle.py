"""Predictions from a hurdle, which multiply those of its two independent parts."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.conversion import as_seed

from ..data.scaling import Scaling
from ..data.schema import Rows, Schema
from ..families.hurdle import HurdlePredictive
from ..families.predictive import Predictive
from ..report.methods import ReportMethods
from ..report.quantities import Quantity, Units
from .graph.predictive import TracedHurdle
from .totals import Total, totals_of_product

PRESENCE, SIZE = "presence", "size"


def rows_of_parts(columns: Schema, rows: Rows) -> dict[str, np.ndarray]:
    """Return a mask [N] of the rows that each part is fitted to.

    Presence uses all rows but those with an exposure of zero, and size uses the positive rows.
    """
    is_exposed = rows.inputs[:, -1] > 0 if columns.exposure else np.ones(len(rows.values), bool)
    return {PRESENCE: is_exposed, SIZE: rows.values > 0}


def _inputs_of_part(scaling: Scaling, X: Any) -> tf.Tensor:
    """Return a part's X from the hurdle's X.

    Presence has no exposure column, and each part clips smooth covariates to its own fitted range.
    """
    columns = scaling.columns
    width = len(scaling.offsets) + bool(columns.degrees)
    limits = np.tile([[-np.inf], [np.inf]], width)
    if scaling.limits is not None:
        scaled = (scaling.limits - scaling.offsets) / scaling.spreads
        first = columns.places.stop
        limits[:, scaling.covariates] = scaled[:, first : first + len(columns.covariates)]
    return tf.clip_by_value(tf.cast(X, tf.float64)[:, :width], *limits)


def _left_out(part: ReportMethods, X: np.ndarray, chosen: np.ndarray, own: Any) -> Predictive:
    """Return one part's leave-one-out distribution at the hurdle's rows `chosen`.

    :param own: a mask of the hurdle's rows that the part was fitted to. The others need no leaving
        out.
    """
    answers, was_fitted = part.plan_answers, own[chosen]
    moments = np.array(answers.latent.posterior.predict_f(X))
    if was_fitted.any():
        positions = np.cumsum(own) - 1
        moments[:, was_fitted] = answers.latent_left_out(positions[chosen[was_fitted]])
    return answers.predictive_given(X, *map(tf.constant, moments))


class HurdleAnswers:
    """The `Answers` of a hurdle.

    :param parts: the models of presence and of size, by name.
    :param rows: all the hurdle's rows, zeros included.
    """

    def __init__(self, parts: dict[str, Any], columns: Schema, rows: Rows) -> None:
        self._parts: dict[str, ReportMethods] = parts
        self._columns, self._rows = columns, rows

    def _each(self, X: Any) -> list[tuple[ReportMethods, np.ndarray]]:
        """Return each part with its own X."""
        return [(part, _inputs_of_part(part.scaling, X).numpy()) for part in self._parts.values()]

    def _joined(self, X: Any, presence: Predictive, size: Predictive) -> HurdlePredictive:
        is_exposed = np.asarray(X)[:, -1] != 0 if self._columns.exposure else True
        return HurdlePredictive(X, presence, size, is_exposed)

    def pieces(self, X: np.ndarray) -> list[np.ndarray]:
        return [np.arange(len(X))]

    def predictive(self, X: Any) -> HurdlePredictive:
        return self._joined(X, *(part.predictive(own) for part, own in self._each(X)))

    def left_out(self, X: Any, chosen: np.ndarray) -> HurdlePredictive:
        pairs = zip(self._each(X), rows_of_parts(self._columns, self._rows).values(), strict=True)
        return self._joined(X, *(_left_out(*each, chosen, own) for each, own in pairs))

    def draws(self, X: Any, count: int, seed: Any) -> np.ndarray:
        seeds = tf.random.experimental.stateless_split(as_seed(seed))
        pairs = zip(self._each(X), seeds, strict=True)
        chances, sizes = (part.answers.draws(own, count, seed) for (part, own), seed in pairs)
        return np.asarray(chances * sizes)

    def totals(
        self, X: np.ndarray, weights: np.ndarray, groups: list[np.ndarray], level: float
    ) -> Iterable[Total]:
        (presence, presence_X), (size, size_X) = self._each(X)
        chances = presence.plan_answers.cells(presence_X, np.ones(len(X)))
        return totals_of_product([size.plan_answers.cells(size_X, weights), chances], groups, level)

    def quantities(self, units: Units) -> list[Quantity]:
        return [
            quantity._replace(part=f"{name} {quantity.part}")
            for name, part in self._parts.items()
            for quantity in part.quantities()[0]
        ]

    def model_of(self, code: int) -> Any:
        return self._parts[SIZE].model

    def for_export(self) -> "ServedHurdle":
        return ServedHurdle(self._parts[PRESENCE], self._parts[SIZE])


class ServedHurdle:
    """A hurdle as a graph. Its f has two columns: the logit of presence and the log of the size."""

    def __init__(self, presence: ReportMethods, size: ReportMethods) -> None:
        self._presence, self._size = presence.answers.for_export(), size.answers.for_export()
        self._scalings = presence.scaling, size.scaling

    def _inputs(self, X: tf.Tensor) -> list[tf.Tensor]:
        return [_inputs_of_part(scaling, X) for scaling in self._scalings]

    def predict_f_and_y(self, X: tf.Tensor) -> tuple[tf.Tensor, ...]:
        presence_X, size_X = self._inputs(X)
        *logit, chance, _ = self._presence.predict_f_and_y(presence_X)
        *log_size, mean, variance = self._size.predict_f_and_y(size_X)
        f_moments = (tf.concat(pair, 1) for pair in zip(logit, log_size, strict=True))
        return *f_moments, chance * mean, chance * (variance + (1 - chance) * mean**2)

    def predictive(self, X: tf.Tensor) -> TracedHurdle:
        presence_X, size_X = self._inputs(X)
        chance = self._presence.predictive(presence_X).mean
        return TracedHurdle(chance, self._size.predictive(size_X))

    def predict_log_density(self, data: tuple[tf.Tensor, tf.Tensor]) -> tf.Tensor:
        (presence_X, size_X), Y = self._inputs(data[0]), data[1]
        message = "Y must hold NaN or amounts from 0 up"
        with tf.control_dependencies([tf.Assert(~tf.reduce_any(Y < 0), [message])]):
            labels = tf.where(Y > 0, tf.ones_like(Y), Y)
        missing = tf.constant(np.nan, Y.dtype)  # It adds nothing to a log density.
        if self._scalings[1].columns.exposure:
            labels = tf.where(size_X[:, -1:] == 0, missing, labels)
        of_size = self._size.predict_log_density((size_X, tf.where(Y == 0, missing, Y)))
        return of_size + self._presence.predict_log_density((presence_X, labels))
