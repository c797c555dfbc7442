"""Choosing between L-BFGS and the steppers for a model, and checking its batch size.

`fitting.py` and `keras_steps.py` run what is chosen here. Most fits of a table do not come this
way, because `tables/fit` has a loop of its own.
"""

from typing import Any

from tfp_stgp.foundations.conversion import require_count
from tfp_stgp.inference.mixing.elbo import APPROXIMATIONS
from tfp_stgp.inference.solvers.choice import Use
from tfp_stgp.models import InfiniteLMM
from tfp_stgp.models.in_memory import InMemoryModel
from tfp_stgp.models.learned import SiteModel
from tfp_stgp.models.vecchia import VecchiaModel

from .constraints import has_only_bounds
from .descent import DescentStepper
from .learned_sites import SiteStepper
from .minibatches import MinibatchStepper
from .mixing import MixingStepper
from .network_modes import networks_to_switch
from .rprop import Rprop
from .site_schedule import ScheduledSiteStepper
from .stepper import Stepper
from .vecchia_rounds import VecchiaStepper


def learns_sites(model: Any) -> bool:
    """Return whether the model has sites to fit, even if none of its parameters is trainable."""
    return isinstance(model, SiteModel | InfiniteLMM)


def require_batch_size(model: Any, batch_size: Any) -> None:
    """Raise an error unless the model can train on minibatches of this size."""
    require_count(batch_size, "batch_size")
    if isinstance(model, VecchiaModel):
        return
    if isinstance(model, SiteModel) and batch_size >= model.row_count:
        return
    if isinstance(model, InMemoryModel):
        model.as_problem().choose(Use.MINIBATCHES)
        return
    name = type(model).__name__
    if isinstance(model, InfiniteLMM):
        if APPROXIMATIONS[model.approximation].coupling != "exact":
            return
        name += f" with {model.approximation!r}"
    raise ValueError(
        f"{name} cannot train on minibatches, because its loss is not a sum over rows. Leave "
        "`batch_size` out: a full step is already linear in the data."
    )


def suits_lbfgs(model: Any, optimizer: Any) -> bool:
    """Return whether to use L-BFGS, which needs a fixed objective and only bounds as
    constraints.
    """
    # A Vecchia model qualifies even with sites, because each round of its fit holds them fixed.
    is_fixed = isinstance(model, VecchiaModel) or not learns_sites(model)
    return optimizer is None and is_fixed and has_only_bounds(model.trainable_variables)


def choose_stepper(
    model: Any, optimizer: Any, batch_size: int | None, under_keras: bool
) -> Stepper:
    """Return the stepper for a model. If `optimizer` is None, the stepper uses its own default.

    :param under_keras: whether `KerasModel` runs the steps. They are then compiled from the first
        one, and `Stepper.review` is never called.
    """
    stepper = _stepper(model, optimizer, batch_size, under_keras)
    stepper.networks = networks_to_switch(model, isinstance(stepper.optimizer, Rprop))
    return stepper


def _stepper(model: Any, optimizer: Any, batch_size: int | None, under_keras: bool) -> Stepper:
    if isinstance(model, VecchiaModel):
        return VecchiaStepper(model, optimizer, batch_size)
    if batch_size is not None and batch_size >= model.row_count:
        batch_size = None
    if isinstance(model, InfiniteLMM):
        return MixingStepper(model, optimizer, batch_size)
    if batch_size is not None:
        return MinibatchStepper(model, optimizer, batch_size)
    if isinstance(model, SiteModel) and under_keras:
        return SiteStepper(model, optimizer)
    if isinstance(model, SiteModel):
        return ScheduledSiteStepper(model, optimizer)
    return DescentStepper(model, optimizer, compiled=under_keras)
