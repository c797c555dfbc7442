"""This module simulates varied tables from known Gaussian processes, with their exact posteriors.

    reading = level + Matérn terms + features · coefficients + noise

The true model knows its terms and its noise. For the coefficients it has only the Gaussian priors
that they were drawn from, and for the level a flat prior. No code of the library is used here.

Time is counted in steps, and places lie in a unit square, until a table is written in its units.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import linalg, spatial, stats

HELD_OUT_ROWS = 500
EARTH_RADIUS_KM = 6371.0


def log_uniform(random: Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(max(low, high)))))


def pick(random: Generator, choices: Sequence[Any]) -> Any:
    return choices[random.integers(len(choices))]


# Layouts


@dataclass(frozen=True)
class Layout:
    """A layout holds the times and places of the rows to fit, followed by those held out.

    The gaps are the usual distances between near rows. They set the shortest ranges.
    """

    times: np.ndarray
    places: np.ndarray | None  # A series has none.
    time_gap: float = 1.0
    place_gap: float = 1.0
    stations: np.ndarray | None = None
    may_have_season: bool = True
    detail: str = ""


def regular_series(random: Generator, rows: int) -> Layout:
    between_steps = random.uniform(0, rows - 1, HELD_OUT_ROWS)
    return Layout(np.concatenate([np.arange(rows), between_steps]), None)


def irregular_series(random: Generator, rows: int) -> Layout:
    # The smaller the shape, the more the rows come in bursts.
    times = np.cumsum(random.gamma(pick(random, [0.3, 1.0]), size=rows + HELD_OUT_ROWS))
    return Layout(random.permutation(times) * rows / times[-1], None)


def stations_with_gaps(random: Generator, rows: int) -> Layout:
    count = round(log_uniform(random, 4, rows / 8))
    steps = int(np.ceil(rows / count / random.uniform(0.6, 0.95)))
    new_stations, new_rows = 30, 150
    known_rows = HELD_OUT_ROWS - new_rows

    # The held-out rows fill the gaps first. Any others fall between the steps.
    cells = random.permutation(steps * count)
    cells = np.concatenate([np.sort(cells[:rows]), cells[rows : rows + known_rows]])
    between = rows + known_rows - len(cells)
    times = [
        cells // count,
        random.uniform(0, steps - 1, between),
        random.integers(steps, size=new_rows),
    ]
    stations = np.concatenate(
        [
            cells % count,
            random.integers(count, size=between),
            count + random.integers(new_stations, size=new_rows),
        ]
    )
    places = random.uniform(size=(count + new_stations, 2))[stations]
    return Layout(
        np.concatenate(times),
        places,
        place_gap=count**-0.5,
        stations=stations,
        detail=f"{count} stations",
    )


def repeated_surveys(random: Generator, rows: int) -> Layout:
    count, total = random.integers(3, 11), rows + HELD_OUT_ROWS
    return Layout(
        random.integers(count, size=total).astype(float),
        random.uniform(size=(total, 2)),
        place_gap=(rows / count) ** -0.5,
        may_have_season=False,
        detail=f"{count} surveys",
    )


def scattered_rows(random: Generator, rows: int) -> Layout:
    total, gap = rows + HELD_OUT_ROWS, rows ** (-1 / 3) / 2
    return Layout(
        random.uniform(0, rows, total), random.uniform(size=(total, 2)), rows * gap, place_gap=gap
    )


def clustered_places(random: Generator, rows: int) -> Layout:
    count, spread = random.integers(4, 21), log_uniform(random, 0.01, 0.06)
    total, steps = rows + HELD_OUT_ROWS, random.integers(10, 60)
    centres = random.uniform(size=(count, 2))
    clusters = random.choice(count, total, p=random.dirichlet(np.full(count, 2.0)))
    return Layout(
        random.integers(steps, size=total).astype(float),
        centres[clusters] + random.normal(0, spread, (total, 2)),
        place_gap=spread / 2,
        detail=f"{count} clusters",
    )


def track(random: Generator, rows: int) -> Layout:
    speed = log_uniform(random, 3, 30) / rows  # The track is 3 to 30 sides of the square long.
    heading = random.uniform(0, 2 * np.pi) + np.cumsum(random.normal(0, 2 * speed**0.5, rows))
    path = np.cumsum(speed * np.column_stack([np.cos(heading), np.sin(heading)]), axis=0)
    times = regular_series(random, rows).times
    places = np.column_stack([np.interp(times, np.arange(rows), axis) for axis in path.T])
    reflected = np.abs((places + 0.5) % 2 - 1)
    return Layout(times, reflected, time_gap=5.0, place_gap=2 * speed)


def map_at_one_time(random: Generator, rows: int) -> Layout:
    total = rows + HELD_OUT_ROWS
    places = random.uniform(size=(total, 2))
    return Layout(np.zeros(total), places, place_gap=rows**-0.5, may_have_season=False)


LAYOUTS: dict[str, Callable[[Generator, int], Layout]] = {
    "regular series": regular_series,
    "irregular series": irregular_series,
    "stations": stations_with_gaps,
    "surveys": repeated_surveys,
    "scattered": scattered_rows,
    "clustered": clustered_places,
    "track": track,
    "map": map_at_one_time,
}


def with_replicates(random: Generator, layout: Layout, rows: int, share: float) -> Layout:
    """Move a share of the fitted rows to the time and place of other fitted rows."""
    source = np.arange(len(layout.times))
    moved, kept = np.split(random.permutation(rows), [round(share * rows)])
    source[moved] = random.choice(kept, len(moved))
    return replace(
        layout,
        times=layout.times[source],
        places=None if layout.places is None else layout.places[source],
        stations=None if layout.stations is None else layout.stations[source],
    )


# The kernel


def matern(distance: np.ndarray, smoothness: float) -> np.ndarray:
    """Return the Matérn correlation (Rasmussen and Williams 2006, equation 4.17)."""
    r = np.sqrt(2 * smoothness) * distance
    if smoothness == 0.5:
        return np.exp(-r)
    if smoothness == 1.5:
        return (1 + r) * np.exp(-r)
    return (1 + r + r**2 / 3) * np.exp(-r)


class Term(NamedTuple):
    """A term is Matérn in time times Matérn in space. An infinite range makes a factor constant."""

    variance: float
    time_smoothness: float
    time_range: float
    space_smoothness: float
    space_range: float

    def covariance(self, lags: np.ndarray, distances: np.ndarray) -> np.ndarray:
        in_time = matern(lags / self.time_range, self.time_smoothness)
        in_space = matern(distances / self.space_range, self.space_smoothness)
        return self.variance * in_time * in_space

    def __str__(self) -> str:
        words = [f"{self.variance**0.5:.2f}"]
        if np.isfinite(self.time_range):
            words.append(f"time(ν={self.time_smoothness}, {self.time_range:.3g})")
        if np.isfinite(self.space_range):
            words.append(f"space(ν={self.space_smoothness}, {self.space_range:.2g})")
        return "·".join(words)


def draw_terms(random: Generator, layout: Layout) -> list[Term]:
    """Return one or two terms, whose variances add up to one."""
    span, share = np.ptp(layout.times), random.uniform(0.2, 0.8)
    terms = []
    for variance in pick(random, [[1.0], [share, 1 - share]]):
        time_smoothness, space_smoothness = random.choice([0.5, 1.5, 2.5], 2).tolist()
        if layout.places is None:
            time_range, space_range = log_uniform(random, 2, span / 5), np.inf
        else:
            lasting = span == 0 or random.random() < 0.3
            time_range = np.inf if lasting else log_uniform(random, 1.5 * layout.time_gap, span)
            space_range = log_uniform(random, layout.place_gap, 0.5)
        terms.append(Term(variance, time_smoothness, time_range, space_smoothness, space_range))
    return terms


def covariance_matrix(terms: list[Term], times: np.ndarray, positions: np.ndarray) -> np.ndarray:
    result = np.empty((len(times), len(times)))
    for start in range(0, len(times), 500):  # Blocks keep the temporary arrays small.
        block = slice(start, start + 500)
        lags = np.abs(times[block, None] - times)
        distances = spatial.distance.cdist(positions[block], positions)
        result[block] = sum(term.covariance(lags, distances) for term in terms)
    result[np.diag_indices_from(result)] += 1e-9  # Replicates would make it singular.
    return result


# The mean


class Effect(NamedTuple):
    """An effect is its features times coefficients that are drawn from a standard normal."""

    description: str
    features: np.ndarray
    covariates: dict[str, np.ndarray]  # The table shows these columns.


def indicators(labels: np.ndarray) -> np.ndarray:
    return np.eye(labels.max() + 1)[labels]


def station_levels(random: Generator, stations: np.ndarray) -> Effect:
    size = log_uniform(random, 0.3, 30)
    return Effect(f"station levels {size:.2g}", size * indicators(stations), {})


def trend(random: Generator, times: np.ndarray) -> Effect:
    size = log_uniform(random, 0.3, 30)
    return Effect(f"trend {size:.2g}", size * stats.zscore(times)[:, None], {})


def season(random: Generator, times: np.ndarray, period: int) -> Effect:
    size, harmonics = log_uniform(random, 0.3, 5), np.arange(1, random.integers(2, 5))
    angles = 2 * np.pi / period * times[:, None] * harmonics
    features = size * np.hstack([np.sin(angles) / harmonics, np.cos(angles) / harmonics])
    return Effect(f"season {size:.2g} ({period} steps, {len(harmonics)} harmonics)", features, {})


def slopes(random: Generator, total: int) -> Effect:
    count, size = random.integers(1, 5), log_uniform(random, 0.2, 5)
    correlation = pick(random, [0, 0, 0.9, 0.999]) if count > 1 else 0
    shared, own = random.normal(size=(total, 1)), random.normal(size=(total, count))
    values = np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * own
    columns = {
        f"x{number}": log_uniform(random, 1e-3, 1e3) * (column + pick(random, [0, 5, 1000]))
        for number, column in enumerate(values.T, 1)
    }
    return Effect(f"{count} slopes {size:.2g} (correlation {correlation})", size * values, columns)


def groups(random: Generator, total: int) -> Effect:
    count, size = pick(random, [2, 3, 5, 12, 25]), log_uniform(random, 0.2, 5)
    labels = random.choice(count, total, p=random.dirichlet(np.full(count, 3.0)))
    names = np.array([f"kind {label}" for label in labels])
    return Effect(f"{count} groups {size:.2g}", size * indicators(labels), {"kind": names})


def draw_effects(random: Generator, layout: Layout) -> tuple[list[Effect], int | None]:
    """Return the effects in the mean, and the season's period in steps if there is one."""
    effects, period = [], None
    span, total = np.ptp(layout.times), len(layout.times)
    periods = [steps for steps in (7, 12, 24, 168) if 3 * steps <= span]
    if layout.stations is not None and random.random() < 0.5:
        effects.append(station_levels(random, layout.stations))
    if span > 0 and random.random() < 0.25:
        effects.append(trend(random, layout.times))
    if layout.may_have_season and periods and random.random() < 0.3:
        period = pick(random, periods)
        effects.append(season(random, layout.times, period))
    if random.random() < 0.3:
        effects.append(slopes(random, total))
    if random.random() < 0.15:
        effects.append(groups(random, total))
    return effects, period


