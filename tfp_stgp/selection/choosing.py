"""Choosing among the candidates, one change at a time, by how each predicts unseen rows."""

from collections.abc import Callable, Sequence

import numpy as np

from . import candidates
from .candidates import Change
from .sample import Residuals, Sample
from .scoring import Fitted, fit
from .terms import VARIANCE, Candidate

# Conditionals and neighbours, to compare candidates and to refine the best.
_TO_COMPARE, _TO_REFINE = (2500, 20), (6000, 30)
_TRIAL_STEPS = 8
_NEGLIGIBLE = 0.02  # A term this weak is put to the test early, so that the rest go faster.
_ROUGH, _FINE = 0.5, 0.25  # nats


class Chooser:
    """It holds the best candidate so far."""

    def __init__(self, steps: int, on_fit: Callable[[], object] = tuple) -> None:
        self._steps, self._on_fit = steps, on_fit
        self._sample: Sample
        self.best: Fitted

    @property
    def candidate(self) -> Candidate:
        return self.best.candidate

    def _fit_afresh(
        self, residuals: Residuals, candidate: Candidate, sizes: tuple[int, int], tolerance: float
    ) -> Fitted:
        """On neighbours in the candidate's own lengthscales."""
        conditionals, count = sizes if len(residuals.y) > 1000 else _TO_REFINE
        self._sample = Sample(residuals, residuals.neighbours(candidate, conditionals, count))
        while (fitted := fit(self._sample, candidate, self._steps, tolerance)) is None:
            if candidate.log_noise > 20:
                raise FloatingPointError("No kernel fits these rows. Check for extreme values.")
            candidate = candidate._replace(log_noise=candidate.log_noise + 2)
        self._on_fit()
        return fitted

    def start(self, residuals: Residuals, starts: Sequence[Candidate]) -> None:
        fits = [self._fit_afresh(residuals, x, _TO_COMPARE, 4 * _ROUGH) for x in starts]
        self.best = min(fits, key=lambda fitted: fitted.score)

    def _try(self, change: Change | None) -> bool:
        if change is None or not self._steps:
            return False
        needed = self.best.score - change.margin
        fitted = fit(self._sample, change.candidate, min(self._steps, _TRIAL_STEPS), _ROUGH, needed)
        self._on_fit()
        if fitted is None or fitted.score >= needed:
            return False
        self.best = fitted
        return True

    def _drop_terms(self, keep: int, below: float = np.inf) -> None:
        """Those `below` some share of the variance, the weakest first. The first `keep` stay."""
        terms = sorted(self.candidate.terms[keep:], key=lambda term: term.logs[VARIANCE])
        for start in (term.start for term in terms if term.logs[VARIANCE] < np.log(below)):
            index = [term.start is start for term in self.candidate.terms].index(True)
            if len(self.candidate.terms) > 1:
                self._try(candidates.without(self.candidate, index))

    def choose(self, residuals: Residuals, keep: int, may_trend: bool) -> None:
        geometry = residuals.geometry
        self.best = self._fit_afresh(residuals, self.candidate, _TO_COMPARE, _ROUGH)
        self._drop_terms(keep, below=_NEGLIGIBLE)
        for in_space in (False, True):
            for index in range(len(self.candidate.terms)):
                for change in (1, -1):
                    before = self.best
                    while self._try(
                        candidates.with_smoothness(
                            self.candidate, index, geometry, in_space, change
                        )
                    ):
                        pass
                    if self.best is not before:
                        break
        self._drop_terms(keep)
        for change_of_level in candidates.drifting(self.candidate, geometry):
            if self._try(change_of_level):
                break
        if may_trend and geometry.span > geometry.step:
            self._try(candidates.with_trend(self.candidate))

    def refine(self, residuals: Residuals) -> None:
        self.best = self._fit_afresh(residuals, self.candidate, _TO_REFINE, _FINE)


def standard_errors(residuals: Residuals, candidate: Candidate) -> np.ndarray:
    """Of the logs, where they are."""
    sample = Sample(residuals, residuals.neighbours(candidate, *_TO_REFINE))
    fitted = fit(sample, candidate, 0, _FINE)
    return np.full(len(candidate.logs), np.inf) if fitted is None else fitted.errors
