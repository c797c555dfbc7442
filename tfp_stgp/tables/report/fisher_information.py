"""The covariance of any model's parameters, as the inverse of Fisher's information.

Under the approximation of Vecchia (1988), the log likelihood is a sum with one term for each row:
its density given its nearest earlier rows. So the information is a sum too, and is estimated from a
sample of those conditionals. A Gaussian one with error e and variance v adds ∇e ∇e' / v + ∇v ∇v' /
2v². Under another likelihood, a row adds the outer product of its score, and its neighbours count
as their sites' noisy values.

The derivatives are finite differences, so nothing is compiled and no pass over all rows is made.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import gpflow
import numpy as np
import tensorflow as tf

from tfp_stgp.inference.neighbours.conditionals import conditionals
from tfp_stgp.inference.neighbours.rankings import rankings
from tfp_stgp.inference.neighbours.search import Search
from tfp_stgp.inference.neighbours.summands import split
from tfp_stgp.inference.rules import predictive
from tfp_stgp.likelihoods.pointwise import is_gaussian

from ..fit.noisy_rows import noisy_rows

_NEIGHBOURS = 30
_EVALUATIONS, _LEAST_ROWS, _MOST_ROWS = 60_000, 1000, 4000  # The first is rows × entries.
_WIDEST_PRIOR = 30  # a standard deviation, as a multiple of an entry's size
_PRIOR_STEP = 0.03  # for a prior's curvature, as a multiple of an entry's size


class Entry(NamedTuple):
    """One element of a parameter's unconstrained variable, at a `position` in its flat order."""

    parameter: gpflow.Parameter
    position: int

    @property
    def size(self) -> float:
        """The scale of a step in this element, which is its magnitude or at least 1."""
        return max(abs(float(np.ravel(self.parameter.unconstrained_variable)[self.position])), 1)

    def moved(self, function: Callable[[], Any], step: float) -> np.ndarray:
        """Return a function's value with this element moved by a step, and then restore it."""
        variable = self.parameter.unconstrained_variable
        start = np.array(variable)
        values = start.copy()
        values.flat[self.position] += step
        variable.assign(values)
        try:
            return np.array(function(), float)
        finally:
            variable.assign(start)

    def derivative(self, function: Callable[[], Any], here: np.ndarray) -> np.ndarray:
        """Return the derivative in this element of a function whose present value is `here`."""
        step = self.size * float(np.finfo(gpflow.default_float()).eps) ** (1 / 3)
        return np.asarray((self.moved(function, step) - here) / step)

    def prior_precision(self) -> float:
        """Return the curvature of the negative log prior, or that of a very wide Gaussian
        if more.
        """
        step, density = _PRIOR_STEP * self.size, self.parameter.log_prior_density
        below, here, above = (self.moved(density, x) for x in (-step, 0, step))
        curvature = np.nan_to_num((2 * here - below - above) / step**2, posinf=0)
        return max(float(curvature), (_WIDEST_PRIOR * self.size) ** -2)


def entries_of(parameters: Sequence[gpflow.Parameter]) -> list[Entry]:
    return [Entry(x, i) for x in parameters for i in range(int(tf.size(x.unconstrained_variable)))]


class _Conditionals:
    """A sample of R rows, each given its neighbours, under the parameters' present values.

    :param count: R.
    :param mean_moves: whether the mean function's parameters are among those that are moved.
    """

    def __init__(self, model: Any, count: int, mean_moves: bool) -> None:
        self._model, self._mean_moves, (X, values, noise) = model, mean_moves, noisy_rows(model)
        rows, (summands, whites) = tf.constant(X), split(model.kernel, X.shape[1])
        search = Search(rankings(summands, rows), rows, _NEIGHBOURS, seed=0)
        members = search.earlier(search.sample(count))
        # The sample has all of the earliest rows, so only the others stand for more than one.
        self.is_early = np.isin(members[:, -1], search.order()[: count // 5])
        self._present = tf.constant(members >= 0, gpflow.default_float())
        used, index = np.unique(
            np.where(members < 0, members[:, -1:], members), return_inverse=True
        )
        self._index, self._exact = index.reshape(members.shape), X[used]
        self._X, self._values = tf.constant(X[used], gpflow.default_float()), values[used]
        self._site_noise = noise[used] - np.ravel(whites.nugget_covariance(self._X))
        self._Y = tf.gather(model.as_problem().timeline.Y, members[:, -1])
        self._mean = self._present_mean()

    def _present_mean(self) -> np.ndarray:
        return np.ravel(self._model.mean_function(self._X))

    def _noise(self) -> np.ndarray:
        if not is_gaussian(self._model.likelihood):
            return np.asarray(self._site_noise)
        return np.ravel(self._model.likelihood.conditional_variance(self._X, self._X[:, :1]))

    def moments(self) -> np.ndarray:
        """Return the error and the variance [2, R] of each row's value, given its neighbours."""
        summands, whites = split(self._model.kernel, self._X.shape[1])
        noise = self._noise() + np.ravel(whites.nugget_covariance(self._X))
        values = self._values - (self._present_mean() if self._mean_moves else self._mean)
        blocks = (tf.constant(x[self._index], self._X.dtype) for x in (noise, values))
        X = tf.constant(self._exact[self._index])
        return np.array(conditionals(summands, X, self._present, *blocks), float)

    def log_densities(self) -> np.ndarray:
        """Return the log density [R] of each row's target, given its neighbours."""
        (error, variance), own = self.moments(), self._index[:, -1]
        latent = self._values[own] - error, np.maximum(variance - self._site_noise[own], 0)
        mean, variance = (tf.constant(x[:, None], self._X.dtype) for x in latent)
        likelihood, X = self._model.likelihood, tf.gather(self._X, own)
        return np.ravel(predictive.log_density(likelihood, X, mean, variance[..., None], self._Y))


def parameter_root(model: Any, entries: list[Entry], rows: int, mean_moves: bool) -> np.ndarray:
    """Return a root [P, P] of the covariance of P entries, or a column of NaN if it is not finite.

    :param rows: how many rows the entries were fitted to. The sample's information is scaled to
        that.
    :param mean_moves: whether some of the entries belong to the mean function.
    """
    count = min(int(np.clip(_EVALUATIONS / len(entries), _LEAST_ROWS, _MOST_ROWS)), rows)
    sample = _Conditionals(model, count, mean_moves)
    if is_gaussian(model.likelihood):
        here = sample.moments()
        sizes = np.sqrt([here[1], 2 * here[1] ** 2])
        scores = np.array([x.derivative(sample.moments, here) / sizes for x in entries])
    else:
        here = sample.log_densities().astype(float)
        scores = np.array([x.derivative(sample.log_densities, here)[None] for x in entries])
    early = sample.is_early
    scores *= np.sqrt(np.where(early, 1, (rows - early.sum()) / np.sum(~early)))
    # QR does not square the condition number, as forming the information would.
    priors = np.diag(np.sqrt([x.prior_precision() for x in entries]))
    stacked = np.vstack([scores.reshape(len(entries), -1).T, priors])
    if not np.isfinite(stacked).all():
        return np.full([len(entries), 1], np.nan)
    return np.linalg.inv(np.linalg.qr(stacked, "r"))