# The family


class Prediction(NamedTuple):
    """A prediction holds the mean and the 95% interval of a new reading at each held-out row."""

    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


@dataclass(frozen=True)
class Gaussian:
    """This family adds Gaussian noise. The others are in `simulated_families`."""

    noise_std: float
    name = "gaussian"

    def expected_value(self, latent: np.ndarray) -> np.ndarray:
        return latent

    def draw(self, random: Generator, latent: np.ndarray) -> np.ndarray:
        return random.normal(latent, self.noise_std)

    def coverage(self, truth: np.ndarray, prediction: Prediction) -> float:
        """Return the chance that a new reading falls in its interval, averaged over the rows."""
        reading = stats.norm(truth, self.noise_std)
        return float(np.mean(reading.cdf(prediction.upper) - reading.cdf(prediction.lower)))

    def posterior(self, covariance: np.ndarray, readings: np.ndarray) -> Prediction:
        """Return the exact prediction at the rows that follow the readings.

        The level has a flat prior (Rasmussen and Williams 2006, equation 2.42).
        """
        rows, centre = len(readings), readings.mean()
        noisy = covariance[:rows, :rows].copy()
        noisy[np.diag_indices(rows)] += self.noise_std**2
        root = linalg.cholesky(noisy, lower=True)
        cross, ones, values = (
            linalg.solve_triangular(root, right, lower=True)
            for right in (covariance[:rows, rows:], np.ones(rows), readings - centre)
        )
        level = ones @ values / (ones @ ones)
        mean = centre + level + (values - level * ones) @ cross
        variance = np.diag(covariance)[rows:] - np.sum(cross**2, axis=0)
        variance += (1 - ones @ cross) ** 2 / (ones @ ones) + self.noise_std**2
        return Prediction(mean, *stats.norm.interval(0.95, mean, np.sqrt(variance)))


