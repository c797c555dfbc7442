"""Amounts with zeros: Pacific cod beside sdmTMB's published fit, and Colorado's precipitation."""

import argparse
import functools
import time
import warnings
from typing import Any

import harness
import numpy as np
import pandas as pd
import real_tables
import scipy.stats
from gpflow.kernels import Matern32

import tfp_stgp as stgp

COD = {"target": "density", "space": ["X", "Y"], "smooth": "depth", "likelihood": "tweedie"}
LENGTHSCALES_IN_A_RANGE = 2.05  # at which a Matérn-3/2 correlation has fallen to 0.13
FIRST_YEAR = "1988"
FOLDS = 3
DEPTH_BANDS = 8


def timed_fit(table: pd.DataFrame, **options: Any) -> tuple[Any, str]:
    began = time.process_time()
    fitted = stgp.fit_table(table, **options, progress=False)
    return fitted, f"{time.process_time() - began:.0f}"


def cod_in_space(options: argparse.Namespace) -> None:
    """sdmTMB's field is one Matérn term on a mesh, which cannot vary within about 10 km."""
    cod = pd.read_csv(harness.data_file(options.data_dir, "pacific_cod.csv"))
    cod = cod.drop(columns="year").assign(once=0)
    rows = [["sdmTMB, as published", "1.58 (1.56–1.60)", "12.7", "16.4", ""]]
    for name, method in {
        "one Matérn-3/2 term, 200 pseudo-points": {"pseudo_points": 200},
        "one Matérn-3/2 term, neighbours": {"method": "neighbours"},
        "the default kernel, neighbours": {},
    }.items():
        kernel = Matern32(2.0, 15.0, active_dims=[1, 2]) if method else None
        fitted, seconds = timed_fit(cod, time="once", **COD, kernel=kernel, **method)
        print(fitted.summary(), flush=True)
        likelihood = fitted.model.likelihood
        figures = f"{likelihood.power.numpy():.2f}", f"{likelihood.dispersion.numpy():.1f}"
        reach = f"{LENGTHSCALES_IN_A_RANGE * kernel.lengthscales.numpy():.1f}" if kernel else ""
        rows.append([name, *figures, reach, seconds])
    harness.print_table(["cod", "power", "dispersion", "range, km", "CPU s"], rows)


def cod_index(options: argparse.Namespace) -> None:
    """It draws cod_index.png."""
    folder, began = (
        harness.data_file(options.data_dir, "pacific_cod.csv").parent,
        time.process_time(),
    )

    # All that a user writes. A cell is 4 km², and densities are in kg per km².
    cod = pd.read_csv(folder / "pacific_cod.csv")
    cod["survey"] = cod.year.astype("category")
    roles = {"time": "year", "target": "density", "space": ["X", "Y"], "covariates": "survey"}
    fitted = stgp.fit_table(cod, **roles, smooth="depth", likelihood="tweedie")
    grid = pd.read_csv(folder / "pacific_cod_grid.csv")
    cells = grid.merge(cod[["year", "survey"]].drop_duplicates(), how="cross")
    index = fitted.aggregate(cells, by="year", weights=4 / 1000)
    ax = index.plot("year", "mean", marker="o", ylabel="biomass, tonnes", legend=False)
    ax.fill_between(index.year, index.lower, index.upper, alpha=0.3)
    ax.figure.savefig("cod_index.png")

    print(fitted.summary(), f"\n{time.process_time() - began:.0f} CPU s", flush=True)
    plain = cod.groupby("year").density.agg(["mean", "sem"]) * len(grid) * 4 / 1000
    rows = [
        [
            int(x.year),
            f"{x.mean:,.0f}",
            f"{x.lower:,.0f}–{x.upper:,.0f}",
            f"{m:,.0f} ± {2 * s:,.0f}",
        ]
        for x, (m, s) in zip(index.itertuples(), plain.to_numpy(), strict=True)
    ]
    harness.print_table(["year", "tonnes", "95% interval", "mean catch × area, ± 2 s.e."], rows)


def plain_hurdle(train: pd.DataFrame, test: pd.DataFrame) -> pd.DataFrame:
    """Predict from the share of zeros in a haul's band of depth, and a gamma fitted to the rest."""
    edges = train.depth.quantile(np.arange(1, DEPTH_BANDS) / DEPTH_BANDS)
    known, wanted = (np.searchsorted(edges, x.depth) for x in (train, test))
    shape = scipy.stats.gamma.fit(train.density[train.density > 0], floc=0)[0]
    hauls, caught = np.bincount(known), np.bincount(known, train.density > 0)
    chance = ((caught + 0.5) / (hauls + 1))[wanted]
    size = (np.bincount(known, train.density) / caught)[wanted]
    of_size = scipy.stats.gamma.pdf(test.density, shape, scale=size / shape)
    density = np.where(test.density > 0, chance * of_size, 1 - chance)
    return pd.DataFrame({"mean": chance * size, "nlpd": -np.log(density)}, test.index)


