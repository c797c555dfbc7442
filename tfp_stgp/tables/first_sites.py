"""Where learned sites start. From a wide prior, a log link's first step would overflow."""

from typing import Any

import numpy as np

from ..models.learned import SiteModel
from ..models.vecchia import VecchiaModel


def _ranks(X: Any) -> np.ndarray:
    """Where each row's site is."""
    return np.argsort(np.argsort(np.asarray(X)[:, 0], kind="stable"))


def _assign(model: SiteModel, shift: np.ndarray, precision: np.ndarray) -> None:
    """Both have the model's rows, in the order given, on their last axis."""
    order = np.argsort(_ranks(model.data[0]))
    for name, values in (("shift", shift), ("precision", precision)):
        variable = model.site_store.named[name]
        values = np.broadcast_to(values[..., order], variable.shape)
        variable.assign(values.astype(variable.dtype.name))
    if isinstance(model, VecchiaModel):
        model.choose_neighbours()  # They depend on how noisy the sites are.


def start_sites(model: SiteModel, values: np.ndarray, noise: float) -> None:
    """As if each row were a value of f, with noise of that variance."""
    _assign(model, values / noise, np.full(len(values), 1 / noise))


def change_rows(model: Any, data: tuple[np.ndarray, np.ndarray], origins: np.ndarray) -> None:
    """Rows that stay keep their sites. `origins` say which row each was, or are -1 if it is new."""
    if not isinstance(model, SiteModel):
        model.data = data
        return
    X, Y = (x.numpy() for x in model.data)
    sources, store = _ranks(X[~np.isnan(Y[:, 0])])[origins], model.site_store
    kept = [x.numpy()[..., sources] * (origins >= 0) for x in (store.shift, store.precision)]
    model.data = data
    _assign(model, *kept)
