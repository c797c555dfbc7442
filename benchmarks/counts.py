"""Default fits of counts, labels and amounts, beside GPBoost and beside another checkout of ours.

Each fit runs in a new process. Its time includes compiling and scoring, but not the imports.
"""

import argparse
import json
import os
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import count_tables
import harness
import numpy as np
import pandas as pd
import scipy.optimize
import scipy.stats

RARE, TWEEDIE = ("poisson", 0.05), ("tweedie", 1.0)  # Each is a family and its rows' mean.
PEER_LIKELIHOODS = {"ozone_labels": "bernoulli_logit", "thefts": "poisson"}


def task_named(name: str, directory: Path) -> count_tables.Task:
    """Return a real table's task, or a simulated one for a name such as `rare-10000`."""
    kind, _, rows = name.partition("-")
    if not rows:
        return getattr(count_tables, name)(directory)
    family, mean = RARE if kind == "rare" else TWEEDIE
    return count_tables.scattered(family, int(rows), mean)


def week_by_week(model: Any, later: pd.DataFrame) -> dict[str, float]:
    """Return the scores of predicting each week, and then updating the model with it."""
    scores = []
    for _, week in later.groupby("week"):
        scores.append(model.evaluate(week))
        model = model.update(week)
    return {
        "rmse": float(np.sqrt(np.mean([x.rmse**2 for x in scores]))),
        "nlpd": float(np.mean([x.nlpd for x in scores])),
        "coverage": float(np.mean([x.coverage for x in scores])),
    }


def measure(name: str, directory: Path) -> dict[str, float]:
    """Fit one task in this process, and return its times, peak memory and scores."""
    from tfp_stgp import fit_table

    task, began = task_named(name, directory), np.array([time.perf_counter(), time.process_time()])
    model = fit_table(task.train, **task.options, progress=False)
    if name != "flu":
        scores = model.evaluate(task.test)
    seconds, cpu_seconds = np.array([time.perf_counter(), time.process_time()]) - began
    costs = {"seconds": seconds, "cpu_seconds": cpu_seconds, "gigabytes": harness.peak_gigabytes()}
    if name == "flu":
        return costs | week_by_week(model, task.test)
    return costs | {"rmse": scores.rmse, "nlpd": scores.nlpd, "coverage": scores.coverage}


def ours(name: str, options: argparse.Namespace, checkout: Path | None = None) -> dict[str, float]:
    os.environ["PYTHONPATH"] = str(checkout or harness.HERE.parent)
    return harness.in_new_process(__file__, "--one", name, "--data-dir", options.data_dir)


def gpboost(name: str, options: argparse.Namespace) -> dict[str, float]:
    task, arrays = task_named(name, options.data_dir), {}
    for suffix, table in (("", task.train), ("_test", task.test)):
        arrays[f"X{suffix}"] = count_tables.days_and_kilometres(table)
        arrays[f"y{suffix}"] = table[task.options["target"]].to_numpy(float)
    script, likelihood = "run_gpboost_counts.py", PEER_LIKELIHOODS[name]
    found = harness.run_peer(options.peer_dir, "gpboost", script, likelihood=likelihood, **arrays)
    return {figure: timing.answer for figure, timing in found.items()}


def around_last_week(directory: Path) -> dict[str, float]:
    """Score a negative binomial whose mean is a line in the district's count a week before.

    The line and the dispersion maximise the likelihood of the fitted weeks. The RMSE is that of the
    last count itself.
    """
    task = count_tables.flu(directory)
    table = pd.concat([task.train, task.test])
    counts = table.pivot(index="week", columns=["x", "y"], values="cases").to_numpy(float)
    before, after, ahead = counts[:-1], counts[1:], task.test.week.nunique()

    def nlpd(logs: np.ndarray, weeks: slice) -> float:
        floor, slope, size = np.exp(logs)
        mean = floor + slope * before[weeks]
        return -np.mean(scipy.stats.nbinom.logpmf(after[weeks], size, size / (size + mean)))

    best = scipy.optimize.minimize(nlpd, [-2.0, 0.0, 0.0], (slice(-ahead),)).x
    errors = (after - before)[-ahead:]
    return {"rmse": np.sqrt(np.mean(errors**2)), "nlpd": nlpd(best, slice(-ahead, None))}


