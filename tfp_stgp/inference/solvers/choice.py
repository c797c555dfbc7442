"""Choosing the solver for a model, and refusing what no solver can do."""

import bisect
import enum
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import tensorflow as tf
from gpflow.kernels import Static, Stationary
from gpflow.likelihoods import Gaussian

from tfp_stgp.foundations.conversion import is_live
from tfp_stgp.foundations.subclasses import library_class, overrides
from tfp_stgp.foundations.xla import has_accelerator
from tfp_stgp.sde.terms import Decomposition

from ..data.timeline import Timeline
from ..engines.choices import DENSE, Engine, Noiseless, get_engine
from ..rules.site_rules import CVI, Rule
from ..sites.gaussian import has_exact_rows
from ..spaces.neighbourhoods import Neighbourhoods
from ..spaces.placement import Placement
from .cost import Workload
from .dense import DenseSolver
from .full import Full
from .grid import Grid
from .inducing_times import BlocksOfRows
from .intervals import Intervals
from .mean_field import MeanField
from .regular import Regular, is_mostly_regular
from .solver import Solver
from .vecchia import Vecchia

LEAST_GRID_PLACES = 8  # Below this, the full state is as fast.
_DENSE_MATRICES = 5  # How many of n × n the dense solver holds, beside each column's factor.


class Use(enum.Enum):
    """What the solver is wanted for."""

    SWEEP = enum.auto()  # objectives, site updates and predictions
    MINIBATCHES = enum.auto()
    FIRST_PASS = enum.auto()
    UPDATE = enum.auto()
    CHUNKS = enum.auto()


_CURES_FOR_DENSE = {
    Use.MINIBATCHES: "cannot train on minibatches. Leave out `batch_size`, or `engine`.",
    Use.FIRST_PASS: "has no filter for forward_pass. Use update_sites(), or leave `engine` out.",
    Use.CHUNKS: "cannot read them in chunks. Use MarkovGPR, or leave `engine` out.",
}


class MemoryLimit(NamedTuple):
    """The most memory that a model may use, and the names that its error message needs."""

    bytes: float
    owner: str  # the class whose `memory_limit` it is
    alternative: str  # the start of a call to the model that the message suggests instead


class SolverRequest(NamedTuple):
    """The user's choices that bear on the solver."""

    engine: str
    rule: Rule | None = None  # None means that the sites are Gaussian noise.
    mean_field: bool = False
    variables: Callable[[], Sequence[tf.Variable]] = tuple  # those that the spaces may read


def choose_solver(
    timeline: Timeline,
    placement: Placement | Neighbourhoods,
    likelihood: Any,
    method: SolverRequest,
    use: Use = Use.SWEEP,
    limit: MemoryLimit | None = None,
) -> Solver:
    """Return the fastest solver that does what is asked, or raise an error that says why not."""
    if reason := _refusal(timeline, placement, likelihood, method, use):
        raise ValueError(reason)
    if isinstance(placement, Neighbourhoods):
        return Vecchia(timeline, placement)
    if method.engine == DENSE and placement.at_stations and not placement.inducing_times:
        if limit:
            _require_memory_for_dense(timeline.Y.shape[0], timeline.Y.shape[1], limit)
        return DenseSolver(timeline, placement, method.variables)
    engine = get_engine(method.engine)
    if limit and placement.at_stations:
        _require_memory(_workload(timeline, placement, method), engine, limit)
    if has_exact_rows(likelihood):
        engine = Noiseless(engine)
    if placement.decomposition.windows:
        return Intervals(engine, timeline, placement)
    if use in (Use.FIRST_PASS, Use.UPDATE):
        return Full(engine, timeline, placement)
    if use is Use.MINIBATCHES or placement.inducing_times:
        return BlocksOfRows(engine, timeline, placement, method.variables())
    if method.mean_field and timeline.space_columns:
        return MeanField(engine, timeline, placement)
    if method.engine in ("auto", "kalman") and _is_uniform_grid(timeline, placement, likelihood):
        return Grid(engine, timeline, placement)
    exact = use is Use.SWEEP and method.rule is None and placement.at_stations
    if exact and _is_regular_series(timeline, placement, likelihood, method):
        return Regular(engine, timeline, placement)
    return Full(engine, timeline, placement)