# Units


def write_times(random: Generator, times: np.ndarray, period: int | None) -> tuple[Any, Any, str]:
    """Return the time column, the period in the same units, and a description."""
    if random.random() < 0.5:
        unit, seconds = pick(random, [("h", 3600), ("d", 86400)])
        dates = pd.Timestamp("2011-03-01") + pd.to_timedelta(np.round(times * seconds), "s")
        return dates, period and f"{period}{unit}", f"dates by 1{unit}"
    origin, step = pick(random, [(0, 1), (1990, 1 / 12), (1.7e9, 600), (0, 1e-3)])
    return origin + step * times, period and step * period, f"times from {origin:g} by {step:.3g}"


def write_places(
    random: Generator, places: np.ndarray
) -> tuple[dict[str, np.ndarray], np.ndarray, str]:
    """Return the place columns, the positions that the kernel sees, and a description."""
    side_km, units = log_uniform(random, 0.5, 1000), pick(random, ["km", "metres", "degrees"])
    east, north = side_km * places.T
    description = f"{side_km:.3g} km in {units}"
    if units == "km":
        return {"east": east, "north": north}, places, description
    if units == "metres":
        return {"east": 4.3e5 + 1e3 * east, "north": 5.6e6 + 1e3 * north}, places, description
    west, south = np.radians(random.uniform([-180, -60], [180, 60]))
    lon, lat = west + east / EARTH_RADIUS_KM / np.cos(south), south + north / EARTH_RADIUS_KM
    sphere = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    columns = {"lon": (np.degrees(lon) + 180) % 360 - 180, "lat": np.degrees(lat)}
    return columns, sphere * EARTH_RADIUS_KM / side_km, description


