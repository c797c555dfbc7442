"""Reading a table with no roles given, and settling on the arguments of a fit for it."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tfp_stgp.files.reading import sources
from tfp_stgp.files.reading.contents import Contents
from tfp_stgp.files.reading.dates import TimeValues
from tfp_stgp.files.reading.options import Options, collecting_warnings, listed
from tfp_stgp.files.reading.table import Table
from tfp_stgp.files.reading.wide import range_ends, suggest_wide

from . import guesses
from .cures import Cured, with_cures
from .profiles import NUMBERS, Profile, profiles_of

_MOST_COLUMNS = 200  # that are profiled
_ENOUGH_ROWS = 100_000  # to find the columns that tell apart the rows of one time
_MOST_CELLS_TRIED = 2_000_000  # In a larger table, it is enough that each column could be read.
# Any far value that occurs twice is suspected, but only those that look like codes are declared.
_LIKE_A_CODE = re.compile(r"[9.]+|\D.*|32767|65535|.*e.*")


class Survey:
    """What a table seems to hold, and the arguments of `fit` that follow from that."""

    def __init__(self, source: Any, given: Mapping[str, Any]) -> None:
        self.options, self._given = dict(given), given  # the options for reading
        self.assumptions: list[str] = []  # the refusals whose cures were added to `options`
        self.notes: list[str] = []  # the reader's warnings
        self.contents: Contents = self._adopt(with_cures(lambda x: _load(source, x), given))
        self.table = self._opened()
        if not self.table.stacked and (wide := suggest_wide(self.table)):
            self.options["wide"] = wide[0]
            self.table = self._opened()
        shown = [i for i, x in enumerate(self.table.names) if x != self.table.geometry]
        self.profiles = self._profiled(list(map(self._key, shown[:_MOST_COLUMNS])))
        self.time: list[str] = []
        self.times: TimeValues | None = None
        self.distinct_times = np.zeros(0)  # in order
        self.space = guesses.guess_space(self.table, self.profiles)
        self.place_count = 0
        self.series: list[str] = []
        self.variables: list[str] = []  # the columns of which `where` keeps one label
        self.targets: list[str] = []  # The first is suggested.
        self.refusal = ""  # why the suggested arguments do not read the table
        if len(self.table):
            self._settle_roles()

    def _adopt(self, read: Cured[Any]) -> Any:
        """Take on the options that something needed, and return what was read."""
        self.options |= {x: y for x, y in read.options.items() if x != "missing"}
        self._declare_missing(listed(read.options.get("missing")))
        self.assumptions += read.refusals
        self.notes += read.warnings
        return read.result

    def _declare_missing(self, codes: Sequence[Any]) -> None:
        every = map(str, [*listed(self.options.get("missing")), *codes])
        self.options["missing"] = list(dict.fromkeys(every))

    def _opened(self) -> Table:
        """Return the table, reshaped by the options that have been settled so far."""
        return self._adopt(with_cures(lambda x: Table(self.contents, [], x), self.options))

    def _key(self, index: int) -> str:
        """Return a column's name or, if another has that too, its position."""
        name = str(self.table.names[index])
        return (
            name if self.table.names.count(self.table.names[index]) == 1 else f"column_{index + 1}"
        )

    def _profiled(self, names: Sequence[str]) -> dict[str, Profile]:
        found = profiles_of(list(map(self.table.column, names)), self._given)
        return dict(zip(names, found, strict=True))

    def _settle_roles(self) -> None:
        """Guess the time, then the target and the series, and check them against the reader."""
        try:
            self._settle_time()
        except ValueError as error:
            self.notes.append(str(error))
        used = [*self.table.time_parts(self.time), *self.space] if self.time else list(self.space)
        self.targets = guesses.guess_targets(self.table, self.profiles, used)
        self._settle_labels([*used, *self.targets[:1]])
        self.targets = [x for x in self.targets if x not in (*self.series, *self.variables)]
        if self.targets and (self.time or self.space):
            self._settle_codes()
            if len(self.table) * len(self.table.names) <= _MOST_CELLS_TRIED:
                self._try_arguments()

    def _settle_time(self) -> None:
        """Guess the time's columns, and read them with whatever options they need."""
        with collecting_warnings():
            self.time = guesses.guess_time(self.table, self.profiles, bool(self.space))
        if not self.time:
            return
        parts, first = self.table.time_parts(self.time), self.profiles.get(self.time[0])
        if first and first.times and first.read and len(parts) == 1:
            self.times = self._adopt(first.read)
        elif first and first.values is not None and len(parts) == 1 and not first.codes:
            self.times = TimeValues(first.values, False)
        else:
            if first and first.times and first.read:
                self._adopt(first.read)
            read = with_cures(lambda x: Table(self.contents, [], x).times(parts), self.options)
            self.times = self._adopt(read)
        values = self.times.values
        self.distinct_times = _distinct(values)
        if len(self.distinct_times) < 2 and self.space:
            self.time, self.times = [], None

    def _settle_labels(self, used: Sequence[str]) -> None:
        """Count the places, and find the columns that name the series or the variables."""
        keys = [] if self.times is None else [self.times.values]
        if self.space:
            places, is_placed = self._place_codes()
            self.place_count = np.count_nonzero(np.bincount(places[is_placed]))
            if self.place_count <= 1 and self.time and not self.table.labels.space:
                self.space = []
            else:
                keys.append(places)
        labels = guesses.guess_labels(self.table, self.profiles, keys, used, self._some_rows())
        self.variables = [x for x in labels if guesses.names_a_variable(x)]
        # A row whose series has no name is left out, which is too high a price if it has a place.
        self.series = [x for x in labels if x not in self.variables]
        if self.space and (not self.time or any(self.profiles[x].absent for x in self.series)):
            self.series = []
        if self.space and self.time and not self.series:
            self.series = guesses.guess_station(self.profiles, places, self.table)
        for name in self.variables:
            commonest = self.table.column(name).labels(as_written=True).to_pandas()
            where = dict(self.options.get("where", {}))
            self.options["where"] = where | {name: commonest.value_counts().index[0]}
            self.table = self._opened()
        if self.variables:  # Among the values of other variables, real ones may look like codes.
            numeric = [x for x, y in self.profiles.items() if y.kind == NUMBERS]
            self.profiles |= self._profiled([x for x in numeric if x not in self.variables])

    def _some_rows(self) -> np.ndarray:
        """Return the positions of all the rows or, in a long table, of those in mid-record."""
        if (
            self.times is None
            or len(self.table) < 2 * _ENOUGH_ROWS
            or len(self.distinct_times) < 20
        ):
            return np.arange(len(self.table))
        count = max(10, len(self.distinct_times) * _ENOUGH_ROWS // len(self.table))
        middle = self.distinct_times[(len(self.distinct_times) - count) // 2 :][:count]
        return np.flatnonzero((self.times.values >= middle[0]) & (self.times.values <= middle[-1]))

    def _place_codes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a code for each row's place [N], and whether the row has its coordinates [N].

        The codes count from 0 in the order in which the places first occur.
        """
        codes, is_placed = np.zeros(len(self.table), np.int64), np.ones(len(self.table), bool)
        for name in self.space:
            values = self.profiles[name].values if name in self.profiles else None
            values = self.table.numbers(name, is_place=True) if values is None else values
            own, distinct = pd.factorize(values, use_na_sentinel=False)
            codes = pd.factorize(codes * len(distinct) + own)[0] if codes.any() else own
            is_placed &= ~np.isnan(values)
        return codes, is_placed

    def _settle_codes(self) -> None:
        """Declare the likely codes for no value, unless they are real values in another column."""
        used = [self.profiles[x] for x in (self.targets[0], *self.space) if x in self.profiles]
        for found in used:
            if found.read:
                self._adopt(found.read)
        columns = [x.values for x in self.profiles.values() if x.values is not None]
        codes = [x for found in used for x in found.codes]
        for code in dict.fromkeys(x for name in self.targets for x in self.profiles[name].codes):
            if not isinstance(code, str) and not any(np.any(x == code) for x in columns):
                codes.append(code)
        self._declare_missing([x for x in codes if _LIKE_A_CODE.fullmatch(str(x))])

    def _try_arguments(self) -> None:
        """Read the table as `fit` would, and keep what the reader says."""
        # These load SciPy, which takes as long as reading 50 MB.
        from tfp_stgp.tables.data.cells import read_rows
        from tfp_stgp.tables.data.roles import identify
        from tfp_stgp.tables.families import family_named

        def read(options: Options) -> None:
            table = Table(self.contents, [], options)
            roles = self.time or None, self.targets[0], self.space, (), None, None
            read_rows(table, identify(table, *roles, series=self.series), family_named("gaussian"))

        try:
            self._adopt(with_cures(read, self.options))
        except ValueError as error:
            self.refusal = str(error)

    @property
    def gaps(self) -> np.ndarray:
        """The gaps between the distinct times, in seconds if they are dates."""
        return np.diff(self.distinct_times)

    @property
    def arguments(self) -> dict[str, Any]:
        """The suggested arguments of `fit`, by their names in Python."""
        periods = []
        if self.times is not None and len(self.gaps):
            periods = guesses.guess_periods(self.times, float(np.median(self.gaps)))
        roles = {"time": self.time, "target": self.targets[:1], "space": self.space}
        roles |= {"series": self.series}
        # The command splits a list at its commas, so a name that holds one goes by position.
        chosen: dict[str, Any] = {
            role: [str(self.table.find(x) + 1) if "," in x else x for x in names]
            for role, names in roles.items()
        }
        chosen |= {"period": ",".join(periods), **self.options}
        return {name: value for name, value in chosen.items() if value not in ([], "", None)}


def _distinct(values: np.ndarray) -> np.ndarray:
    """Return the distinct numbers in order, without NaN. Times are often in order already."""
    values = values[~np.isnan(values)]
    if not np.all(values[1:] >= values[:-1]):
        return np.sort(pd.unique(values))
    return values[np.diff(values, prepend=-np.inf) > 0]


def _load(source: Any, options: Options) -> Contents:
    return sources.load(source, [*options.where, *range_ends(options.wide)], options)
