"""This module simulates tables of counts, labels and amounts, with a dense reference's answers.

    f = level + log exposure + Matérn terms + features · coefficients        reading ~ likelihood(f)

Layouts, terms and effects are those of `simulated_tables`, at sizes that suit a link. A hurdle has
two such fields, for presence and for size, and its reading is the product of their readings. The
reference knows the terms and the likelihood's parameters, and has a wide prior on the level.
"""

import zlib
from dataclasses import dataclass
from typing import Any, NamedTuple

import known_likelihoods as known
import numpy as np
import pandas as pd
import simulated_tables as tables
from numpy.random import Generator
from scipy import linalg, optimize
from simulated_tables import log_uniform

FAMILIES = (
    *("student-t", "poisson", "negative-binomial", "bernoulli", "binomial"),
    *("gamma", "lognormal", "tweedie", "hurdle-gamma", "hurdle-lognormal"),
    *("censored-gaussian", "censored-lognormal"),
)
WITH_EXPOSURE = ("poisson", "negative-binomial", "gamma", "lognormal", "tweedie")
LEVEL_VARIANCE = 100.0


class Total(NamedTuple):
    mean: float
    std: float


class Reference(NamedTuple):
    """A reference holds the dense posterior of the expected values under the true model."""

    means: np.ndarray  # This is [rows], with the fitted rows first.
    draws: np.ndarray  # This is [draws, held-out rows]. Each row is drawn alone.
    totals: tuple[Total, ...]  # These are of the fitted rows and of the held-out rows.


@dataclass(frozen=True)
class FamilyTable:
    """A simulated table holds what a user would have, and the answers that they would not."""

    description: str
    table: pd.DataFrame
    options: dict[str, Any]  # These are the arguments of `fit_table`.
    inputs: pd.DataFrame  # The fitted rows come first here, and in the next two arrays.
    sizes: np.ndarray  # A size is an exposure, a number of trials, or one.
    truth: np.ndarray  # These are the expected values.
    parameters: dict[str, float]
    reference: Reference
    baseline: np.ndarray  # It predicts the held-out rows from the five nearest.


def row_count(seed: int, family: str, index: int) -> int:
    """Return the number of a table's rows without simulating it."""
    random = np.random.default_rng([seed, index, zlib.crc32(family.encode()), 1])
    low, high = (150, 300) if random.random() < 0.1 else (300, 3000)
    return round(log_uniform(random, low, high))


def draw_likelihood(random: Generator, name: str) -> tuple[known.Likelihood, float]:
    """Return a likelihood, and the mean of a row's reading or of one trial."""
    count, amount = log_uniform(random, 0.05, 300), log_uniform(random, 0.01, 1000)
    if name == "poisson":
        return known.Poisson(), count
    if name == "negative-binomial":
        return known.NegativeBinomial(log_uniform(random, 0.1, 2)), count
    if name in ("bernoulli", "binomial"):
        return known.Binomial(), log_uniform(random, 0.05, 0.8)
    if name == "presence":
        return known.Binomial(), random.uniform(0.15, 0.85)
    if name == "gamma":
        return known.Gamma(log_uniform(random, 0.7, 20)), amount
    if name == "lognormal":
        return known.LogNormal(log_uniform(random, 0.2, 1.2)), amount
    if name == "tweedie":
        power, events = random.uniform(1.2, 1.8), log_uniform(random, 0.05, 20)
        return known.Tweedie(power, amount ** (2 - power) / (events * (2 - power))), amount
    # A mean well above zero gives a relative error of a total its meaning.
    if name == "student-t":
        return known.StudentT(log_uniform(random, 0.1, 1), log_uniform(random, 3, 10)), 5.0
    return known.Normal(log_uniform(random, 0.1, 1)), 5.0


def draw_field(
    random: Generator, layout: tables.Layout, positions: np.ndarray, effects: list[tables.Effect]
) -> tuple[np.ndarray, np.ndarray, str]:
    """Return a field of mean zero [rows], its covariance [rows, rows], and a description."""
    terms, std = tables.draw_terms(random, layout), log_uniform(random, 0.4, 1.2)
    covariance = std**2 * tables.covariance_matrix(terms, layout.times, positions)
    field = linalg.cholesky(covariance, lower=True) @ random.normal(size=len(covariance))
    words = [f"{std:.2f} × ({' + '.join(map(str, terms))})"]
    for effect in effects:
        size = log_uniform(random, 0.15, 0.5)
        features = size * effect.features / np.sqrt(np.mean(np.sum(effect.features**2, axis=1)))
        field += features @ random.normal(size=features.shape[1])
        covariance += features @ features.T
        words.append(f"[{effect.description}] resized to {size:.2f}")
    return field, covariance, " + ".join(words)


def level_for(likelihood: known.Likelihood, field: np.ndarray, mean: float) -> float:
    """Return the level at which the expected values have the given mean."""
    return optimize.brentq(lambda level: likelihood.mean(level + field).mean() - mean, -50, 50)


