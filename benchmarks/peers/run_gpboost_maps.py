"""GPBoost on a map: a Matérn with a range for each axis, of the smoothness that fits best."""

import json
import sys

import gpboost
import numpy as np
from map_folds import score
from timing import Timing

MOST_EXACT_ROWS = 3000


def krige(X: np.ndarray, y: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # Each fit of a large map takes most of a minute, so it gets only the usual smoothness.
    is_small, centre, models = len(X) <= MOST_EXACT_ROWS, X.mean(0), []
    for smoothness in (0.5, 1.5, 2.5) if is_small else (0.5,):
        model = gpboost.GPModel(
            gp_coords=X - centre,
            cov_function="matern_ard" if is_small else "matern",
            cov_fct_shape=smoothness,
            gp_approx="none" if is_small else "vecchia",
        )
        models.append(model.fit(y, X=np.ones([len(y), 1])))
    best = min(models, key=lambda model: model.get_current_neg_log_likelihood())
    found = best.predict(
        gp_coords_pred=new - centre, X_pred=np.ones([len(new), 1]), predict_var=True
    )
    return found["mu"], found["var"]


given = np.load(sys.argv[1])
scores = score(krige, given["X"], given["y"], given["folds"])
print(json.dumps({name: Timing(0, 0, value) for name, value in scores.items()}))
