"""The small tasks of Table 1 in Wilkinson et al. (2020): 17 methods, ten folds, mean NLPD."""

import json
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import gpflow
import harness
import numpy as np
import pandas as pd
import scipy.stats
import tensorflow as tf
from gpflow.kernels import Matern32, Matern52

import tfp_stgp as stgp
from tfp_stgp.inference import CVI, ExtendedEP, GaussHermite, PowerEP, StatisticalEP, Unscented

TASKS = ["motorcycle", "coal", "banana"]
CUBATURES = {"U": Unscented(5), "GH": GaussHermite(20)}
METHODS = {
    **{f"EEP, power {power}": ExtendedEP(power) for power in (1, 0.5, 0)},
    **{
        f"{name}EP, power {power}": StatisticalEP(power, cubature=cubature)
        for name, cubature in CUBATURES.items()
        for power in (1, 0.5, 0)
    },
    **{
        f"EP({name}), power {power}": PowerEP(power, cubature=cubature)
        for name, cubature in CUBATURES.items()
        for power in (1, 0.5, 0.01)
    },
    **{f"VI({name})": CVI(cubature=cubature) for name, cubature in CUBATURES.items()},
}
PAPER = {  # its NLPD on each task, in the order of METHODS
    "motorcycle": "855 855 855 745 745 745 750 747 746 696 479 465 569 531 444 444 495",
    "coal": "922 " * 11 + "924 " + "922 " * 5,
    "banana": "228 228 229 " + "217 " * 8 + "222 " + "217 " * 5,
}


def folds_of(directory: Path, task: str) -> Iterator[tuple[Any, Any]]:
    """The training and test rows of the paper's ten."""
    table = pd.read_csv(harness.data_file(directory / "classic", f"{task}.csv"))
    folds, values = table.pop("fold").to_numpy(), table.to_numpy(float)
    if task == "motorcycle":
        values = (values - values.mean(0)) / values.std(0)
    for fold in range(10):
        parts = values[(folds != fold) & (folds >= 0)], values[folds == fold]
        yield tuple((rows[:, :-1], rows[:, -1:]) for rows in parts)


def baseline(directory: Path, task: str) -> float:
    """One Gaussian, one rate or one chance for every row."""
    scores = []
    for (_, Y), (_, held) in folds_of(directory, task):
        score = {
            "motorcycle": scipy.stats.norm(Y.mean(), Y.std()).logpdf,
            "coal": scipy.stats.poisson(Y.mean()).logpmf,
            "banana": scipy.stats.bernoulli(Y.mean()).logpmf,
        }[task]
        scores.append(-score(held).mean())
    return float(np.mean(scores))


def build(task: str, data: Any, rule: Any) -> Any:
    if task == "motorcycle":
        kernel = gpflow.kernels.SeparateIndependent([Matern32(3.0), Matern32(3.0)])
        likelihood = stgp.likelihoods.Heteroscedastic()
        return stgp.models.MarkovVGP(data, kernel, likelihood, inference=rule)
    if task == "coal":
        return stgp.models.MarkovVGP(data, Matern52(), gpflow.likelihoods.Poisson(), inference=rule)
    kernel, places = stgp.kernels.Separable(Matern52(), Matern52()), np.linspace(-3, 3, 15)[:, None]
    likelihood = gpflow.likelihoods.Bernoulli(tf.sigmoid)
    model = stgp.models.MarkovSVGP(data, kernel, likelihood, places, inference=rule)
    gpflow.set_trainable([model.inducing_variable, kernel.space.variance], False)
    return model


def cross_validate(directory: Path, task: str, method: str) -> tuple[float, int]:
    """The mean NLPD, and how many folds converged within 250 steps."""
    scores, converged = [], 0
    for train, test in folds_of(directory, task):
        model = build(task, train, METHODS[method])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # It shows in the count instead.
            converged += stgp.fit(model, max_steps=250, progress=False).converged
        scores.append(-np.mean(model.predict_log_density(test)))
    return float(np.mean(scores)), converged


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=TASKS)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--workers", type=int, default=2, help="0 prints one task as JSON")
    arguments = parser.parse_args()
    tasks, methods = arguments.tasks, arguments.methods
    if not arguments.workers:
        return print(json.dumps([cross_validate(arguments.data_dir, *tasks, x) for x in methods]))

    def share(job: tuple[str, int]) -> dict[tuple[str, str], Any]:
        task, own = job[0], methods[job[1] :: arguments.workers]
        options = "--data-dir", arguments.data_dir, "--workers", 0, "--tasks", task, "--methods"
        found = harness.in_new_process(__file__, *options, *own)
        return {(task, method): cell for method, cell in zip(own, found, strict=True)}

    jobs = [(task, i) for task in tasks for i in range(min(arguments.workers, len(methods)))]
    with ThreadPoolExecutor(arguments.workers) as pool:
        cells = {key: cell for part in pool.map(share, jobs) for key, cell in part.items()}

    def cell(task: str, method: str) -> str:
        (score, converged), paper = cells[task, method], PAPER[task].split()
        unfinished = f" ({converged})" if converged < 10 else ""
        return f"{score:.3f}{unfinished} / 0.{paper[list(METHODS).index(method)]}"

    rows = [[method, *(cell(task, method) for task in tasks)] for method in methods]
    rows.append(["a constant", *(f"{baseline(arguments.data_dir, x):.3f}" for x in tasks)])
    harness.print_table(["NLPD, ours / the paper's", *tasks], rows)


if __name__ == "__main__":
    main()
