"""The kernel as a Vecchia model takes it: at every row, conditioned on that row's neighbours."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import tensorflow as tf

from tfp_stgp.sde.terms import Decomposition

from ..data.replicas import Replicas
from ..neighbours.pooling import Pools
from ..neighbours.rankings import Ranking
from ..neighbours.search import Search
from ..neighbours.summands import Summand


class ConditionalSample(NamedTuple):
    """A sample of the rows' conditionals, whose weighted sum estimates the sum of them all."""

    index: tf.Tensor  # [R, neighbours + 1], into the timeline, with the target last
    weight: float  # how many rows each stands for


@dataclasses.dataclass(frozen=True, eq=False)
class Neighbourhoods:
    """A Vecchia model's kernel and neighbours. It takes the place of a Markov `Placement`."""

    summands: tuple[Summand, ...]
    decomposition: Decomposition  # of the White summands alone
    search: Callable[[], Search]  # among the rows, at the parameters that chose the neighbours
    current_rankings: Callable[[], Sequence[Ranking]]  # at the present ones, for predictions
    neighbours: int
    prediction_neighbours: int
    variables: Callable[[], Sequence[tf.Variable]]  # those that the summands may read
    replicas: Replicas
    cells: bool = False  # whether queries that are near each other share their neighbours
    sample: ConditionalSample | None = None
    pools: Pools | None = None  # If there are any, the search and the sample are of their centres.

    # As a `Placement` would say: nothing of a row is left out, and no time is summarised.
    at_stations = True
    inducing_times = None
