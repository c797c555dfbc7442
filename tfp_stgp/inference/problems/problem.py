"""The base class of a problem, which is a model's rows, prior and solver at fixed parameters."""

import abc
import dataclasses
import functools
from typing import Any, Self

import numpy as np
import tensorflow as tf

from ..data.timeline import Origin, Timeline
from ..solvers.choice import MemoryLimit, SolverRequest, Use, choose_solver
from ..solvers.solver import ChainSites, Conditioned, Solver
from ..spaces.placement import Placement


@dataclasses.dataclass(frozen=True, eq=False)
class Problem(abc.ABC):
    """Rows, spaces and a solver, at the parameters' present values. A subclass adds the sites."""

    timeline: Timeline
    placement: Placement
    mean_function: Any
    likelihood: Any
    method: SolverRequest

    def choose(self, use: Use, limit: MemoryLimit | None = None) -> Solver:
        """Return the solver for a use, or raise an error if none can serve it within the limit."""
        return choose_solver(
            self.timeline, self.placement, self.likelihood, self.method, use, limit
        )

    @property
    def use(self) -> Use:
        """Whether the rows are swept from the start, or carry on from an earlier state."""
        return Use.SWEEP if self.timeline.origin is None else Use.UPDATE

    @functools.cached_property
    def solver(self) -> Solver:
        return self.choose(self.use)

    @abc.abstractmethod
    def sites(self) -> ChainSites:
        """Return the Gaussian sites of each chain."""

    @abc.abstractmethod
    def objective(self) -> tf.Tensor:
        """Return log p(Y), or the model's approximation to it."""

    def condition(self) -> Conditioned:
        """Return the posterior of f less its mean function."""
        return self.solver.condition(self.sites())

    def laid_out(self, X: np.ndarray, Y: np.ndarray, origin: Origin | None) -> Timeline:
        """Return the timeline of other rows, for the same state and any fixed stations."""
        fixed = self.placement.at_stations and self.timeline.space_columns
        stations = self.placement.stations.numpy() if fixed else None
        switched = self.timeline.choices is not None
        return Timeline(X, Y, self.timeline.space_columns, origin, stations, switched)

    def on(self, timeline: Timeline) -> Self:
        """Return the same model's problem on other rows."""
        return dataclasses.replace(self, timeline=timeline)
