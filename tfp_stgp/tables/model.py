"""A fitted model that takes and returns tables."""

import copy
import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._conversion import require_count
from ..models.base import MarkovModel
from ..models.timeline import distinct_places
from ..reading.options import TableWarning
from ..reading.table import Table
from ..training import History, fit
from . import budget
from .durations import MOST_STEPS, future
from .predictive import Predictive, family, predictive_of
from .rows import Columns, Rows, complete, read_inputs, read_rows, read_time
from .scaling import Scaling, Served
from .scoring import Scores, held_out
from .summary import summarise


def _require_level(level: float) -> None:
    if not isinstance(level, float) or not 0 < level < 1:
        raise ValueError(f"`level` must be between 0 and 1, such as 0.95, but it is {level!r}.")


def _beside(frame: pd.DataFrame, results: Mapping[str, np.ndarray]) -> pd.DataFrame:
    for name in results:
        kept = name
        while kept in frame.columns:
            kept += "_input"
        if kept != name:
            message = f"The table's own column {name!r} is renamed {kept!r}."
            warnings.warn(message, TableWarning, stacklevel=3)
            frame = frame.rename(columns={name: kept})
    return frame.assign(**results)


@dataclasses.dataclass(eq=False, repr=False)
class TableModel:
    """What `stgp.fit_table` returns. Methods that read a table take `read_table`'s options."""

    model: Any
    """The underlying Markov model, whose X is `inputs(table)`."""
    scaling: Scaling
    rows: Rows
    history: History | None = None
    units: str | None = None
    unused: int = 0
    cost: float = 0.0

    @classmethod
    def around(cls, model: Any) -> "TableModel":
        """A model of one column of Y, with X's columns named time, x1, x2 and so on."""
        if isinstance(model, TableModel):
            return model
        if not isinstance(model, MarkovModel) or model.num_latent_gps != 1:
            raise TypeError("This takes a TableModel, or a Markov model with one output.")
        X, Y = (x.numpy() for x in model.data)
        width = 1 + max(model._setting().decomposition.space_columns, default=0)
        names = tuple(f"x{i}" for i in range(X.shape[1]))
        columns = Columns("time", "y", names[1:width], names[width:])
        scaling = Scaling(columns, np.zeros(X.shape[1]), np.ones(X.shape[1]))
        return cls(model, scaling, Rows(X, Y[:, 0]).where(~np.isnan(Y[:, 0])))

    @property
    def _columns(self) -> Columns:
        return self.scaling.columns

    def _frame(self, inputs: np.ndarray) -> pd.DataFrame:
        values = self._columns.times(inputs[:, 0]).shown(), *inputs.T[1:]
        return pd.DataFrame(dict(zip(self._columns.inputs, values, strict=True)))

    @property
    def data(self) -> pd.DataFrame:
        """The rows that were fitted."""
        return self._frame(self.rows.inputs).assign(**{self._columns.target: self.rows.values})

    @property
    def pseudo_points(self) -> pd.DataFrame:
        """Their places, if there are any."""
        sets = getattr(self.model, "inducing_variable", None)
        found = [
            np.asarray(x.Z) for x in (sets if isinstance(sets, list) else [sets]) if x is not None
        ]
        places = self.scaling.places(np.vstack(found)) if found else None
        return pd.DataFrame(places, columns=list(self._columns.space), dtype=float)

    def summary(self) -> str:
        """What was fitted, in days, kilometres and the target's units."""
        return summarise(self)

    __repr__ = summary

    def inputs(self, table: Any, **reading: Any) -> np.ndarray:
        """The X that `model` takes for a table's rows."""
        raw = read_inputs(self._columns.open(table, **reading), self._columns)
        return np.asarray(self.scaling.inputs(raw))

    def _predictive(self, inputs: np.ndarray) -> Predictive:
        X = self.scaling.inputs(inputs)
        return predictive_of(self.model.likelihood, X, *self.model.predict_f(X))

    def _results(self, found: Predictive, level: float) -> dict[str, np.ndarray]:
        centre, spread = self.scaling.centre, self.scaling.spread
        mean, lower, upper = (centre + spread * x for x in (found.mean, *found.interval(level)))
        return {"mean": mean, "std": spread * found.std, "lower": lower, "upper": upper}

    def _predicted(self, inputs: np.ndarray, level: float) -> pd.DataFrame:
        _require_level(level)
        return _beside(self._frame(inputs), self._results(self._predictive(inputs), level))

    def predict(self, table: Any, *, level: float = 0.95, **reading: Any) -> pd.DataFrame:
        """The table's rows, with the `mean`, `std`, `lower` and `upper` of a new observation.

        For labels, `mean` is the probability of 1, and the interval is that probability's.
        """
        _require_level(level)
        table = self._columns.open(table, **reading)
        inputs = read_inputs(table, self._columns)
        whole = complete(table, self._columns, inputs, True, "the row has no prediction")
        results = {name: np.full(len(whole), np.nan) for name in ("mean", "std", "lower", "upper")}
        if whole.any():
            for name, values in self._results(self._predictive(inputs[whole]), level).items():
                results[name][whole] = values
        return _beside(table.frame(), results)

    def _stations(self) -> tuple[np.ndarray, np.ndarray]:
        """A row for each place, and each fitted row's place."""
        return distinct_places(self.rows.inputs, range(1, 1 + len(self._columns.space)))

    def _varying(self) -> list[str]:
        """The inputs besides time that change at one place."""
        stations, index = self._stations()
        changes = np.any(stations[index] != self.rows.inputs, 0)
        return [name for name, x in zip(self._columns.inputs[1:], changes[1:], strict=True) if x]

    def _future(self, horizon: Any, step: Any = None) -> np.ndarray:
        return future(self._columns.times(self.rows.inputs[:, 0]), horizon, step)

    def forecast(
        self, horizon: Any, *, step: Any = None, places: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Predict past the last time, at every fitted place.

        :param horizon: such as "30d" or "2y". A bare number counts steps if time is dates, and is
            otherwise in time's own unit.
        :param step: the data's usual gap by default.
        :param places: a table of other places, with any covariates, which are held fixed.
        """
        columns, times = self._columns, self._future(horizon, step)
        if places is not None:
            table = Table.of(places, columns.inputs[1:], missing=columns.missing)
            stations = read_inputs(table, columns, np.zeros(len(table)))
            stations = stations[complete(table, columns, stations, True, "the place is left out")]
        elif varying := self._varying():
            raise ValueError(
                f"The future values of {varying} are not known. Put them in a table, with the "
                "times, and predict that."
            )
        else:
            stations = self._stations()[0]
        if not 0 < (count := len(times) * len(stations)) <= MOST_STEPS:
            raise ValueError(
                f"The forecast would have {count:,} rows, and it takes 1 to {MOST_STEPS:,}. Change "
                "the horizon, the step or the places."
            )
        inputs = np.tile(stations, (len(times), 1))
        inputs[:, 0] = np.repeat(times, len(stations))
        return self._predicted(inputs, level)

    def _time(self, time: Any, horizon: Any) -> float:
        if time is None:
            return float(
                (self.rows.inputs[:, 0] if horizon is None else self._future(horizon)).max()
            )
        columns = self._columns
        table = Table.of(pd.DataFrame({columns.time: [time]}), [], timezone=columns.zone)
        table.name = "the given time"
        return float(read_time(table, columns)[0])

    def _plane(self) -> tuple[int, int]:
        """The inputs that are a map's axes."""
        if len(self._columns.space) < 2:
            raise ValueError("A map needs two columns of places. Give them as `space` in the fit.")
        across, up = self._columns.degrees or (0, 1)
        return 1 + across, 1 + up

    def _unwrapped(self, across: Any) -> np.ndarray:
        """Longitudes made continuous over the fitted region, so that they may pass 180."""
        if not self._columns.degrees:
            return np.asarray(across)
        own = np.unique(self.rows.inputs[:, self._plane()[0]])
        own = own[np.argsort(own % 360)]
        gaps = np.diff(own % 360, append=own[0] % 360 + 360)
        start = own[(gaps.argmax() + 1) % len(own)] - gaps.max() / 2
        return np.asarray(across - 360 * np.floor((np.asarray(across) - start) / 360))

    def grid(
        self,
        time: Any = None,
        *,
        horizon: Any = None,
        resolution: int = 50,
        bounds: Any = None,
        values: Mapping[str, float] | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Predict on a map at one time, by default the last. The first axis changes fastest.

        :param horizon: without a time, the map is of the end of this forecast.
        :param resolution: the number of points on each side.
        :param bounds: (west, east, south, north). By default, just round the fitted places.
        :param values: of any other inputs. By default, their means.
        """
        require_count(resolution, "resolution", least=2)
        (across, up), names, fitted = self._plane(), self._columns.inputs, self.rows.inputs
        if bounds is None:
            sides = self._unwrapped(fitted[:, across]), fitted[:, up]
            bounds = [
                [x.min(), x.max()] + np.array([-1, 1]) * (0.03 * np.ptp(x) or 0.5) for x in sides
            ]
        if np.size(bounds) != 4 or not np.isfinite(bounds).all() or resolution**2 > MOST_STEPS:
            raise ValueError(
                "`bounds` must be (west, east, south, north), and `resolution` at most "
                f"{int(MOST_STEPS**0.5):,}, but they are {bounds!r} and {resolution}."
            )
        (west, east), south_north = np.array(bounds, float).reshape(2, 2)
        if self._columns.degrees:
            east, south_north = east + 360 * (east < west), south_north.clip(-90, 90)
        row, given = fitted.mean(0), dict(values or {})
        others = [name for name in names[1:] if name not in (names[across], names[up])]
        if unknown := given.keys() - set(others):
            raise ValueError(
                f"`values` names {sorted(unknown)}, but the other inputs are {others}."
            )
        if guessed := [name for name in others if name not in given]:
            message = f"The map holds {guessed} at their means. Set them with `values`."
            warnings.warn(message, TableWarning, stacklevel=2)
        inputs = np.tile(
            [given.get(x, mean) for x, mean in zip(names, row, strict=True)], (resolution**2, 1)
        )
        axes = np.meshgrid(
            np.linspace(west, east, resolution),
            np.linspace(south_north[0], south_north[1], resolution),
        )
        for axis, coordinate in zip((across, up), axes, strict=True):
            inputs[:, np.array(names) == names[axis]] = coordinate.reshape(-1, 1)
        inputs[:, 0] = self._time(time, horizon)
        return self._predicted(inputs, level)

    def evaluate(
        self,
        table: Any = None,
        *,
        holdout: str | None = None,
        fraction: float = 0.1,
        seed: int = 0,
        refit: bool = True,
        level: float = 0.95,
        progress: bool = True,
        **reading: Any,
    ) -> Scores:
        """Score predictions of another table or, without one, of a part of the fitted rows.

        :param holdout: "rows" at random (the default), whole "stations", or the "future".
        :param fraction: of the rows, places or times.
        :param refit: whether a copy's parameters are fitted again without the held-out rows.
        """
        _require_level(level)
        if table is not None:
            if holdout is not None:
                raise ValueError("Give a table to score, or a `holdout`, but not both.")
            table = self._columns.open(table, target=True, **reading)
            rows = read_rows(table, self._columns, family(self.model.likelihood))
            return self._score(rows, level)
        test = held_out(self.rows.inputs, self._columns, holdout or "rows", fraction, seed)
        rest = dataclasses.replace(
            self, model=copy.deepcopy(self.model), rows=self.rows.where(~test)
        )
        rest.model.data = self.scaling.data(rest.rows)
        steps = budget.steps(rest.model, self.cost)
        if not (refit and fit(rest.model, max_steps=steps, progress=progress).converged):
            budget.settle(rest.model)
        return rest._score(self.rows.where(test), level)

    def _score(self, rows: Rows, level: float) -> Scores:
        found, y = self._predictive(rows.inputs), self.scaling.data(rows)[1][:, 0]
        results = self._results(found, level) | {"rank": found.rank(y)}
        errors, frame = results["mean"] - rows.values, dataclasses.replace(self, rows=rows).data
        low, high = (found.quantile((1 + side * level) / 2) for side in (-1, 1))
        return Scores(
            rows=len(y),
            rmse=float(np.sqrt(np.mean(errors**2))),
            mae=float(np.mean(np.abs(errors))),
            nlpd=float(np.log(self.scaling.spread) - found.log_density(y).mean()),
            level=level,
            coverage=float(np.mean((low <= y) & (y <= high))),
            baseline_rmse=float(np.sqrt(np.mean((rows.values - self.rows.values.mean()) ** 2))),
            predictions=_beside(frame, results),
        )

    def _served(self) -> Served:
        return Served(self.model._served(), self.scaling)
