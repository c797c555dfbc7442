"""This module scores fits to the tables of `simulated_families`, and reports them by family.

A rate is the expected value of a held-out row. Errors of rates are per unit of exposure or per
trial. A total's error is a share of the reference's total, which does not depend on the fit.
"""

import re
import time
import warnings
from typing import NamedTuple

import harness
import numpy as np
import pandas as pd
from simulated_families import Total, simulate

DRAWS = 199  # The 5th and the 195th of these bound an exact 95% interval.
LEAST_RELATIVE_STD = 0.02  # It keeps one rich table from taking all the weight.


class TotalVerdict(NamedTuple):
    """This verdict holds a fit's total of some rows, and what it should have been."""

    mean: float
    is_covered: bool
    truth: float
    reference: Total

    @property
    def weight(self) -> float:
        """Return the inverse of the relative variance, so that rare tables count for less."""
        return 1 / ((self.reference.std / self.reference.mean) ** 2 + LEAST_RELATIVE_STD**2)


class FamilyVerdict(NamedTuple):
    """A verdict holds the scores of one table's fit."""

    family: str
    number: int
    fitted: TotalVerdict
    held_out: TotalVerdict
    observed_total: float | None  # A censored table has none.
    ratio: float
    baseline_ratio: float
    coverage: float
    reference_coverage: float
    parameter_ratios: dict[str, float | None]  # None means that the fit reports no such parameter.
    seconds: tuple[float, float, float]  # The fit, its answers and the simulation took these.
    description: str
    summary: str
    warnings: list[str]

    def __str__(self) -> str:
        totals = [f"{x.mean / x.truth - 1:+.1%}" for x in (self.fitted, self.held_out)]
        parameters = "".join(f"{name} ×{x:.2f}, " for name, x in self.parameter_ratios.items() if x)
        return (
            f"{self.family} {self.number}: ratio {self.ratio:.3f} "
            f"(baseline {self.baseline_ratio:.2f}), rates covered {self.coverage:.1%} "
            f"(reference {self.reference_coverage:.1%}), totals {' and '.join(totals)}, "
            f"{parameters}{self.seconds[0]:.1f} s{', warned' if self.warnings else ''} "
            f"| {self.description}"
        )


def coverage_of(draws: np.ndarray, truth: np.ndarray) -> float:
    """Return the share of rows whose true value lies in the central 95% of their draws."""
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0, method="weibull")
    return float(np.mean((lower <= truth) & (truth <= upper)))


def parameter_ratio(estimates: pd.Series, name: str, truth: float) -> float | None:
    """Return an estimate over its true value. A hurdle may put its part's name in front."""
    for label, estimate in estimates.items():
        if re.findall(r"\w+", label)[-len(name.split()) :] == name.split():
            return float(estimate / truth)
    return None


def judge_table(seed: int, family: str, index: int, with_exposure: bool = True) -> FamilyVerdict:
    """Simulate one table, fit it with the defaults, and score the fit."""
    from tfp_stgp import fit_table
    from tfp_stgp.files.reading.options import TableWarning

    clock = [time.process_time()]
    case = simulate(seed, family, index, with_exposure)
    clock.append(time.process_time())
    fitted_rows, held_out = slice(len(case.table)), slice(len(case.table), None)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TableWarning)
        model = fit_table(case.table, **case.options, progress=False)
        clock.append(time.process_time())
        # The mean of `predict` is that of a new reading, and so it is the mean of the rate.
        means = model.predict(case.inputs[held_out])["mean"].to_numpy(float)
        draws = model.sample(case.inputs[held_out], DRAWS, seed=index)
        totals = []
        for rows, reference in zip((fitted_rows, held_out), case.reference.totals, strict=True):
            found, truth = model.aggregate(case.inputs[rows]).iloc[0], case.truth[rows].sum()
            is_covered = bool(found["lower"] <= truth <= found["upper"])
            totals.append(TotalVerdict(found["mean"], is_covered, truth, reference))
        estimates = model.parameters()["estimate"]
        clock.append(time.process_time())
    if not all(np.isfinite(x).all() for x in (means, draws, [total.mean for total in totals])):
        raise ValueError("Some predictions are not finite.")
    rates = case.truth[held_out]

    def error(predicted: np.ndarray) -> float:
        return float(np.linalg.norm((predicted - rates) / case.sizes[held_out]))

    simulating, fitting, answering = np.diff(clock)
    return FamilyVerdict(
        family=family,
        number=index,
        fitted=totals[0],
        held_out=totals[1],
        observed_total=None if "censored" in case.options else case.table["value"].sum(),
        ratio=error(means) / error(case.reference.means[held_out]),
        baseline_ratio=error(case.baseline) / error(case.reference.means[held_out]),
        coverage=coverage_of(draws, rates),
        reference_coverage=coverage_of(case.reference.draws, rates),
        parameter_ratios={
            name: parameter_ratio(estimates, name, value) for name, value in case.parameters.items()
        },
        seconds=(fitting, answering, simulating),
        description=case.description,
        summary=model.summary(),
        warnings=[str(x.message) for x in caught if issubclass(x.category, TableWarning)],
    )