def plain_scores(task: count_tables.Task, mean: Any) -> dict[str, float]:
    """Score given means of the held-out rows, as chances or as Poisson rates."""
    options, y = task.options, task.test[task.options["target"]]
    law = {"bernoulli": scipy.stats.bernoulli, "poisson": scipy.stats.poisson}
    scores = {"rmse": np.sqrt(np.mean((y - mean) ** 2))}
    if options["likelihood"] in law:
        scores["nlpd"] = -np.mean(law[options["likelihood"]].logpmf(y, mean))
    return scores


def print_results(name: str, results: dict[str, dict[str, float]]) -> None:
    formats = {"seconds": ".1f", "cpu_seconds": ".1f", "gigabytes": ".2f"}
    formats |= {"rmse": ".4g", "nlpd": ".4f", "coverage": ".1%"}
    rows = [
        [who, *(format(found[x], formats[x]) if x in found else "" for x in formats)]
        for who, found in results.items()
    ]
    print()
    harness.print_table([name, "s", "CPU s", "peak GB", "RMSE", "NLPD", "95% coverage"], rows)


def totals(tables: int) -> None:
    """Print the bias and coverage of the total over 20,000 Poisson rows of about 0.6 events."""
    from tfp_stgp import fit_table

    errors, scores, covered = [], [], []
    for seed in range(tables):
        train, _, options = count_tables.scattered("poisson", 20_000, 0.6, seed)
        found = fit_table(train, **options, progress=False).aggregate(train).iloc[0]
        truth = train["truth"].sum()
        errors.append(found["mean"] / truth - 1)
        scores.append((found["mean"] - truth) / found["std"])
        covered.append(found["lower"] <= truth <= found["upper"])
        print(f"seed {seed}: {errors[-1]:+.2%}, z = {scores[-1]:+.2f}", file=sys.stderr)
    bias = f"{np.mean(errors):+.2%} ± {scipy.stats.sem(errors):.2%}"
    row = [tables, bias, f"{np.sqrt(np.mean(np.square(scores))):.2f}", sum(covered)]
    print()
    harness.print_table(["tables", "the total's bias", "RMS of z", "inside 95%"], [row])


def main() -> None:
    tasks = ["ozone_labels", "thefts", "flu", "rare-10000", "rare-100000"]
    tasks += ["tweedie-25000", "tweedie-250000"]
    parser = harness.parser(__doc__)
    parser.add_argument("--tasks", nargs="*", default=tasks)
    parser.add_argument("--against", type=Path, help="a checkout of another release to run too")
    parser.add_argument("--no-peer", action="store_true", help="leave GPBoost out")
    parser.add_argument("--totals", type=int, default=20, help="how many tables judge totals")
    parser.add_argument("--one", help=argparse.SUPPRESS)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.one:
        print(json.dumps(measure(options.one, options.data_dir)))
        return
    for name in options.tasks:
        results = {"ours": ours(name, options)}
        if options.against:
            results[options.against.name] = ours(name, options, options.against)
        if name in PEER_LIKELIHOODS and not options.no_peer:
            results["GPBoost"] = gpboost(name, options)
        if name == "flu":
            results["around last week"] = around_last_week(options.data_dir)
        else:
            task = task_named(name, options.data_dir)
            mean = task.train[task.options["target"]].mean()
            results["one value for all"] = plain_scores(task, mean)
            if "truth" in task.test:
                results["the true rates"] = plain_scores(task, task.test["truth"])
        print_results(name, results)
    if options.totals:
        totals(options.totals)


if __name__ == "__main__":
    main()
