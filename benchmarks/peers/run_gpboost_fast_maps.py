"""GPBoost's map with variances, at given parameters and on as many threads as there are cores."""

import json
import sys
import time

import gpboost
import numpy as np
from timing import Timing

given = np.load(sys.argv[1])
peer = gpboost.GPModel(
    gp_coords=given["X"],
    cov_function=str(given["kernel"]),
    cov_fct_shape=float(given["smoothness"]),
    gp_approx="vecchia",
    num_neighbors=int(given["neighbours"]),
)
peer.set_prediction_data(
    vecchia_pred_type="order_obs_first_cond_obs_only",
    num_neighbors_pred=int(given["prediction_neighbours"]),
)


def predict(queries: np.ndarray) -> np.ndarray:
    options = {"cov_pars": given["parameters"], "predict_var": True}
    return peer.predict(y=given["Y"][:, 0], gp_coords_pred=queries, **options)["mu"]


predict(given["queries"][:100])
began = time.perf_counter()
mean = predict(given["queries"])[given["checked"]]
seconds = time.perf_counter() - began
error = np.sqrt(np.mean((mean - given["exact_mean"]) ** 2 / given["exact_variance"]))
print(json.dumps({"map": Timing(seconds, seconds, error)}))
