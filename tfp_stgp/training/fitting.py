"""`stgp.fit`, which checks its arguments and then runs L-BFGS or a stepper."""

import contextlib
import time
import warnings
from collections.abc import Sequence
from typing import Any

import gpflow
from tqdm import tqdm

from tfp_stgp.foundations.conversion import require_count
from tfp_stgp.foundations.networks import (
    activity_penalties,
    networks_in,
    require_tensorflow_backend,
    weight_penalties,
)
from tfp_stgp.inference.data.checks import as_data
from tfp_stgp.models.base import Model
from tfp_stgp.models.vecchia import VecchiaModel

from . import lbfgs, vecchia_lbfgs
from .choice import choose_stepper, learns_sites, require_batch_size, suits_lbfgs
from .constraints import project
from .history import STUCK, UNSETTLED, History
from .network_modes import networks_to_switch
from .objective import NumericalFailure, Objective
from .run import Run, is_keras_callback, row_count
from .site_schedule import advice
from .stepper import NoValidStep, Stepper

_DEFAULT_STEPS = 1000


def fit(
    model: Any,
    *,
    optimizer: Any = None,
    max_steps: int | None = None,
    batch_size: int | None = None,
    callbacks: Sequence[Any] = (),
    progress: bool = True,
    validation_data: Any = None,
) -> History:
    """Minimise `model.training_loss` over the model's trainable variables.

    For `MarkovVGP` and `MarkovSVGP`, each step also updates the sites. A trial step that fails
    numerically is shortened. However the fit ends, Ctrl-C included, the model is left at the last
    step that succeeded.

        >>> X = np.linspace(0, 20, 200)[:, None]
        >>> Y = np.sin(X) + np.random.default_rng(0).normal(0, 0.1, X.shape)
        >>> model = stgp.models.MarkovGPR((X, Y), gpflow.kernels.Matern32())
        >>> stgp.fit(model, progress=False).converged
        True
        >>> round(float(model.likelihood.variance.numpy()) ** 0.5, 1)
        0.1

    :param model: a model from `stgp.models`, or a GPflow model that holds its data. It is changed
        in place.
    :param optimizer: a Keras 3 or `tf_keras` optimiser. None chooses L-BFGS, or Rprop for a model
        with sites or with a Keras constraint other than `NonNeg`.
    :param max_steps: the largest number of steps, 1,000 by default. The fit stops sooner when it
        converges, except with a Keras optimiser on a model without sites.
    :param batch_size: the number of rows in each step, for `MarkovVGP`, `MarkovSVGP` and
        `InfiniteLMM`. The default optimiser is then Adam, and the fit takes all of its steps. For a
        Vecchia model, it is the size of the fixed sample of conditionals, 8,192 by default.
    :param callbacks: Keras callbacks, GPflow monitors, or functions `callback(step, loss)` that may
        return True to stop the fit.
    :param progress: whether to draw a progress bar on standard error.
    :param validation_data: held-out (X, Y). Their mean negative log predictive density is recorded
        as `val_loss` at each step.
    :returns: a `History` of the losses, and of why the fit stopped.
    :raises ValueError: if the model cannot take `batch_size`.
    """
    steps = _DEFAULT_STEPS if max_steps is None else max_steps
    default_optimizer = optimizer is None or isinstance(optimizer, gpflow.optimizers.Scipy)
    _check_arguments(model, optimizer, default_optimizer, steps, batch_size, callbacks)
    _warn_of_lost_penalties(model)
    held_out = None if validation_data is None else as_data(validation_data)
    if isinstance(model, Model):
        model.prepare_sites()
    has_sites = learns_sites(model)
    if not model.trainable_variables and not has_sites:
        history = History([float(model.training_loss())], True, "nothing is trainable")
        history.mean_loss = [history.loss[0] / row_count(model)]
        return history

    began, total = time.perf_counter(), max_steps if default_optimizer or has_sites else steps
    with tqdm(total=total, desc="fit", unit="step", disable=not progress) as bar:
        optimizer = None if default_optimizer else optimizer
        run = Run(model, optimizer, steps, callbacks, held_out, bar)
        with run, _showing_passes(model, progress):
            _train(run, model, optimizer, batch_size)
    history = run.history
    history.message = history.message or "reached max_steps"
    history.seconds = time.perf_counter() - began
    if history.message == STUCK:
        warnings.warn(
            f"The fit stopped after {history.steps} steps because {STUCK}. The model holds the "
            "last good parameters. Rescale the data, or bound the parameter that is running away.",
            RuntimeWarning,
            stacklevel=2,
        )
    if history.message == UNSETTLED:
        warnings.warn(
            f"The fit stopped after {history.steps} steps because {UNSETTLED}, so do not trust "
            f"the posterior. {advice(model.inference)}",
            RuntimeWarning,
            stacklevel=2,
        )
    if isinstance(model, VecchiaModel):
        vecchia_lbfgs.report(history, model, batch_size)
    return history


