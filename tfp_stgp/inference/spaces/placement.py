"""Where a model keeps each term of its kernel: at which places, and at which times."""

import dataclasses
import functools

import tensorflow as tf

from tfp_stgp.sde.terms import Decomposition, SeparableTerm

from .inducing_times import InducingTimes
from .pseudo_points import PseudoPoints, points_of
from .space import Space

# Keeps the gradient of pseudo-points that nearly coincide clear of rounding error.
_JITTER = 1e-10


@dataclasses.dataclass(frozen=True, eq=False)
class Placement:
    """The terms of a kernel, and the places and times at which a model keeps their states."""

    decomposition: Decomposition
    stations: tf.Tensor  # a row of X for each distinct place of the data
    pseudo_points: PseudoPoints | None = None  # None keeps every station
    inducing_times: InducingTimes | None = None  # None keeps every time

    @property
    def at_stations(self) -> bool:
        """Whether the terms are kept at the data's own places, which leaves no residual
        in space.
        """
        return self.pseudo_points is None

    def places(self, term: SeparableTerm) -> tf.Tensor | None:
        """Return the places at which a term is kept, as rows of X, or None if it has no space."""
        if not term.space:
            return None
        if self.pseudo_points is None:
            return self.stations
        return points_of(self.pseudo_points, term.component)

    @property
    def copies(self) -> list[int]:
        """The number of independent copies of each term's process over time."""
        each = map(self.places, self.decomposition.terms)
        return [1 if places is None else places.shape[0] for places in each]

    @functools.cached_property
    def spaces(self) -> list[Space]:
        """A `Space` for each term. They are built on first use, as exact regression needs none."""
        return self.current_spaces()

    def current_spaces(self) -> list[Space]:
        """Build a `Space` for each term from the variables' present values, bypassing the cache."""
        jitter = 0.0 if self.at_stations else _JITTER
        spaces = [Space.at(term, self.places(term), jitter) for term in self.decomposition.terms]
        return [space._replace(inducing_times=self.inducing_times) for space in spaces]

    def weights(self, places: tf.Tensor) -> list[tf.Tensor]:
        """Return each space's weights [places, copies] at the distinct places of some rows.

        At stations, those must be the placement's own.
        """
        return [
            space.root if self.at_stations and space.root is not None else space.weights(places)
            for space in self.spaces
        ]