# A whole table


@dataclass(frozen=True)
class SimulatedTable:
    """A simulated table holds what a user would have, and the answers that they would not."""

    description: str
    table: pd.DataFrame
    options: dict[str, Any]  # These are the arguments of `fit_table`.
    held_out: pd.DataFrame
    family: Gaussian
    truth: np.ndarray  # These are the held-out values without noise.
    exact: Prediction
    baseline: np.ndarray


def layout_name(index: int) -> str:
    return list(LAYOUTS)[index % len(LAYOUTS)]


def row_count(seed: int, index: int) -> int:
    """Return the number of a table's rows, before any are duplicated, without simulating it."""
    random = np.random.default_rng([seed, index, 1])
    if random.random() < 0.05:
        return int(random.integers(4000, 5001))
    return round(log_uniform(random, 40, 3000))


def mean_of_five_nearest(layout: Layout, readings: np.ndarray) -> np.ndarray:
    points, rows = layout.times[:, None] / layout.time_gap, len(readings)
    if layout.places is not None:
        points = np.hstack([points, layout.places / layout.place_gap])
    _, nearest = spatial.KDTree(points[:rows]).query(points[rows:], k=5)
    return readings[nearest].mean(axis=1)


def untidy(random: Generator, table: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Sort or shuffle the rows, and sometimes duplicate a few. The exact answer stays the same."""
    notes = []
    if random.random() < 0.15:
        count = int(np.ceil(log_uniform(random, 0.005, 0.1) * len(table)))
        table = pd.concat([table, table.iloc[random.choice(len(table), count, replace=False)]])
        notes.append(f"{count} duplicates")
    if random.random() < 0.4:
        table = table.iloc[random.permutation(len(table))]
        notes.append("shuffled")
    else:
        table = table.sort_values("time", kind="stable")
    return table.reset_index(drop=True), notes


def simulate(seed: int, index: int) -> SimulatedTable:
    """Return one table of a seed. It does not depend on the seed's other tables."""
    random, rows = np.random.default_rng([seed, index, 2]), row_count(seed, index)
    layout = LAYOUTS[layout_name(index)](random, rows)
    total, notes = len(layout.times), [layout.detail]
    if random.random() < 0.15:
        share = random.uniform(0.05, 0.5)
        layout = with_replicates(random, layout, rows, share)
        notes.append(f"{share:.0%} replicates")
    terms = draw_terms(random, layout)
    effects, period = draw_effects(random, layout)

    time_column, period, time_units = write_times(random, layout.times, period)
    place_columns, positions, place_units = {}, np.zeros((total, 1)), ""
    if layout.places is not None:
        place_columns, positions, place_units = write_places(random, layout.places)
    covariates = {name: x for effect in effects for name, x in effect.covariates.items()}

    # Every size is relative to the terms' standard deviation, which is `scale` in the table.
    noise, level = log_uniform(random, 0.03, 2), pick(random, [0, 0, 10, -300, 1e5])
    scale = pick(random, [1.0, log_uniform(random, 1e-6, 1e6)])
    covariance = covariance_matrix(terms, layout.times, positions)
    latent = level + linalg.cholesky(covariance, lower=True) @ random.normal(size=total)
    for effect in effects:
        latent += effect.features @ random.normal(size=effect.features.shape[1])
        covariance += effect.features @ effect.features.T
    latent *= scale
    covariance *= scale**2
    family = Gaussian(scale * noise)
    readings = family.draw(random, latent[:rows])

    inputs = pd.DataFrame({"time": time_column, **place_columns, **covariates})
    table, untidiness = untidy(random, inputs[:rows].assign(value=readings))
    words = [f"{layout_name(index)}, {rows} rows", *notes, " + ".join(map(str, terms))]
    words += [f"noise {noise:.2g}", *(effect.description for effect in effects), *untidiness]
    words += [f"level {level:g}", f"scale {scale:.2g}", time_units, place_units]
    return SimulatedTable(
        description="; ".join(filter(None, words)),
        table=table,
        options={
            "time": "time",
            "target": "value",
            "space": list(place_columns),
            "covariates": list(covariates),
            "period": period,
            "likelihood": family.name,
        },
        held_out=inputs[rows:].reset_index(drop=True),
        family=family,
        truth=family.expected_value(latent[rows:]),
        exact=family.posterior(covariance, readings),
        baseline=mean_of_five_nearest(layout, readings),
    )
