"""The methods of `TableModel` that predict."""

import math
import numbers
from typing import Any

import numpy as np
import pandas as pd

from tfp_stgp.files.reading.options import listed
from tfp_stgp.foundations.conversion import require_count, require_level

from ..data.cells import beside
from ..state import TableState
from .aggregation import aggregate
from .map_methods import MapMethods
from .serving import Served

_RESULTS = ("mean", "std", "lower", "upper")


def _require_limit(above: Any) -> None:
    if above is not None and not (isinstance(above, numbers.Real) and math.isfinite(above)):
        raise ValueError(f"`above` must be one number in the target's units, but it is {above!r}.")


def _quantile_columns(quantiles: Any) -> dict[str, float]:
    """Return the probability of each requested quantile, by the name of its column."""
    shares = listed(quantiles)
    if not all(isinstance(x, numbers.Real) and 0 < float(x) < 1 for x in shares):
        raise ValueError(
            "`quantiles` must be numbers between 0 and 1, such as [0.5, 0.9], but it is "
            f"{quantiles!r}."
        )
    return {f"q{share:.10g}": float(share) for share in shares}


class PredictionMethods(TableState, MapMethods):
    """Predictions, forecasts, draws and totals, in the table's units."""

    def predict_at_inputs(
        self, inputs: np.ndarray, level: float, above: float | None = None, quantiles: Any = ()
    ) -> dict[str, np.ndarray]:
        """Return the columns that `predict` adds, for an array [N, inputs] of `Schema.inputs`."""
        require_level(level)
        _require_limit(above)
        scaling = self.scaling
        self.sampling_design.warn_of_far_times(inputs)
        X, shares = np.asarray(scaling.inputs(inputs)), _quantile_columns(quantiles)

        def columns(rows: np.ndarray) -> dict[str, np.ndarray]:
            predictive = self.predictive(X[rows])
            centre, spread = scaling.target_scale(inputs[rows])
            results = predictive.results(centre, spread, level)
            if above is not None:
                results["p_above"] = predictive.above((above - centre) / spread)
            for name, share in shares.items():
                results[name] = centre + spread * predictive.quantile(share)
            return results

        return self._by_pieces(X, columns)

    def predict(
        self,
        table: Any,
        *,
        level: float = 0.95,
        above: float | None = None,
        quantiles: Any = (),
        **reading: Any,
    ) -> pd.DataFrame:
        """Return the table with the `mean`, `std`, `lower` and `upper` of a new observation.

        For labels, `mean` is the probability of 1, and the interval is that probability's.

        :param table: rows with the model's columns, except the target. A row that lacks a value
            gets a warning and empty results.
        :param level: the probability of the central interval from `lower` to `upper`.
        :param above: a limit. It adds `p_above`, the chance that a new observation exceeds it.
        :param quantiles: probabilities, such as [0.5, 0.9]. They add the columns `q0.5` and `q0.9`.
        :param reading: the options of `read_table`.
        """
        require_level(level)
        _require_limit(above)
        table, asked = self._query_rows(table, "the row has no prediction", reading)
        inputs, whole = asked.inputs, asked.is_whole
        names: tuple[str, ...] = _RESULTS if above is None else (*_RESULTS, "p_above")
        names += tuple(_quantile_columns(quantiles))
        results = {name: np.full(len(whole), np.nan) for name in names}
        if whole.any():
            for name, values in self.predict_at_inputs(
                inputs[whole], level, above, quantiles
            ).items():
                results[name][whole] = values
        return beside(asked.frame(table, self._columns), results)

    def forecast(
        self,
        horizon: Any,
        *,
        step: Any = None,
        places: Any = None,
        level: float = 0.95,
        above: float | None = None,
        quantiles: Any = (),
    ) -> pd.DataFrame:
        """Predict past the last time, at every fitted place, or past each series' own last time.

        :param horizon: how far ahead, such as "30d" or "2y". A bare number counts steps if the
            times are dates, and is otherwise in the times' own unit.
        :param step: the gap between the forecast's times. The default is the data's usual gap.
        :param places: a table of other places or of some series. Its covariates are held fixed.
        :param level: as for `predict`.
        :param above: as for `predict`.
        :param quantiles: as for `predict`.
        """
        inputs, columns = self.sampling_design.forecast(horizon, step, places)
        results = self.predict_at_inputs(inputs, level, above, quantiles)
        return beside(columns.frame(inputs), results)

    def sample(
        self, table: Any, num_samples: int, *, seed: Any = None, **reading: Any
    ) -> np.ndarray:
        """Return joint draws of each row's expected value, without a new observation's noise.

        :param table: as for `predict`.
        :param num_samples: how many draws.
        :param seed: an integer, which always gives the same draws.
        :param reading: the options of `read_table`.
        :returns: [num_samples, rows], for the rows that `predict` gives, in the target's units.
        """
        require_count(num_samples, "num_samples", least=1)
        inputs, whole, _ = self._query_rows(table, "the row has no draws", reading)[1]
        draws = np.full([num_samples, len(whole)], np.nan)
        if whole.any():
            self.sampling_design.warn_of_far_times(inputs[whole])
            values = self.answers.draws(self.scaling.inputs(inputs[whole]), num_samples, seed)
            centre, spread = self.scaling.target_scale(inputs[whole])
            draws[:, whole] = centre + spread * values
        return draws

    def aggregate(
        self,
        table: Any,
        *,
        by: Any = None,
        weights: Any = None,
        how: str = "sum",
        level: float = 0.95,
        **reading: Any,
    ) -> pd.DataFrame:
        """Return totals or means of the rows' expected values, from the joint posterior.

        The noise of new observations is not in them. Up to 1,000 rows in a group, every pair's
        covariance is used. Above that, their sum is estimated from a fixed sample of the rows.

        :param table: the rows to add up, with the model's columns except the target.
        :param by: the column, or a list, that groups the rows. By default they are one group.
        :param weights: a column's name, one number such as a cell's area, or one for each row. A
            Series is aligned with the table by its index.
        :param how: "sum", or "mean", which divides by the sum of the group's weights.
        :param level: as for `predict`.
        :param reading: the options of `read_table`.
        :returns: a row for each group, with its `by`, `mean`, `std`, `lower` and `upper`.
        :raises ValueError: if a column or a weight is missing, or no row has every input.
        """
        require_level(level)
        table = self._columns.open(table, **reading)
        self.sampling_design.require_near(table)
        return aggregate(self.answers, self.scaling, table, by, weights, how, level)

    def for_export(self) -> Served:
        return Served(
            self.answers.for_export(), self.scaling, self.sampling_design.credible_times()
        )