def censor(random: Generator, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the values with limits in place of some, and their sides. Limits differ by row."""
    shares = random.uniform(0.05, 0.6, tables.pick(random, [1, 3]))
    lower = random.choice(np.quantile(values, shares), len(values))
    upper = tables.pick(random, [np.inf, np.inf, np.quantile(values, 0.9)])
    return values.clip(lower, upper), (values > upper).astype(int) - (values < lower)


def reference_of(
    random: Generator,
    fields: list[tuple[known.Likelihood, known.DensePosterior]],
    trials: np.ndarray,
    rows: int,
) -> Reference:
    """Return the posterior of a product of independent fields' expected values."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    weights /= weights.sum()
    means, draws, relative_slopes = trials.astype(float), trials[rows:].astype(float), []
    for likelihood, posterior in fields:
        std = np.sqrt(posterior.variance)
        values = likelihood.mean(posterior.mean + std * nodes[:, None])
        means = means * (weights @ values)
        relative_slopes.append((weights * nodes) @ values / std / (weights @ values))
        noise = random.normal(size=(999, len(std) - rows))
        draws = draws * likelihood.mean(posterior.mean[rows:] + std[rows:] * noise)
    totals, is_fitted = [], np.arange(len(means)) < rows
    for chosen in (is_fitted, ~is_fitted):
        variance = 0.0  # The delta method gives it.
        for (_, posterior), relative in zip(fields, relative_slopes, strict=True):
            slopes = chosen * means * relative
            variance += slopes @ posterior.covariance_times(slopes)
        totals.append(Total(means[chosen].sum(), variance**0.5))
    return Reference(means, draws, tuple(totals))


def simulate(seed: int, family: str, index: int, with_exposure: bool = True) -> FamilyTable:
    """Return one table of a family. It does not depend on the seed's other tables."""
    random = np.random.default_rng([seed, index, zlib.crc32(family.encode()), 2])
    rows, name = row_count(seed, family, index), family.removeprefix("censored-")
    layout = tables.LAYOUTS[tables.layout_name(index)](random, rows)
    total = len(layout.times)
    effects, period = tables.draw_effects(random, layout)
    time_column, period, _ = tables.write_times(random, layout.times, period)
    places, positions = {}, np.zeros((total, 1))
    if layout.places is not None:
        places, positions, _ = tables.write_places(random, layout.places)
    covariates = {column: x for effect in effects for column, x in effect.covariates.items()}
    inputs = pd.DataFrame({"time": time_column, **places, **covariates})
    options = {"time": "time", "target": "value", "space": list(places), "period": period}
    options |= {"covariates": list(covariates), "likelihood": name}
    words = [f"{tables.layout_name(index)}, {rows} rows", layout.detail]

    exposure, trials = np.ones(total), np.ones(total, int)
    efforts = log_uniform(random, 0.1, 100) * random.lognormal(0, 0.6, total)
    if random.random() < 0.5 and with_exposure and family in WITH_EXPOSURE:
        inputs["effort"], options["exposure"], exposure = efforts, "effort", efforts
        words.append("exposure")
    if family == "binomial":
        trials = random.integers(1, round(log_uniform(random, 2, 500)) + 1, total)
        inputs["trials"], options["trials"] = trials, "trials"
        words.append(f"up to {trials.max()} trials")

    # A hurdle's size is seen only where its presence was drawn as one.
    parts = ["presence", name.removeprefix("hurdle-")] if name.startswith("hurdle-") else [name]
    truth, readings, sides = trials.astype(float), np.ones(rows), np.zeros(rows, int)
    fields, parameters = [], {}
    for part in parts:
        likelihood, mean = draw_likelihood(random, part)
        field, covariance, description = draw_field(random, layout, positions, effects)
        offset = np.log(exposure) + level_for(likelihood, (field + np.log(exposure))[:rows], mean)
        values = likelihood.draw(random, (offset + field)[:rows], trials[:rows])
        if family != name:
            values, sides = censor(random, values)
        seen = np.flatnonzero(readings)
        y = known.Readings(values[seen], trials[seen], sides[seen])
        covariance += LEVEL_VARIANCE
        fields.append((likelihood, known.DensePosterior(likelihood, offset, covariance, seen, y)))
        truth, readings = truth * likelihood.mean(offset + field), readings * values
        parameters |= likelihood.parameters()
        words.append(f"{part} of mean {mean:.3g}: {description}")

    table, sizes = inputs[:rows].assign(value=readings), exposure * trials
    if family != name:
        table["side"], options["censored"] = np.array(["<", "", ">"])[sides + 1], "side"
        words.append(f"{np.mean(sides != 0):.0%} censored")
    words += [f"{parameter} {value:.3g}" for parameter, value in parameters.items()]
    near_readings, near_sizes = (
        tables.mean_of_five_nearest(layout, x) for x in (readings, sizes[:rows])
    )
    return FamilyTable(
        description="; ".join(filter(None, words)),
        table=table,
        options=options,
        inputs=inputs,
        sizes=sizes,
        truth=truth,
        parameters=parameters,
        reference=reference_of(random, fields, trials, rows),
        baseline=sizes[rows:] * near_readings / near_sizes,
    )
