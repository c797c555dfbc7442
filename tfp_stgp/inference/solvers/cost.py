"""Estimates of the time and memory that a sweep of the Kalman filter takes.

Operations are counted and never timed, so the same data always get the same model on the same kind
of device.
"""

from typing import NamedTuple

from tfp_stgp.foundations.xla import has_accelerator
from tfp_stgp.sde import forms
from tfp_stgp.sde.terms import Decomposition

from ..engines.choices import Engine, Size, get_engine
from ..engines.plans import Sequential
from ..spaces.inducing_times import Paired

# How many arrays of the sites' size the sites and their gradients take.
_DIAGONAL_ARRAYS, _FULL_ARRAYS = 24, 10
# The kernels that the three passes of a gradient launch in each step: a fixed number, and some more
# for each row of the Cholesky factorisation of a site.
_LAUNCHES_IN_A_STEP, _LAUNCHES_IN_A_ROW = 100, 10


class DeviceCosts(NamedTuple):
    """The seconds that a device takes for each unit of work in a gradient."""

    covariance_entry: float  # to carry one entry of the state's covariance through a step
    observing: float  # one operation in conditioning on a few observations
    conditioning: float  # one operation in conditioning on a full precision matrix
    projecting: float  # one operation in projecting scattered rows onto the state
    learned_site: float  # to update one row's site
    launch: float  # to start one kernel, which must wait for the one before


_CPU = DeviceCosts(1e-8, 1 / 1e10, 1 / 2e9, 1 / 3e9, 1e-6, launch=0.0)  # measured on two cores
# These are assumed, not measured: twenty times that arithmetic, and a typical time for a launch.
_ACCELERATOR = DeviceCosts(*(cost / 20 for cost in _CPU))._replace(launch=5e-6)


def device_costs() -> DeviceCosts:
    """Return the costs of an accelerator if a GPU or TPU is visible, and otherwise a CPU's."""
    return _ACCELERATOR if has_accelerator() else _CPU


class Workload(NamedTuple):
    """The sizes of a model and its data, which decide what a sweep costs."""

    decomposition: Decomposition
    rows: int
    times: int  # distinct ones
    places: int  # distinct ones
    learned_sites: bool
    pseudo_points: int = 0  # Zero keeps every place.
    inducing_times: int = 0  # Zero keeps every time.
    mean_field: bool = False

    @property
    def _full_sites(self) -> bool:
        """Whether a step's site is a precision over all copies, and not a few observations."""
        return self.learned_sites or bool(self.pseudo_points)

    def _size(self) -> Size:
        """Return the sizes of the state and of a step's site, and the number of steps."""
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
        """Return a rough time for one gradient with the full state, on the visible device."""
        size, costs = self._size(), device_costs()
        operation = costs.conditioning if self._full_sites else costs.observing
        seconds = size.steps * size.state**2 * (costs.covariance_entry + size.site * operation)
        if self._full_sites and self.times * self.places > 4 * self.rows:
            seconds += self.rows * size.site**2 * costs.projecting
        if self.learned_sites:
            seconds += self.rows * costs.learned_site
        in_turn = isinstance(get_engine("auto").plan(size), Sequential)
        depth = size.steps if in_turn else size.steps.bit_length()
        launches = depth * (_LAUNCHES_IN_A_STEP + _LAUNCHES_IN_A_ROW * size.site)
        return float(seconds + launches * costs.launch)

    def posterior_seconds(self) -> float:
        """Return a rough time for one sweep that also smooths the state's covariance."""
        size = self._size()
        return self.seconds() + size.steps * size.state**3 * device_costs().conditioning

    def bytes(self, engine: Engine) -> float:
        """Return a rough figure for the peak memory of one gradient."""
        size = self._size()
        if self.mean_field:
            return float(8 * _FULL_ARRAYS * (self.places**2 + size.steps * size.state))
        site = _FULL_ARRAYS * size.site**2 if self._full_sites else _DIAGONAL_ARRAYS * size.site
        return float(8 * (engine.matrices_held(size) * size.state**2 + size.steps * site))
