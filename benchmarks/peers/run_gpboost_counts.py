"""GPBoost's Vecchia-Laplace approximation fits labels or counts, and predicts f at other rows."""

import json
import sys
import time

import gpboost
import numpy as np
import scipy.special
import scipy.stats
from timing import Timing

given = np.load(sys.argv[1])
likelihood, y = str(given["likelihood"]), given["y_test"]

began = time.perf_counter(), time.process_time()
peer = gpboost.GPModel(
    gp_coords=given["X"],
    cov_function="matern_space_time",
    cov_fct_shape=1.5,
    gp_approx="vecchia",
    num_neighbors=20,
    likelihood=likelihood,
)
peer.fit(given["y"], X=np.ones([len(given["y"]), 1]))
predicted = peer.predict(
    gp_coords_pred=given["X_test"],
    X_pred=np.ones([len(y), 1]),
    predict_var=True,
    predict_response=False,
)
figures = {"seconds": time.perf_counter() - began[0], "cpu_seconds": time.process_time() - began[1]}

nodes, weights = np.polynomial.hermite_e.hermegauss(60)
f = predicted["mu"] + np.sqrt(predicted["var"]) * nodes[:, None]
if likelihood == "poisson":
    logs = scipy.stats.poisson.logpmf(y, np.exp(f))
else:
    logs = scipy.special.log_expit((2 * y - 1) * f)
figures["nlpd"] = -np.mean(scipy.special.logsumexp(logs, 0, weights[:, None] / weights.sum()))
print(json.dumps({name: Timing(0, 0, value) for name, value in figures.items()}))