def cod_families(options: argparse.Namespace) -> None:
    """Cross-validate the index's model under each family, on the same folds of hauls."""
    cod = pd.read_csv(harness.data_file(options.data_dir, "pacific_cod.csv"))
    cod["survey"] = cod.year.astype("category")
    roles = COD | {"time": "year", "covariates": "survey"}
    folds = np.random.default_rng(0).permutation(len(cod)) % FOLDS

    def by_family(name: str, train: pd.DataFrame, test: pd.DataFrame) -> pd.DataFrame:
        fitted, seconds = timed_fit(train, **roles | {"likelihood": name})
        print(f"{name}: {len(train):,} hauls in {seconds} CPU s", flush=True)
        predictive = fitted.predictive(fitted.inputs(test))
        nlpd = -predictive.log_density(test.density.to_numpy())
        return pd.DataFrame({"mean": predictive.mean, "nlpd": nlpd}, test.index)

    names = "tweedie", "hurdle-gamma", "hurdle-lognormal"
    methods = {name: functools.partial(by_family, name) for name in names}
    rows, nlpds = [], {}
    for name, method in (methods | {"a hurdle by band of depth": plain_hurdle}).items():
        began = time.process_time()
        found = pd.concat(method(cod[folds != k], cod[folds == k]) for k in range(FOLDS))
        errors, nlpds[name] = found["mean"] - cod.density, found["nlpd"]
        gap, shares = nlpds[name] - nlpds["tweedie"], errors / cod.density.mean()
        rows.append(
            [
                name,
                f"{nlpds[name].mean():.3f}",
                f"{gap.mean():+.3f} ± {gap.sem():.3f}",
                f"{np.sqrt(np.mean(errors**2)):.1f}",
                f"{shares.mean():+.1%} ± {shares.sem():.1%}",
                f"{(time.process_time() - began) / FOLDS:.0f}",
            ]
        )
    scores = "NLPD", "less Tweedie's", "RMSE", "bias of the total", "CPU s a fold"
    harness.print_table([f"{len(cod):,} hauls", *scores], rows)


def colorado(options: argparse.Namespace) -> None:
    table = real_tables.read(options.data_dir, "precipitation")
    table = table[table.date >= FIRST_YEAR]
    train, test = table[table.held == ""], table[table.held != ""]
    roles = {"time": "date", "target": "y", "space": ["lon", "lat"], "period": "1y"}
    rows, new = [], (test.held == "place").to_numpy()

    def by_kind(crps: np.ndarray) -> list[str]:
        return [f"{x.mean():.3f}" for x in (crps, crps[~new], crps[new])]

    for name in ("tweedie", "gaussian"):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The model is badly calibrated")
            fitted, seconds = timed_fit(train, **roles, likelihood=name)
        print(fitted.summary(), flush=True)
        scaling, predictive = fitted.scaling, fitted.predictive(fitted.inputs(test))
        crps = scaling.spread * predictive.crps(
            (test.y.to_numpy() - scaling.centre) / scaling.spread
        )
        found = predictive.results(scaling.centre, scaling.spread, 0.95)
        coverage = test.y.between(found["lower"], found["upper"]).mean()
        shares = f"{coverage:.1%}", f"{np.mean(found['lower'] < 0):.1%}"
        rows.append([name, *by_kind(crps), *shares, seconds])

    crps, months = np.zeros(len(test)), dict(list(train.groupby("date").y))
    for date, chosen in test.groupby("date").indices.items():
        others, y = months[date].to_numpy(), test.y.to_numpy()[chosen, None]
        crps[chosen] = np.abs(others - y).mean(1) - np.abs(others - others[:, None]).mean() / 2
    rows.append(["that month's other readings", *by_kind(crps), "", "", ""])
    title = f"{len(train):,} rows from {FIRST_YEAR}"
    scores = "CRPS", "held-out rows", "held-out stations", "95% coverage", "negative bounds"
    harness.print_table([title, *scores, "CPU s"], rows)


if __name__ == "__main__":
    harness.run_parts(__doc__, cod_in_space, cod_index, cod_families, colorado)
