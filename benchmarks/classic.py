"""The small tasks of Table 1 in Wilkinson et al. (2020): 17 methods, ten folds, mean NLPD."""

import json
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import gpflow
import harness
import numpy as np
import pandas as pd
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
    table = pd.read_csv(harness.data_file(directory / "classic", f"{task}.csv"))
    folds, values = table.pop("fold").to_numpy(), table.to_numpy(float)
    if task == "motorcycle":
        values = (values - values.mean(0)) / values.std(0)
    X, Y, scores, converged = values[:, :-1], values[:, -1:], [], 0
    for fold in range(10):
        train, test = (folds != fold) & (folds >= 0), folds == fold
        model = build(task, (X[train], Y[train]), METHODS[method])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # It shows in the count instead.
            converged += stgp.fit(model, max_steps=250, progress=False).converged
        scores.append(-np.mean(model.predict_log_density((X[test], Y[test]))))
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
    rows = [[x, *("{:.3f} ({})".format(*cells[task, x]) for task in tasks)] for x in methods]
    harness.print_table(["method", *tasks], rows)


if __name__ == "__main__":
    main()