def _train(run: Run, model: Any, optimizer: Any, batch_size: int | None) -> None:
    """Train by the method that suits the model, and record each step in `run`."""
    project(model.trainable_variables)
    if suits_lbfgs(model, optimizer):
        networks_to_switch(model, needs_fixed_objective=True)  # This call only gives the warnings.
    try:
        if suits_lbfgs(model, optimizer) and isinstance(model, VecchiaModel):
            vecchia_lbfgs.minimise(run, model, batch_size)
        elif suits_lbfgs(model, optimizer):
            lbfgs.minimise(run, Objective(model))
        else:
            _take_steps(run, choose_stepper(model, optimizer, batch_size, under_keras=False))
    # Only the first evaluation raises this. Later failures shorten the step.
    except NumericalFailure as failure:
        raise ValueError(
            f"The fit cannot start from the model's current parameters. {failure}"
        ) from failure


def _take_steps(run: Run, stepper: Stepper) -> None:
    """Step until the run ends. After any exception, restore the last accepted values."""
    history = run.history
    try:
        run.begin(stepper.start())
        while run.should_continue:
            try:
                run.accept(stepper.step())
            except NoValidStep:
                stepper.undo()
                history.message = STUCK
            if not history.message:
                stepper.review(history)
    except BaseException:
        stepper.undo()
        raise
    history.backoffs = stepper.backoffs
    stepper.finish()


def _showing_passes(model: Any, shown: bool) -> contextlib.AbstractContextManager[None]:
    """Return a context in which a model that reads chunks draws a progress bar for each pass."""
    if getattr(model, "reads_in_python", False):
        return model.showing_progress(shown)
    return contextlib.nullcontext()


def _warn_of_lost_penalties(model: Any) -> None:
    """Warn if a model of GPflow's own holds Keras regularisers, which its loss leaves out."""
    if isinstance(model, Model):
        return
    if weight_penalties(model) or activity_penalties(networks_in(model)):
        warnings.warn(
            f"A network has regularisers, which GPflow leaves out of {type(model).__name__}'s "
            "loss. Unless you have, subtract `sum(network.losses)` in its `log_prior_density`.",
            stacklevel=3,
        )


def _check_arguments(
    model: Any, optimizer: Any, default_optimizer: bool, steps: Any, batch_size: Any, callbacks: Any
) -> None:
    if not isinstance(model, gpflow.models.InternalDataTrainingLossMixin):
        raise TypeError(
            f"`model` must hold its own data, as MarkovGPR does, but it is {type(model)}."
        )
    if not default_optimizer and (
        isinstance(optimizer, type) or not hasattr(optimizer, "apply_gradients")
    ):
        raise TypeError(
            "`optimizer` must be None, for L-BFGS, or a Keras optimiser such as "
            f"tf.keras.optimizers.Adam(0.05), but it is {optimizer!r}."
        )
    if any(x.__module__.startswith("keras.") for x in type(optimizer).__mro__):
        require_tensorflow_backend("A Keras 3 optimiser")
    require_count(steps, "max_steps", least=0)
    if batch_size is not None:
        require_batch_size(model, batch_size)
    require_callbacks(callbacks)


def require_callbacks(callbacks: Any) -> None:
    if not isinstance(callbacks, Sequence) or not all(
        callable(x) or is_keras_callback(x) for x in callbacks
    ):
        raise TypeError(
            "`callbacks` must be a list of Keras callbacks, or of functions that take (step, loss)."
        )
