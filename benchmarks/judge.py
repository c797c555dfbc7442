"""The judge compares the default fit with the exact posterior under the true model.

A table's ratio is the fit's root-mean-square error at held-out rows over the true model's, both
against the values without noise. Its coverage is the chance that the 95% interval holds a new
reading. The baseline is the ratio for the mean of the five nearest rows.

In a table's description, sizes are standard deviations relative to that of the Matérn terms,
ranges in time are in steps, and ranges in space are shares of the region's side.

With --family, the tables hold counts, labels or amounts, and the true model's posterior is a dense
Laplace approximation. The report gives the bias and coverage of totals, the coverage of intervals
for the rate, and the recovery of the family's parameters. The sign ± marks one standard error.
"""

import argparse
import multiprocessing
import os
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

import family_verdicts
import harness
import numpy as np
import simulated_families
from simulated_tables import LAYOUTS, Prediction, layout_name, row_count, simulate

FEWEST_ROWS_FOR_BOUNDS = 200
THREAD_VARIABLES = [
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "TF_NUM_INTRAOP_THREADS",
    "TF_NUM_INTEROP_THREADS",
]


class Verdict(NamedTuple):
    """A verdict holds the scores of one table's fit."""

    number: int
    rows: int
    ratio: float
    coverage: float
    exact_coverage: float  # The true model can be unlucky too.
    baseline_ratio: float
    seconds: float
    description: str
    summary: str
    warnings: list[str]

    def __str__(self) -> str:
        return (
            f"table {self.number}: ratio {self.ratio:.3f} (baseline {self.baseline_ratio:.2f}), "
            f"coverage {self.coverage:.1%} (true model {self.exact_coverage:.1%}), "
            f"{self.seconds:.1f} s{', warned' if self.warnings else ''} | {self.description}"
        )


def judge_table(seed: int, index: int) -> Verdict:
    """Simulate one table, fit it with the defaults, and score the fit."""
    from tfp_stgp import fit_table
    from tfp_stgp.files.reading.options import TableWarning

    case = simulate(seed, index)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TableWarning)
        start = time.perf_counter()
        fitted = fit_table(case.table, **case.options, progress=False)
        found = fitted.predict(case.held_out)
        seconds = time.perf_counter() - start
    prediction = Prediction(*(found[name].to_numpy(float) for name in Prediction._fields))
    if not np.isfinite(prediction).all():
        raise ValueError("Some predictions are not finite.")

    def ratio(mean: np.ndarray) -> float:
        errors, exact_errors = mean - case.truth, case.exact.mean - case.truth
        return float(np.linalg.norm(errors) / np.linalg.norm(exact_errors))

    return Verdict(
        number=index,
        rows=row_count(seed, index),
        ratio=ratio(prediction.mean),
        coverage=case.family.coverage(case.truth, prediction),
        exact_coverage=case.family.coverage(case.truth, case.exact),
        baseline_ratio=ratio(case.baseline),
        seconds=seconds,
        description=case.description,
        summary=fitted.summary(),
        warnings=[str(x.message) for x in caught if issubclass(x.category, TableWarning)],
    )


Tasks = dict[str, Callable[[], Any]]  # Each task judges the table that its key names.


def results_of(tasks: Tasks, jobs: int) -> Iterator[tuple[str, Callable[[], Any]]]:
    """Yield each task's name, and a function that returns its result or raises its error."""
    if jobs == 0:
        yield from tasks.items()
        return
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))  # The workers inherit these.
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"))
    try:
        futures = {pool.submit(task): name for name, task in tasks.items()}
        for future in as_completed(futures):
            yield futures[future], future.result
    finally:
        pool.shutdown(cancel_futures=True)  # Ctrl-C must not wait for the tables that remain.


def judge_tables(tasks: Tasks, jobs: int) -> tuple[list[Any], dict[str, str]]:
    """Return the verdicts in order, and the traceback of each table that raised an error."""
    verdicts, failures = {}, {}
    with closing(results_of(tasks, jobs)) as results:
        for done, (name, result) in enumerate(results, 1):
            try:
                verdicts[name] = result()
                line = str(verdicts[name])
            except Exception as error:
                failures[name], line = traceback.format_exc(), f"{name} raised {error!r}"
            print(f"[{done}/{len(tasks)}] {line}", file=sys.stderr, flush=True)
    return [verdicts[name] for name in tasks if name in verdicts], failures


