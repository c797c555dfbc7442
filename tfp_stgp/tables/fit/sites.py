"""Starting, settling and moving a table model's learned sites, and fitting its likelihood."""

from collections.abc import Callable
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

from ...models.learned import SiteModel
from ...models.vecchia import VecchiaModel
from .mean import estimate_mean
from .settings import Settings

_LIKELIHOOD_STEPS = 10
_NEWTON_STEPS = 2  # for the mean's coefficients


def time_ranks(X: Any) -> np.ndarray:
    """Return where each row comes in time order, which is where a model keeps its site."""
    return np.argsort(np.argsort(np.asarray(X)[:, 0], kind="stable"))


def sites_of(model: SiteModel) -> np.ndarray:
    """Return [2, N]: the shift and precision of each observed row's site, in the given order."""
    X, Y = (x.numpy() for x in model.data)
    store, ranks = model.site_store, time_ranks(X[~np.isnan(Y[:, 0])])
    return np.array([np.ravel(store.shift), np.ravel(store.precision)])[:, ranks]


def assign_sites(model: SiteModel, shift: np.ndarray, precision: np.ndarray) -> None:
    """Set each row's site. Both arrays have the model's rows in the order given."""
    order, store = np.argsort(time_ranks(model.data[0])), model.site_store
    for variable, values in ((store.shift, shift), (store.precision, precision)):
        variable.assign(values[order].reshape(variable.shape).astype(variable.dtype.name))
    if isinstance(model, VecchiaModel):
        model.choose_neighbours()  # They depend on how noisy the sites are.


def change_rows(model: Any, data: tuple[np.ndarray, np.ndarray], origins: np.ndarray) -> None:
    """Give a model other rows. `origins` say which of its own each was, or are -1 for new ones."""
    sites = sites_of(model)[:, origins] * (origins >= 0) if isinstance(model, SiteModel) else None
    model.data = data
    if sites is not None:
        assign_sites(model, *sites)


def settle(model: Any, settings: Settings) -> None:
    """Bring any learned sites to their fixed point."""
    if isinstance(model, SiteModel):
        model.settle_sites(settings.most_site_steps, settings.site_tolerance)


def settle_with_mean(model: Any, settings: Settings, retune: bool = False) -> None:
    """Settle the sites and the mean's coefficients, at the kernel's present parameters."""
    settle(model, settings)
    for _ in range(_NEWTON_STEPS if isinstance(model, SiteModel) else 1):
        estimate_mean(model, settings, retune)
        settle(model, settings)


def likelihood_step(model: SiteModel, settings: Settings) -> Callable[[], float]:
    """Return a function that fits the likelihood to the model's marginals, under CVI.

    It returns the nats gained, on as many rows as the kernel's gain is counted on.
    """
    likelihood, timeline = model.likelihood, model.as_problem().timeline
    if not likelihood.trainable_variables:
        return lambda: 0.0
    rows = np.random.default_rng(0).permutation(len(timeline.X))[: settings.likelihood_rows]
    X, Y = tf.gather(timeline.X, rows), tf.gather(timeline.Y, rows)
    optimizer = gpflow.optimizers.Scipy()
    options = {"maxiter": _LIKELIHOOD_STEPS, "ftol": 1e-3 / len(rows)}

    def loss() -> tf.Tensor:
        store = model.site_store
        marginals = store.cavity_mean, store.cavity_covariance  # CVI's cavities are its marginals.
        mean, variance = (tf.gather(tf.reshape(x, [-1, 1]), rows) for x in marginals)
        prior = sum(x.log_prior_density() for x in likelihood.trainable_parameters)
        expected = tf.reduce_sum(likelihood.variational_expectations(X, mean, variance, Y))
        return -(expected + prior) / len(rows)

    def step() -> float:
        before = float(loss())
        result = optimizer.minimize(
            loss, likelihood.trainable_variables, options=options, tf_fun_args={"autograph": False}
        )
        return float(before - result.fun) * min(len(timeline.X), settings.to_refine.conditionals)

    return step
