"""Fitting a Vecchia model by L-BFGS, in the rounds that `vecchia_rounds.py` describes."""

from tfp_stgp.models.vecchia import VecchiaModel

from . import lbfgs
from .history import CONVERGED, History
from .run import Run
from .vecchia_rounds import DEFAULT_CONDITIONALS, VecchiaRounds

# These limit the steps of the first round, and of every round of a model with sites.
_FIRST_STEPS, _STEPS_WITH_SITES = 10, 8
_MAX_NEIGHBOUR_UPDATES = 4


def minimise(run: Run, model: VecchiaModel, batch_size: int | None) -> None:
    """Run rounds of L-BFGS until the loss has converged and the neighbours are up to date."""
    rounds, history, choices = VecchiaRounds(model, batch_size), run.history, 0
    rounds.begin(choose=True)
    if not model.trainable_variables:
        rounds.finish()
        run.begin(float(model.training_loss()))
        history.converged, history.message = True, CONVERGED
        return
    while True:
        steps = None if history.loss else _FIRST_STEPS
        if rounds.has_sites:
            steps = _STEPS_WITH_SITES
        gain = lbfgs.minimise(run, rounds.objective, steps, rounds.nats)
        if history.message and not history.converged or history.steps >= run.steps:
            break
        stale = choices < _MAX_NEIGHBOUR_UPDATES and rounds.neighbours_are_stale()
        settled = (
            gain < rounds.nats * len(model.trainable_variables)
            if rounds.has_sites
            else history.converged
        )
        if settled and not stale:
            history.converged, history.message = True, CONVERGED
            break
        history.converged, history.message, choices = False, "", choices + stale
        rounds.begin(choose=stale)
    rounds.finish()


def report(history: History, model: VecchiaModel, batch_size: int | None) -> None:
    """Add to the history how many rows and neighbours its losses were computed from."""
    rows = model.row_count
    history.batch_size = min(batch_size or DEFAULT_CONDITIONALS, rows)
    history.message += (
        f", from the conditionals of {history.batch_size:,} of {rows:,} rows with "
        f"{min(model.neighbours, rows - 1)} neighbours"
    )