def score_row(name: str, verdicts: list[Verdict]) -> list[object]:
    ratios, coverages = [x.ratio for x in verdicts], [x.coverage for x in verdicts]
    return [
        name,
        len(verdicts),
        *(f"{ratio:.3f}" for ratio in np.percentile(ratios, [50, 95, 100])),
        f"{np.mean(coverages):.1%}",
        f"{min(coverages):.1%}",
        f"{np.median([x.baseline_ratio for x in verdicts]):.2f}",
        f"{np.median([x.seconds for x in verdicts]):.1f}",
    ]


def print_report(title: str, verdicts: list[Verdict]) -> None:
    if not verdicts:
        return
    rows = [score_row("all", verdicts)]
    for name in LAYOUTS:
        if chosen := [x for x in verdicts if layout_name(x.number) == name]:
            rows.append(score_row(name, chosen))
    header = ["layout", "tables", "median ratio", "95th percentile", "worst ratio"]
    header += ["pooled coverage", "lowest coverage", "baseline's median ratio", "median seconds"]
    print(f"\n## {title}\n")
    harness.print_table(header, rows)
    print("\nWorst by ratio:", *sorted(verdicts, key=lambda x: -x.ratio)[:10], sep="\n- ")
    print("\nWorst by coverage:", *sorted(verdicts, key=lambda x: x.coverage)[:10], sep="\n- ")


def print_details(verdict: Verdict | family_verdicts.FamilyVerdict) -> None:
    print(f"\n{verdict}\n\nThe true model:", *verdict.description.split("; "), sep="\n  ")
    print(f"\nThe fitted model:\n{verdict.summary}", *verdict.warnings, sep="\nWarning: ")


def chosen_tasks(arguments: argparse.Namespace) -> Tasks:
    seed, tasks = arguments.seed, {}
    families = arguments.family or []
    if "all" in families:
        families = simulated_families.FAMILIES
    count = arguments.tables if arguments.tables is not None else 24 if families else 200
    for index in arguments.only or range(count):
        if not families and row_count(seed, index) <= arguments.most_rows:
            tasks[f"table {index} ({layout_name(index)})"] = partial(judge_table, seed, index)
        for family in families:
            if simulated_families.row_count(seed, family, index) <= arguments.most_rows:
                tasks[f"{family} {index}"] = partial(
                    family_verdicts.judge_table, seed, family, index, not arguments.no_exposure
                )
    return tasks


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--tables", type=int, help="how many: 200, or 24 of each family")
    parser.add_argument("--only", type=int, nargs="+", help="show these tables in full")
    parser.add_argument("--most-rows", type=int, default=sys.maxsize, help="skip larger tables")
    parser.add_argument(
        "--jobs", type=int, default=1, help="workers of one thread each, or 0 for this process"
    )
    parser.add_argument("--family", nargs="+", choices=["all", *simulated_families.FAMILIES])
    parser.add_argument("--no-exposure", action="store_true", help="give no family an exposure")
    arguments, limit = parser.parse_args(), FEWEST_ROWS_FOR_BOUNDS
    tasks = chosen_tasks(arguments)
    if not tasks:
        parser.error("No table is left to judge.")

    verdicts, failures = judge_tables(tasks, arguments.jobs)
    if arguments.only:
        for verdict in verdicts:
            print_details(verdict)
    elif arguments.family:
        family_verdicts.print_report(verdicts)
    else:
        print_report(f"Tables of {limit} rows or more", [x for x in verdicts if x.rows >= limit])
        print_report("Smaller tables", [x for x in verdicts if x.rows < limit])
    for name, trace in failures.items():
        print(f"\nJudging {name} raised an error:\n{trace}")
    if failures:
        sys.exit(f"These tables raised errors: {', '.join(failures)}.")


if __name__ == "__main__":
    main()
