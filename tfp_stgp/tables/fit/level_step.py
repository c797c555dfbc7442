"""Newton steps on the overall level of f, taken before the sites are used to fit anything else.

Under a log link, the expected count is exp(mean + variance / 2). So a change in the kernel's
variance leaves the level wrong, and sites at a wrong level look too scattered or too even. With
rare events, the next round would overcorrect that with a far larger change of variance.
"""

import numpy as np
import tensorflow as tf

from tfp_stgp.inference.rules.gaussians import Gaussian, Quadratic
from tfp_stgp.inference.rules.site_rules import Belief
from tfp_stgp.models.learned import SiteModel

from .anchors import Anchors

_MOST_STEPS = 6
_LONGEST_STEP = 1.0
_TOLERANCE = 0.002


def correct_level(model: SiteModel, target_column: int | None, anchors: Anchors) -> None:
    """Shift all the marginals by the best constant for the ELBO and anchors, and update the sites.

    Each of several targets gets its own constant. The mean function is left as it is, and follows
    when it is next estimated from these sites. The likelihood must be log-concave, and the rule
    must be CVI, which stores the marginals as its cavities.
    """
    problem, store = model.as_problem(), model.site_store
    X, marginal = problem.timeline.X.numpy(), store.read().cavity
    groups = np.zeros(len(X), int) if target_column is None else X[:, target_column].astype(int)
    residual = tf.zeros_like(marginal.covariance)

    def sites_at(marginal: Gaussian) -> Quadratic:
        belief = Belief(marginal, marginal, marginal, residual)
        return model.inference.match(problem.targets, belief).site.at(marginal.mean)

    for _ in range(_MOST_STEPS):
        sites = sites_at(marginal)
        pull = anchors.precision * (anchors.centre - np.ravel(marginal.mean))
        slope = np.bincount(groups, np.ravel(sites.slope) + pull)
        precision = np.bincount(groups, np.ravel(sites.precision) + anchors.precision)
        step = np.clip(slope / np.maximum(precision, 1e-30), -_LONGEST_STEP, _LONGEST_STEP)
        if not np.isfinite(step).all():
            return
        if np.abs(step).max() < _TOLERANCE:
            break
        marginal = marginal._replace(mean=marginal.mean + step[groups])
    store.shift.assign(sites.site.shift)
    store.precision.assign(sites.precision)
    store.cavity_mean.assign(sites.point)
