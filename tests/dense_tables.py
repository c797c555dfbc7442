"""A table's model as one dense Gaussian process, with the mean's coefficients in its kernel."""

import numpy as np
import scipy.spatial.distance
import tensorflow as tf

from tfp_stgp.tables.families import family_of


def _between_levels(levels, A, B):
    if levels is None:
        return 1.0
    total = 0.0
    for share, order, lengths in zip(
        levels.shares, levels.smoothness, levels.lengthscales, strict=True
    ):
        r = scipy.spatial.distance.cdist(*(x[:, levels.columns] / lengths for x in (A, B)))
        r *= np.sqrt(2 * order)
        total += share * np.exp(-r) * (1 + r * (order > 1) + r * r / 3 * (order > 2))
    return total


def prior_covariance(model, A, B):
    covariance = model.kernel(A, B).numpy()
    for effect in model.mean_function.all_effects():
        left, right = (effect.basis(tf.constant(x)).numpy() for x in (A, B))
        covariance += (left * effect.variances) @ right.T * _between_levels(effect.levels, A, B)
    return covariance


def dense_belief(model, X, Y, Xnew):
    """The mean [N] and covariance [N, N] of f."""
    X, Y, Xnew = map(np.asarray, (X, Y, Xnew))
    noise = np.ravel(model.likelihood.conditional_variance(X, Y))
    cross = prior_covariance(model, X, Xnew)
    weights = np.linalg.solve(prior_covariance(model, X, X) + np.diag(noise), cross)
    return weights.T @ Y[:, 0], prior_covariance(model, Xnew, Xnew) - weights.T @ cross


def predictive_of(likelihood, X, f_mean, f_variance):
    return family_of(likelihood).predictive(likelihood, X, f_mean, f_variance)
