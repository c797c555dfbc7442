"""`stgp.fit_table`."""

from collections.abc import Sequence
from typing import Any

import gpflow
import numpy as np

from .._conversion import require_count
from ..data.timeline import distinct_places
from ..inference.rules import Rule
from ..likelihoods.pointwise import count_latents, is_gaussian
from ..models import MarkovGPR, MarkovSGPR, MarkovSVGP, MarkovVGP
from ..reading.options import listed
from ..reading.table import Table
from ..sde.terms import decompose
from ..sites.checks import require_likelihood
from ..solvers.cost import Workload
from ..spaces.pseudo_points import k_means
from . import budget, defaults
from .durations import period_length, usual_step
from .model import TableModel
from .predictive import family
from .rows import identify, read_rows
from .scaling import Scaling


def fit_table(
    table: Any,
    *,
    time: Any,
    target: Any,
    space: Any = (),
    covariates: Any = (),
    likelihood: Any = "gaussian",
    period: Any = None,
    exposure: Any = None,
    units: str | None = None,
    geographic: bool | None = None,
    pseudo_points: int | None = None,
    kernel: gpflow.kernels.Kernel | None = None,
    mean_function: Any = None,
    inference: Rule | None = None,
    engine: str = "auto",
    max_steps: int | None = None,
    callbacks: Sequence[Any] = (),
    progress: bool = True,
    **reading: Any,
) -> TableModel:
    """Fit a model to a DataFrame or a file. Columns go by name, or by position from 1.

    :param time: a column of dates, timestamps or numbers.
    :param space: columns of coordinates.
    :param covariates: columns on which the mean depends linearly.
    :param likelihood: "gaussian", "student-t", "poisson", "negative-binomial", "bernoulli", or a
        GPflow likelihood, for which the target is left unscaled.
    :param period: of a season, such as "1y", or a list of several.
    :param exposure: a column that multiplies the expected count.
    :param units: of the target, for summaries and pictures.
    :param geographic: whether `space` starts with longitude and latitude. By default, names decide.
    :param pseudo_points: how many, or 0 for exact inference. By default, the size decides.
    :param kernel: replaces the default. Like `mean_function`, it sees `TableModel.inputs`.
    :param max_steps: by default, as many as take a few minutes at most.
    :param reading: the options of `read_table`.
    """
    named = isinstance(likelihood, str)
    if named:
        likelihood = defaults.likelihood(likelihood.lower().replace("_", "-"), exposure is not None)
    _check_arguments(likelihood, exposure, kernel, period, pseudo_points, max_steps)
    roles, name = (time, target, space, covariates, exposure), family(likelihood)
    table = Table.of(table, [column for role in roles for column in listed(role)], **reading)
    columns = identify(table, *roles, geographic)
    rows = read_rows(table, columns, name)

    scaling = Scaling.of(columns, rows, standardise=named and name in ("gaussian", "student-t"))
    X, Y = scaling.data(rows)
    is_default = kernel is None
    if is_default:
        unit = scaling.spreads[0]
        step = usual_step(columns.times(rows.inputs[:, 0])).length / unit
        periods = [
            period_length(x, columns.dated, columns.durations) / unit for x in listed(period)
        ]
        kernel = defaults.kernel(X, scaling, step, periods)
    if mean_function is None:
        mean_function = defaults.mean_function(X, Y, scaling, name)

    decomposition = decompose(kernel, X.shape[1])
    places = distinct_places(X, decomposition.space_columns)[0]
    has_sites = inference is not None or not is_gaussian(likelihood)
    exact = Workload(decomposition, len(X), len(np.unique(X[:, 0])), len(places), has_sites)
    count = budget.pseudo_points(exact) if pseudo_points is None else pseudo_points
    given = {"likelihood": likelihood, "mean_function": mean_function, "engine": engine}
    if count >= len(places):
        count = 0  # As many pseudo-points as places are no cheaper than exact inference.
    if count:
        space_columns = decomposition.space_columns
        given["inducing_variable"] = _pseudo_points(places, space_columns, count, scaling)
    if has_sites:
        given["inference"] = inference
        kind: Any = MarkovSVGP if count else MarkovVGP
    else:
        kind = MarkovSGPR if count else MarkovGPR
    model = kind((X, Y), kernel, **given)
    cost = exact._replace(pseudo_points=count).seconds()
    history = budget.train(model, cost, max_steps, progress, callbacks=callbacks)
    if is_default:
        defaults.name_by_range(kernel)
    return TableModel(model, scaling, rows, history, units, len(table) - len(X), cost)


def _check_arguments(
    likelihood: Any, exposure: Any, kernel: Any, period: Any, pseudo_points: Any, max_steps: Any
) -> None:
    require_likelihood(likelihood)
    if count_latents(likelihood, 1) != 1:
        raise ValueError("A table's likelihood must have one latent value. Use MarkovVGP for more.")
    if exposure is not None and getattr(likelihood, "exposure_column", None) != -1:
        raise ValueError("The exposure is the last input, so give exposure_column=-1 with it.")
    if kernel is not None and period is not None:
        raise ValueError(
            "`period` adds to the default kernel. Put the season in your own `kernel`."
        )
    for name, value in (("pseudo_points", pseudo_points), ("max_steps", max_steps)):
        require_count(0 if value is None else value, name, least=0)


def _pseudo_points(places: np.ndarray, columns: list[int], count: int, scaling: Scaling) -> Any:
    spread = places[:, columns].std(0)
    if scaling.columns.degrees:
        on_globe = np.isin(columns, scaling.space[:3])
        spread[on_globe] = np.linalg.norm(spread[on_globe])
    points = gpflow.inducing_variables.InducingPoints(k_means(places, columns, count, spread))
    gpflow.set_trainable(points, False)  # Hundreds of coordinates would need many more steps.
    return points