def pooled(values: list[float], weights: list[float] | None = None, sign: str = "+") -> str:
    """Return a weighted mean of shares, with a standard error from their scatter."""
    count, mean = len(values), np.average(values, weights=weights)
    if count == 1:
        return f"{mean:{sign}.2%}"
    shares = np.full(count, 1 / count) if weights is None else np.divide(weights, sum(weights))
    # A heavy table pulls the mean towards itself, so its residual is scaled up (HC2).
    variance = np.sum((shares * (values - mean)) ** 2 / (1 - shares))
    return f"{mean:{sign}.2%} ± {variance**0.5:.2%}"


def bias(totals: list[TotalVerdict], targets: list[float]) -> str:
    errors = [(x.mean - y) / x.reference.mean for x, y in zip(totals, targets, strict=True)]
    return pooled(errors, [x.weight for x in totals])


def total_scores(totals: list[TotalVerdict]) -> dict[str, str]:
    by_reference = [abs(x.truth - x.reference.mean) < 1.96 * x.reference.std for x in totals]
    return {
        "bias": bias(totals, [x.truth for x in totals]),
        "against the reference": bias(totals, [x.reference.mean for x in totals]),
        "covered": f"{sum(x.is_covered for x in totals)} of {len(totals)}",
        "covered by the reference": f"{sum(by_reference)} of {len(totals)}",
    }


def fitted_scores(verdicts: list[FamilyVerdict]) -> dict[str, str]:
    totals, observed = [x.fitted for x in verdicts], [x.observed_total for x in verdicts]
    against_observed = "" if None in observed else bias(totals, observed)
    return total_scores(totals) | {"against the observed total": against_observed}


def held_out_scores(verdicts: list[FamilyVerdict]) -> dict[str, str]:
    return total_scores([x.held_out for x in verdicts])


def rate_scores(verdicts: list[FamilyVerdict]) -> dict[str, str]:
    ratios, coverages = [x.ratio for x in verdicts], [x.coverage for x in verdicts]
    return {
        "95% coverage": pooled(coverages, sign=""),
        "lowest": f"{min(coverages):.1%}",
        "reference's coverage": f"{np.mean([x.reference_coverage for x in verdicts]):.1%}",
        "median ratio": f"{np.median(ratios):.3f}",
        "worst ratio": f"{max(ratios):.3f}",
        "baseline's median ratio": f"{np.median([x.baseline_ratio for x in verdicts]):.2f}",
    }


def parameter_scores(verdicts: list[FamilyVerdict]) -> dict[str, str]:
    words = []
    for name in verdicts[0].parameter_ratios:
        ratios = [x.parameter_ratios[name] for x in verdicts]
        if None in ratios:
            words.append(f"{name} is not reported")
        else:
            words.append(f"{name} {np.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})")
    return {"estimate over truth: median (range)": "; ".join(words)}


def cost_scores(verdicts: list[FamilyVerdict]) -> dict[str, str]:
    medians = np.median([x.seconds for x in verdicts], axis=0)
    names = ["fit", "answers", "simulation and reference"]
    return {name: f"{seconds:.1f}" for name, seconds in zip(names, medians, strict=True)}


def print_report(verdicts: list[FamilyVerdict]) -> None:
    if not verdicts:
        return
    families: dict[str, list[FamilyVerdict]] = {}
    for verdict in verdicts:
        families.setdefault(verdict.family, []).append(verdict)
    for title, scores in {
        "Totals of the fitted rows": fitted_scores,
        "Totals of the held-out rows": held_out_scores,
        "Rates of the held-out rows": rate_scores,
        "Parameters": parameter_scores,
        "Median CPU seconds": cost_scores,
    }.items():
        rows = [{"family": name} | scores(chosen) for name, chosen in families.items()]
        print(f"\n## {title}\n")
        harness.print_table(list(rows[0]), [list(row.values()) for row in rows])
    print("\nWorst by ratio:", *sorted(verdicts, key=lambda x: -x.ratio)[:5], sep="\n- ")
    print("\nWorst by coverage:", *sorted(verdicts, key=lambda x: x.coverage)[:5], sep="\n- ")
