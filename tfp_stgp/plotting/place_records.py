"""The record of one target at one place or in one series, and the inputs at which it is drawn."""

import math
from typing import Any, NamedTuple

import numpy as np

from tfp_stgp.foundations.wording import as_written

from .axes import POINTS, escaped
from .targets import Target

MOST_MARKS = 20_000


def thinned(rows: np.ndarray) -> np.ndarray:
    """Return every so many of some rows, so that no more than `MOST_MARKS` are left."""
    return rows[:: math.ceil(len(rows) / MOST_MARKS)]


def _default_row(target: Target) -> np.ndarray:
    """Return inputs [D] at the place or in the series that has the most readings of a target.

    Of places that tie, it is the one whose mean reading is in the middle. The first of them would
    lie on the edge of the map, and is often not typical.
    """
    stations, index = target.design.stations
    counts = np.bincount(index)
    tied = np.flatnonzero(counts == counts.max())
    if target.columns.has_separate_series:
        return np.array(stations[tied[0]])
    ranks = np.argsort(np.bincount(index, target.rows.values)[tied], kind="stable")
    return np.array(stations[tied[ranks[len(tied) // 2]]])


class PlaceRecord(NamedTuple):
    """What a picture over time shows of a model."""

    target: Target
    row: np.ndarray  # [D], inputs at the place. Its time is arbitrary.
    readings: np.ndarray  # the indices of the fitted rows of the target at this place
    times: np.ndarray  # the distinct fitted times at any place, or those of a separate series

    @classmethod
    def of(cls, target: Target, place: Any, picture: str) -> "PlaceRecord":
        """Return the record at a place or of a named series. None is the one with the most rows.

        :param picture: names the picture in the error for a model without time.
        """
        design, columns = target.fitted.sampling_design, target.columns
        if not columns.has_time:
            raise ValueError(
                f"The picture of the {picture} runs along time, and this model is a map at one "
                "time. Draw its overview, its maps or its variogram instead."
            )
        row = _default_row(target) if place is None else design.station(place)
        row = columns.for_each_target(row[None])[target.code]
        in_series = design.separate_codes == columns.separate_codes(row[None])
        is_here = np.isclose(design.inputs[:, columns.places], row[columns.places], rtol=1e-9)
        readings = np.flatnonzero(in_series & is_here.all(1) & target.is_own)
        return cls(target, row, readings, np.unique(design.inputs[in_series, 0]))

    @property
    def reading_times(self) -> np.ndarray:
        return np.asarray(self.target.fitted.rows.inputs[self.readings, 0])

    def between(self, start: float, end: float) -> "PlaceRecord":
        """Return the part of the record from one time to another, with both included."""
        own, every = ((start <= x) & (x <= end) for x in (self.reading_times, self.times))
        return self._replace(readings=self.readings[own], times=self.times[every])

    def inputs_to_draw(self, horizon: Any, most: int = 5 * POINTS) -> np.ndarray:
        """Return inputs [M, D] at the place, from the first time to the end of any forecast.

        :param most: the most times, unless covariates confine the curve to the fitted rows.
        """
        design = self.target.fitted.sampling_design
        if (varying := design.varying()) and len(self.readings) > 1:
            if horizon is not None:
                raise ValueError(f"The future values of {varying} are not known.")
            return np.asarray(design.inputs[thinned(self.readings[self.reading_times.argsort()])])
        times = self._times_to_draw(horizon, most)
        inputs = np.tile(self.row, (len(times), 1))
        inputs[:, 0] = times
        return inputs

    def _times_to_draw(self, horizon: Any, most: int) -> np.ndarray:
        design, (first, end) = self.target.fitted.sampling_design, self.times[[0, -1]]
        if horizon is not None:
            end = design.future(horizon, after=end)[-1]
        if design.columns.has_separate_series and design.step.calendar:
            # Between two months, a season's highest harmonics would draw ripples that no row shows.
            steps = int(design.steps_between(self.times[:1], np.array([end]))[0])
            if 0 < steps <= most:
                return np.append(first, design.future(steps, after=first))
        return np.linspace(first, end, np.clip(2 * len(self.times), POINTS, most))

    def title(self) -> str:
        """Return the name of the series or station, and its coordinates, if it has either."""
        columns, row, stations = (
            self.target.columns,
            self.row,
            self.target.fitted.sampling_design.stations[0],
        )
        code, words = columns.series_codes(row[None])[0], []
        if columns.series and code >= 0 and np.all(stations[:, 1:] == row[1:], 1).any():
            words.append(f"{', '.join(columns.series)}: {columns.series_name(code)}")
        for name, value in zip(columns.space, row[columns.places], strict=True):
            words.append(f"{name} {as_written(f'{value:.7g}')}")
        return escaped(", ".join(words))
