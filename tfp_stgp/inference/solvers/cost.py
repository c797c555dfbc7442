"""What a sweep costs. It is counted and never timed, so the same data always get the same model."""

from typing import NamedTuple

from tfp_stgp.sde import forms
from tfp_stgp.sde.terms import Decomposition

from ..engines.choices import Engine, Size
from ..spaces.inducing_times import Paired

# How many arrays of the sites' size the sites and their gradients take.
_DIAGONAL_ARRAYS, _FULL_ARRAYS = 24, 10
# Operations a second on two cores: to take in observations, to take in a full precision, and to
# project scattered rows.
_OBSERVING, _CONDITIONING, _PROJECTING = 1e10, 2e9, 3e9


class Workload(NamedTuple):
    decomposition: Decomposition
    rows: int
    times: int
    places: int
    learned_sites: bool
    pseudo_points: int = 0  # none keeps every place
    inducing_times: int = 0  # none keeps every time
    mean_field: bool = False

    @property
    def _full_sites(self) -> bool:
        """Whether a step's site is a precision over all copies, and not a few observations."""
        return self.learned_sites or bool(self.pseudo_points)

    def _size(self) -> Size:
        state = features = 0
        for term in self.decomposition.terms:
            form = Paired(term.state_space()) if self.inducing_times else term.state_space()
            copies = (self.pseudo_points or self.places) if term.space else 1
            state += forms.size(form) * copies
            features += form.emission.shape[0] * copies
        site = features if self._full_sites else self.places * self.decomposition.outputs
        steps = self.times if self.decomposition.space_columns else self.rows
        return Size(state, site, self.inducing_times or steps, noisy=True)

    def seconds(self) -> float:
        """Of one gradient with the full state, roughly."""
        size, rate = self._size(), _CONDITIONING if self._full_sites else _OBSERVING
        seconds = size.steps * size.state**2 * (1e-8 + size.site / rate)
        if self._full_sites and self.times * self.places > 4 * self.rows:
            seconds += self.rows * size.site**2 / _PROJECTING
        return float(seconds + (1e-6 * self.rows if self.learned_sites else 0))

    def posterior_seconds(self) -> float:
        """Of one sweep that also smooths the state's covariance."""
        size = self._size()
        return self.seconds() + size.steps * size.state**3 / _CONDITIONING

    def bytes(self, engine: Engine) -> float:
        """At the peak of one gradient."""
        size = self._size()
        if self.mean_field:
            return float(8 * _FULL_ARRAYS * (self.places**2 + size.steps * size.state))
        site = _FULL_ARRAYS * size.site**2 if self._full_sites else _DIAGONAL_ARRAYS * size.site
        return float(8 * (engine.matrices_held(size) * size.state**2 + size.steps * site))