def _refusal(
    timeline: Timeline, placement: Any, likelihood: Any, method: SolverRequest, use: Use
) -> str | None:
    """Return the reason that no solver can do what is asked, or None if one can."""
    rule, inducing_times = method.rule, placement.inducing_times is not None
    if has_exact_rows(likelihood) and (rule or use is Use.CHUNKS):
        return (
            f"{'Sites' if rule else 'Chunks'} cannot hold exact observations, whose precision is "
            "infinite. Use MarkovGPR, or add noise."
        )
    if method.engine == DENSE and use in _CURES_FOR_DENSE:
        return (
            "The dense engine factors the covariance of all the rows at once, so it "
            + _CURES_FOR_DENSE[use]
        )
    if method.mean_field and inducing_times:
        return (
            "Give `inducing_times` or `mean_field`, but not both: between inducing times the rows "
            "of one place weigh the copies differently, so no one rotation decouples them."
        )
    if reason := _loading_refusal(timeline, placement, likelihood, method):
        return reason
    if reason := _averages_refusal(placement, use):
        return reason
    if method.mean_field and rule and rule.power:
        return (
            "A mean-field posterior has no cavities, because it does not hold each row's site "
            f"whole. Use CVI, Laplace, or {type(rule).__name__}(power=0)."
        )
    if use is Use.MINIBATCHES and rule is None:
        return (
            "A model with Gaussian sites cannot train on minibatches, because its loss is not a "
            "sum over rows. Leave `batch_size` out: a full step is already linear in the data."
        )
    if use is Use.MINIBATCHES and (method.mean_field or not isinstance(rule, CVI)):
        return (
            "Minibatches need the rule CVI and the full posterior, because they tie the sites "
            "of each step together. Leave out `batch_size`, or `inference` and `mean_field`."
        )
    if use is Use.FIRST_PASS and (inducing_times or isinstance(placement, Neighbourhoods)):
        return "forward_pass needs a filter with a step at every time. Use update_sites()."
    if use is Use.UPDATE and (inducing_times or (method.mean_field and timeline.space_columns)):
        return (
            "A mean-field posterior, or one with inducing times, cannot be updated: it has no "
            "state at its last row that sums up the past. Add the rows to `model.data` and update "
            "the sites."
        )
    return None


def _loading_refusal(
    timeline: Timeline, placement: Any, likelihood: Any, method: SolverRequest
) -> str | None:
    """Return a `_refusal` for a kernel whose rows each weigh the state in their own way."""
    if isinstance(placement, Neighbourhoods) or not timeline.space_columns:
        return None
    if placement.decomposition.loaded and has_exact_rows(likelihood):
        return (
            "A programme with places cannot hold exact observations, because the rows at each "
            "time are joined through their precisions. Give every component some noise."
        )
    if placement.decomposition.loaded and method.mean_field:
        return (
            "A programme or a ChangePoints with places has no mean-field posterior, because the "
            "rows at one place weigh the copies differently. Leave `mean_field` out."
        )
    return None


def _averages_refusal(placement: Any, use: Use) -> str | None:
    """Return a `_refusal` for a kernel whose rows average over intervals of time."""
    if isinstance(placement, Neighbourhoods) or not placement.decomposition.windows:
        return None
    if len({term.component for term in placement.decomposition.terms}) > 1:
        return (
            "A programme with averages over time must be the whole kernel, apart from White terms. "
            "Make each other term a GP, and add it to the programme's components."
        )
    if use is Use.UPDATE:
        return (
            "A posterior with averages over time cannot be updated, because a new average may "
            "reach back before its last state. Set `model.data` to all the rows instead."
        )
    if use is not Use.SWEEP or placement.inducing_times:
        return (
            "Averages over time need one sweep through all the rows, so they cannot be used with "
            "chunks, `batch_size`, `inducing_times` or `forward_pass`. Use a model that holds its "
            "rows, such as MarkovGPR or MarkovVGP, without those."
        )
    return None


