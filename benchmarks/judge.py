"""The judge compares the default fit with the exact posterior under the true model.

A table's ratio is the fit's root-mean-square error at held-out rows over the true model's, both
against the values without noise. Its coverage is the chance that the 95% interval holds a new
reading. The baseline is the ratio for the mean of the five nearest rows.

In a table's description, sizes are standard deviations relative to that of the Matérn terms,
ranges in time are in steps, and ranges in space are shares of the region's side.
"""

import argparse
import multiprocessing
import os
import sys
import time
import traceback
import warnings
from concurrent.futures import ProcessPoolExecutor, as_completed
from typing import NamedTuple

import harness
import numpy as np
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
    from tfp_stgp.reading.options import TableWarning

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


def judge_tables(seed: int, indices: list[int], jobs: int) -> tuple[list[Verdict], dict[int, str]]:
    """Return the verdicts, and the traceback of each table that raised an error."""
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))  # The workers inherit these.
    verdicts, failures = [], {}
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"))
    try:
        futures = {pool.submit(judge_table, seed, index): index for index in indices}
        for done, future in enumerate(as_completed(futures), 1):
            index, error = futures[future], future.exception()
            if error is None:
                verdicts.append(future.result())
                line = str(verdicts[-1])
            else:
                failures[index] = "".join(traceback.format_exception(error))
                line = f"table {index} raised {error!r}"
            print(f"[{done}/{len(indices)}] {line}", file=sys.stderr, flush=True)
    finally:
        pool.shutdown(cancel_futures=True)  # Ctrl-C must not wait for the tables that remain.
    return sorted(verdicts), failures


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


def print_details(verdict: Verdict) -> None:
    print(f"\n{verdict}\n\nThe true model:", *verdict.description.split("; "), sep="\n  ")
    print(f"\nThe fitted model:\n{verdict.summary}", *verdict.warnings, sep="\nWarning: ")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--tables", type=int, default=200, help="how many tables to simulate")
    parser.add_argument("--only", type=int, nargs="+", help="show these tables in full")
    parser.add_argument("--most-rows", type=int, default=sys.maxsize, help="skip larger tables")
    parser.add_argument("--jobs", type=int, default=1, help="worker processes, of one thread each")
    arguments = parser.parse_args()
    seed, limit = arguments.seed, FEWEST_ROWS_FOR_BOUNDS
    indices = arguments.only or range(arguments.tables)
    indices = [index for index in indices if row_count(seed, index) <= arguments.most_rows]
    if not indices:
        parser.error("No table is left to judge.")

    verdicts, failures = judge_tables(seed, indices, arguments.jobs)
    if arguments.only:
        for verdict in verdicts:
            print_details(verdict)
    else:
        print_report(f"Tables of {limit} rows or more", [x for x in verdicts if x.rows >= limit])
        print_report("Smaller tables", [x for x in verdicts if x.rows < limit])
    for index, trace in sorted(failures.items()):
        print(f"\nTable {index} ({layout_name(index)}) raised an error:\n{trace}")
    if failures:
        sys.exit(f"These tables raised errors: {sorted(failures)}.")


if __name__ == "__main__":
    main()
