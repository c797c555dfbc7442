"""`Answers`, the interface between a `TableModel` and its posterior.

`PlanAnswers` implements it for one optimised model, `averaged.py` for an average over kernels, and
`hurdle.py` for a hurdle.
"""

import functools
from collections.abc import Iterable, Mapping
from typing import Any, Protocol

import numpy as np

from ..families import family_of
from ..families.bent_link import BentLink, likelihood_at
from ..families.predictive import Predictive, expected_value
from ..fit.plan import Plan
from ..report.parameters import quantities_with_errors
from ..report.quantities import Quantity, Units
from ..report.record import Report
from .latent_posterior import LatentPosterior
from .serving import ServedPlan
from .totals import Cells, Total, totals_of_product
from .uncertain_variance import Widening


class Answers(Protocol):
    """The posterior of a table's model. X [N, D] and all results are in the model's units."""

    def pieces(self, X: np.ndarray) -> list[np.ndarray]:
        """Return the rows' indices, split into pieces whose predictions each fit in memory."""

    def predictive(self, X: Any) -> Predictive:
        """Return the distribution of a new observation at each row."""

    def left_out(self, X: Any, chosen: np.ndarray) -> Predictive:
        """Return the leave-one-out distribution of the fitted rows `chosen`, whose inputs are X."""

    def draws(self, X: Any, count: int, seed: Any) -> np.ndarray:
        """Return joint draws [count, rows] of the expected values."""

    def totals(
        self, X: np.ndarray, weights: np.ndarray, groups: list[np.ndarray], level: float
    ) -> Iterable[Total]:
        """Return the weighted sum of the expected values of each group of rows."""

    def quantities(self, units: Units) -> list[Quantity]:
        """Return the parameters, with their standard errors."""

    def model_of(self, code: int) -> Any:
        """Return a GPflow model that holds the series with this code."""

    def for_export(self) -> Any:
        """Return a posterior that `stgp.export` can trace, whose `predictive` is a graph too."""


class PlanAnswers:
    """The `Answers` of one optimised model.

    :param sweep: as for `LatentPosterior`.
    :param plan: the fit's final plan. A model from format 1 or 2 has none, and predicts as it did
        in that release.
    :param rows: the number of rows that the model holds.
    :param link: the rule by which predictions bend a log link, if they do.
    """

    def __init__(
        self,
        model: Any,
        sweep: Mapping[str, np.ndarray] | None,
        plan: Plan | None,
        report: Report,
        rows: int,
        link: BentLink | None = None,
    ) -> None:
        self._model, self._sweep, self._plan, self._link = model, sweep, plan, link
        self._report, self._rows, self._family = report, rows, family_of(model.likelihood)

    @functools.cached_property
    def latent(self) -> LatentPosterior:
        is_recent = self._plan is not None
        return LatentPosterior(self._model, self._sweep, is_recent, self._widening())

    def _widening(self) -> Widening | None:
        """Return the widening of forecasts for their uncertain variance, if it applies.

        Under a link, a wider f would move the forecast's mean too, so there is none.
        """
        X = np.asarray(self._model.data[0], float)
        if self._plan is None or self._plan.covariance is None or self._family.link:
            return None
        return Widening.of(self._plan.covariance, X) if np.ptp(X[:, 0]) else None

    def pieces(self, X: np.ndarray) -> list[np.ndarray]:
        return [np.arange(len(X))]

    def predictive_given(self, X: Any, f_mean: Any, f_variance: Any) -> Predictive:
        """Return the distribution of a new observation, given the moments [N, 1] of f."""
        likelihood = likelihood_at(self._link, self._model.likelihood, X, f_mean, f_variance)
        return self._family.predictive(likelihood, X, f_mean, f_variance)

    def predictive(self, X: Any) -> Predictive:
        return self.predictive_given(X, *self.latent.posterior.predict_f(X))

    def latent_left_out(self, chosen: np.ndarray) -> tuple[Any, Any]:
        """Return the leave-one-out mean and variance [R, 1] of f at the fitted rows `chosen`."""
        return self.latent.left_out(chosen, chosen < self._rows - self._report.after_mean)

    def left_out(self, X: Any, chosen: np.ndarray) -> Predictive:
        return self.predictive_given(X, *self.latent_left_out(chosen))

    def draws(self, X: Any, count: int, seed: Any) -> np.ndarray:
        posterior, likelihood = self.latent.posterior, self._model.likelihood
        f = posterior.predict_f_samples(X, count, seed=seed)[..., 0]
        if self._link is not None:
            likelihood = likelihood_at(self._link, likelihood, X, *posterior.predict_f(X))
        return expected_value(likelihood, X, f)

    def totals(
        self, X: np.ndarray, weights: np.ndarray, groups: list[np.ndarray], level: float
    ) -> Iterable[Total]:
        return totals_of_product([self.cells(X, weights)], groups, level)

    def cells(self, X: np.ndarray, weights: np.ndarray) -> Cells:
        """Return the weighted expected values at rows X, ready to be added up."""
        return Cells(self.latent, X, weights, self._link)

    def quantities(self, units: Units) -> list[Quantity]:
        return quantities_with_errors(
            self._model, units, self._report, self._rows - self._report.added
        )

    def model_of(self, code: int) -> Any:
        return self._model

    def for_export(self) -> ServedPlan:
        return ServedPlan(self.latent.posterior.for_export(), self.latent.likelihood, self._link)