def _is_uniform_grid(timeline: Timeline, placement: Placement, likelihood: Any) -> bool:
    """Return whether every time puts the same precision on the same places, as `Grid` needs."""
    decomposition = placement.decomposition
    if len(decomposition.terms) > 1 or timeline.grid_shape[1] < LEAST_GRID_PLACES:
        return False
    (term,) = decomposition.terms
    return (
        bool(term.space)
        and term.loading is None
        and term.mixing is None
        and _has_uniform_noise(decomposition, likelihood)
        and timeline.is_complete
        and term.state_space().covariance(tf.zeros([2], tf.float64)).shape[-1] == 1  # stationary
    )


def _is_regular_series(
    timeline: Timeline, placement: Placement, likelihood: Any, method: SolverRequest
) -> bool:
    """Return whether to use `Regular`, which needs most steps to have one gap and one noise.

    On an accelerator "auto" does not, because a parallel engine suits that device better.
    """
    return (
        (method.engine == "kalman" or (method.engine == "auto" and not has_accelerator()))
        and not placement.decomposition.loaded
        and is_mostly_regular(timeline, placement.decomposition)
        and _has_uniform_noise(placement.decomposition, likelihood)
    )


def _has_uniform_noise(decomposition: Decomposition, likelihood: Any) -> bool:
    """Return whether each chain has one output, with the same noise variance on every row."""
    white = [getattr(x, "kernel", x) for nugget in decomposition.nuggets for x in nugget.factors]
    return (
        decomposition.outputs == 1
        and type(likelihood) is Gaussian
        and not overrides(likelihood, Gaussian)
        and (is_live(likelihood.variance) or is_live(likelihood.scale))
        and all(map(_has_uniform_variance, white))
    )


def _has_uniform_variance(kernel: Any) -> bool:
    """Return whether a kernel is known to have the same variance at every row."""
    return isinstance(kernel, Static | Stationary) and not overrides(kernel, library_class(kernel))


def _workload(timeline: Timeline, placement: Placement, method: SolverRequest) -> Workload:
    inducing = placement.inducing_times
    return Workload(
        placement.decomposition,
        timeline.X.shape[0],
        *timeline.grid_shape,
        learned_sites=method.rule is not None,
        inducing_times=inducing.times.shape[0] - 1 if inducing else 0,
        mean_field=method.mean_field,
    )


def _require_memory(workload: Workload, engine: Engine, limit: MemoryLimit) -> None:
    """Raise an error, which says how many places would fit, if the full state is too large."""

    def needed(places: int) -> float:
        return workload._replace(places=places).bytes(engine)

    if workload.places == 1 or needed(workload.places) <= limit.bytes:
        return
    most = bisect.bisect_right(range(1, workload.places), limit.bytes, key=needed)
    raise ValueError(
        f"The data have {workload.places:,} distinct places (columns "
        f"{workload.decomposition.space_columns} of X), for which exact inference needs about "
        f"{needed(workload.places) / 1e9:,.0f} GB. With this kernel, engine and "
        f"{workload.inducing_times or workload.times:,} times, the limit is {most:,} places "
        f"({limit.owner}.memory_limit is {limit.bytes / 1e9:g} GB). Use {limit.alternative} "
        "inducing_variable=50), which takes data anywhere."
    )


def _require_memory_for_dense(rows: int, columns: int, limit: MemoryLimit) -> None:
    """Raise an error, which says how many rows would fit, if the dense factor is too large."""
    bytes_per_entry = 8 * (_DENSE_MATRICES + columns)
    if (needed := bytes_per_entry * rows**2) > limit.bytes:
        raise ValueError(
            f"The data have {rows:,} rows, for which the dense engine needs about "
            f"{needed / 1e9:,.3g} GB. Its limit is {int((limit.bytes / bytes_per_entry) ** 0.5):,} "
            f"rows ({limit.owner}.memory_limit is {limit.bytes / 1e9:g} GB). Leave `engine` out, "
            "or use VecchiaGPR or VecchiaVGP, which take any kernel."
        )
