"""GPBoost's Vecchia approximation, on as many threads as there are cores."""

import json
import sys
import time

import gpboost
import numpy as np
from timing import Timing, measure

given = np.load(sys.argv[1])
X, y = given["X"], given["Y"][:, 0]


def model(kernel: str) -> gpboost.GPModel:
    return gpboost.GPModel(
        gp_coords=X,
        cov_function=kernel,
        cov_fct_shape=float(given["smoothness"]),
        gp_approx="vecchia",
        num_neighbors=int(given["neighbours"]),
    )


def likelihood() -> dict[str, Timing]:
    """With one lengthscale, it chooses its neighbours once and outside these times, as we do.

    It has no call for the gradient, so that is the cost of one more step of gradient descent.
    """
    parameters, peer = given["parameters"], model("matern")
    value = measure(lambda: -peer.neg_log_likelihood(parameters, y), 3)

    def descend(steps: int) -> float:
        options = {"optimizer_cov": "gradient_descent", "use_nesterov_acc": False, "lr_cov": 1e-9}
        options |= {"init_cov_pars": parameters, "maxit": steps, "delta_rel_conv": 1e-300}
        fresh, began = model("matern"), time.perf_counter()
        fresh.fit(y, params=options)
        assert fresh._get_num_optim_iter() == steps
        return time.perf_counter() - began

    step = (descend(5) - descend(1)) / 4
    return {"value": value, "gradient": Timing(step, value.first, value.answer)}


def fit() -> dict[str, Timing]:
    """The figures of `real_tables.Result`, each as an answer."""
    began = time.perf_counter(), time.process_time()
    peer = model("matern_space_time")
    peer.fit(y, X=given["design"])
    predicted = peer.predict(
        gp_coords_pred=given["X_test"], X_pred=given["design_test"], predict_var=True
    )
    squares, variance = (predicted["mu"] - given["Y_test"][:, 0]) ** 2, predicted["var"]
    new = given["new_place"]
    figures = {
        "seconds": time.perf_counter() - began[0],
        "cpu_seconds": time.process_time() - began[1],
        "rmse_rows": np.sqrt(squares[~new].mean()),
        "rmse_places": np.sqrt(squares[new].mean()) if new.any() else np.nan,
        "nlpd": np.mean(np.log(2 * np.pi * variance) + squares / variance) / 2,
        "coverage": np.mean(squares < 1.959964**2 * variance),
    }
    return {name: Timing(0, 0, value) for name, value in figures.items()}


print(json.dumps(fit() if "X_test" in given else likelihood()))
