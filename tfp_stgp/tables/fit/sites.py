"""Reading, setting and converging the learned sites of a table's model.

A site is the Gaussian factor exp(shift f - precision f² / 2) that stands in for one row's
likelihood.
"""

from typing import Any

import numpy as np

from tfp_stgp.models.learned import SiteModel
from tfp_stgp.models.vecchia import VecchiaModel

from .mean import estimate_mean
from .settings import Settings

_NEWTON_STEPS = 2  # for the mean's coefficients


def time_ranks(X: Any) -> np.ndarray:
    """Return each row's rank [N] in time order, which is the index of its site in a model."""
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
    """Give a model other rows (X, Y), and carry over the sites of those that it had.

    :param origins: [N], each new row's index among the old rows, or -1 if it is not among them.
    """
    sites = sites_of(model)[:, origins] * (origins >= 0) if isinstance(model, SiteModel) else None
    model.data = data
    if sites is not None:
        assign_sites(model, *sites)


def settle(model: Any, settings: Settings) -> None:
    """Bring any learned sites to their fixed point."""
    if isinstance(model, SiteModel):
        model.settle_sites(settings.most_site_steps, settings.site_tolerance)


def settle_with_mean(model: Any, settings: Settings, retune: bool = False) -> None:
    """Converge the sites and the mean's coefficients together, with the kernel held fixed."""
    settle(model, settings)
    for _ in range(_NEWTON_STEPS if isinstance(model, SiteModel) else 1):
        estimate_mean(model, settings, retune)
        settle(model, settings)
