"""The schedule by which `stgp.fit` trains a model with learned sites.

The parameters and the sites first move together. Once the loss has levelled off, the sites alone
are run to convergence. The *pace* is the fraction of the rule's step size that is in use.
"""

import contextlib
from typing import Any

from tfp_stgp.inference.rules.site_rules import Rule
from tfp_stgp.models.learned import SiteModel

from .convergence import (
    LONG_WINDOW,
    WINDOW,
    default_rounding,
    has_levelled_off,
    has_stopped_drifting,
    tolerance,
)
from .history import CONVERGED, UNSETTLED, History
from .learned_sites import SiteStepper
from .stepper import NoValidStep, assign, values_of

_CONVERGED_CHANGE = 1e-7
_STEPS_BEFORE_MOMENTUM, _SLOW_PACE, _MOMENTUM = 100, 0.5, 0.9
_MIN_PACE_CEILING, _CEILING_GROWTH = 1e-3, 1.05
_HELD_BACK = "converged, with the parameters held back from where the linearisation diverges"


def _is_variational(rule: Rule) -> bool:
    """Return whether the rule's updates descend the loss, as in CVI and in PowerEP at power 0."""
    return not rule.power and rule.stationary and not rule.linearised


def advice(rule: Rule) -> str:
    """Return what a user can try when the rule's sites do not converge."""
    if _is_variational(rule):
        return (
            "Lower the rule's `step_size`, give it a `cubature` with more points, or put a prior "
            "on the kernel's variance if that has grown very large."
        )
    settings = "`power` or `step_size`" if rule.power else "`step_size`"
    return f"Lower the rule's {settings}, or use CVI."


class _LinearisationGuard:
    """Detects and undoes a fit in which a linearised rule has diverged.

    Such a rule's objective cannot foresee that a wider prior will break the linearisation. When the
    loss blows up, the parameters go back halfway from their best values to their first ones.
    """

    def __init__(self, stepper: SiteStepper) -> None:
        self.parameters, self.sites = stepper.parameters, stepper.store.variables
        # The loss may rise by one nat for each site.
        self.margin = max(10, stepper.store.shape.sites)
        self.first_loss, self.lowest_loss, self.acted = stepper.loss, stepper.loss, False
        self.first, self.first_sites = values_of(self.parameters), values_of(self.sites)
        self.best = self.first

    def allows(self, loss: float) -> bool:
        """Return whether the loss is within the margin of the lowest so far, and track
        that lowest.
        """
        if loss < self.lowest_loss and not self.acted:
            self.lowest_loss, self.best = loss, values_of(self.parameters)
        return loss < self.lowest_loss + self.margin

    def retreat(self) -> None:
        """Move the parameters halfway back to their first values, and restore the first sites."""
        self.best = [(a + b) / 2 for a, b in zip(self.first, self.best, strict=True)]
        self.lowest_loss, self.acted = self.first_loss, True
        assign(self.parameters, self.best)
        assign(self.sites, self.first_sites)


class _SiteMomentum:
    """Switches on momentum for variational sites that converge slowly.

    Well separated labels call for a wide prior. The precisions of the rows far in its tails then
    oscillate unless the pace is slow, and at that pace the rest take thousands of steps, with the
    parameters waiting on them.
    """

    def __init__(self, stepper: SiteStepper) -> None:
        self.pace, self.momentum = stepper.progress.pace, stepper.momentum
        self.active = False
        self.ceiling = 1.0  # the largest pace that is allowed

    def adapt(self, losses: list[float], parameters_move: bool) -> None:
        """Set the momentum and the pace for the next step, from the losses so far."""
        pace = float(self.pace.numpy())
        self.active |= len(losses) > _STEPS_BEFORE_MOMENTUM and pace < _SLOW_PACE
        if not self.active:
            return
        # While the parameters are fixed, only too long a step can raise the loss.
        overshot = not parameters_move and losses[-1] > losses[-2] + 0.05 * tolerance(losses[-1])
        if overshot:
            self.ceiling = max(min(pace, self.ceiling) / 2, _MIN_PACE_CEILING)
        else:
            self.ceiling = min(self.ceiling * _CEILING_GROWTH, 1.0)
        self.momentum.assign(0 if overshot else _MOMENTUM)
        self.pace.assign(min(pace, self.ceiling))


class ScheduledSiteStepper(SiteStepper):
    """Moves the parameters until the loss levels off, and then runs the sites to convergence."""

    def __init__(self, model: SiteModel, optimizer: Any) -> None:
        super().__init__(model, optimizer)
        if not self.parameters:
            self.warm_ups_left = 0  # The warm-up serves only the parameters' gradient.
        self.guard: _LinearisationGuard | None = None
        self.site_momentum = _SiteMomentum(self) if _is_variational(model.inference) else None
        self.changes: list[float] = []  # the size of each site update since the parameters stopped

    def step(self) -> float:
        if not self.moves_parameters:
            self.leave_training_mode()  # The sites cannot converge while the networks are random.
        if self.guard is None and self.moves_parameters and self.model.inference.linearised:
            self.warm_up()
            self.guard = _LinearisationGuard(self)
        if self.guard is None:
            return super().step()
        with contextlib.suppress(NoValidStep):
            if self.guard.allows(super().step()):
                return self.loss
        self.guard.retreat()
        self.backoffs += 1
        self.moves_parameters, self.changes = False, []
        return self.restart()

    def review(self, history: History) -> None:
        """Stop the parameters once the loss is level, and end the fit once the sites have
        converged.
        """
        if self.site_momentum:
            self.site_momentum.adapt(history.loss, self.moves_parameters)
        losses = history.loss[1:]  # The first loss came before the warm-up.
        level, idle = has_levelled_off(losses), has_stopped_drifting(losses)
        if self.moves_parameters:
            self.moves_parameters = not (level or idle)
            return
        changes = self.changes
        changes.append(self.change)
        # Rounding, or a site that has to stay clipped, may keep the change from vanishing.
        stalled = level and len(changes) > WINDOW and self.change > 0.9 * changes[-WINDOW]
        if self.change < max(_CONVERGED_CHANGE, 1000 * default_rounding()) or stalled:
            history.converged = True
            history.message = _HELD_BACK if self.guard and self.guard.acted else CONVERGED
        elif idle and len(changes) >= LONG_WINDOW:
            history.message = UNSETTLED
