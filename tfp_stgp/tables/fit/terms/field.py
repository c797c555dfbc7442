"""A stationary field: Matérn over time, times Matérn over space if it differs between places."""

import dataclasses
import math
from collections.abc import Iterator, Sequence

import numpy as np

from tfp_stgp.inference.reml.fisher import Parameters

from ..geometry import Geometry
from .base import Change, Term, replaced, variance_parameter
from .matern import Matern
from .turned import TurnedMatern, can_turn

_SMOOTHNESSES = (0.5, 1.5, 2.5)
_SMOOTHNESS_NATS = 0.5  # what another smoothness must gain
_DIRECTION_NATS = 1.0  # what a direction must gain, beyond the cost of its parameters
_ROWS_TO_SEE_A_REGION = 30
# A small map cannot tell noise from fine detail, or one smoothness from another. Its likeliest
# kernel is then often extreme and overconfident, so it is kept nearer to the starting one.
_SMALL_MAP_ROWS = 500
_SMALL_MAP_PRIOR_WIDTH = 1.5  # the standard deviation of the prior on each log variance
_SMALL_MAP_NATS = 2.5  # the extra margin for another smoothness, a direction or a dropped term

Shape = tuple[float, float]  # a smoothness and a lengthscale


def is_small_map(geometry: Geometry) -> bool:
    return geometry.times == 1 and bool(geometry.axes) and geometry.rows <= _SMALL_MAP_ROWS


def starting_variance(share: float, geometry: Geometry) -> Parameters:
    """Return the log variance of a field or of the noise, with a prior that suits the rows."""
    vague = variance_parameter(share)
    if not is_small_map(geometry):
        return vague
    return dataclasses.replace(vague, prior_precision=np.eye(1) / _SMALL_MAP_PRIOR_WIDTH**2)


@dataclasses.dataclass(frozen=True, eq=False)
class Field(Term):
    """A stationary, separable Matérn term. Its factors are over time and, optionally, space."""

    @classmethod
    def of(
        cls, role: str, variance: float, geometry: Geometry, time: Shape, space: Shape | None = None
    ) -> "Field":
        """Return a field. Its lengthscale in time is in steps, and that in space is in spreads."""
        factors = [Matern.over_time(geometry, *time)]
        if space and geometry.axes:
            factors.append(Matern.over_space(geometry, *space))
        return cls(role, starting_variance(variance, geometry), tuple(factors))

    @classmethod
    def starting(cls, geometry: Geometry, periods: Sequence[float]) -> list[Term]:
        """Return every term that might be needed. The search drops those that are not."""
        steps, near = geometry.steps, float(np.clip(3 * geometry.spacing, 0.05, 0.3))
        if not geometry.axes:
            return [
                cls.of("long", 0.5, geometry, (1.5, max(steps / 5, 8))),
                cls.of("medium", 0.2, geometry, (1.5, max(math.sqrt(steps), 4))),
                cls.of("short", 0.1, geometry, (0.5, 3)),
            ]
        if geometry.times == 1:
            return [
                cls.of("regional", 0.6, geometry, (0.5, 1), (1.5, 1)),
                cls.of("local", 0.3, geometry, (0.5, 1), (0.5, near)),
            ]
        # A single moving sensor takes many steps to cover a region.
        steps_to_cover = max(1, steps * min(_ROWS_TO_SEE_A_REGION, geometry.places) / geometry.rows)
        return [
            cls.of("regional", 0.4, geometry, (0.5, 3 * steps_to_cover), (1.5, 1)),
            cls.of("local", 0.15, geometry, (0.5, 1), (0.5, near)),
            cls.of("lasting", 0.15, geometry, (0.5, 3 * steps), (0.5, near)),
            cls.of("slow", 0.15, geometry, (0.5, max(steps / 5, 10 * steps_to_cover)), (1.5, 2)),
        ]

    @classmethod
    def changes(
        cls, terms: tuple[Term, ...], geometry: Geometry, has_noise: bool
    ) -> Iterator[Change]:
        """Propose a direction, other smoothnesses, a field that all places share, and detail."""
        fields = [term for term in terms if isinstance(term, Field)]
        turned = [term for term in fields if isinstance(term.factors[-1], TurnedMatern)]
        # A direction is tried first, since a field looks rougher than it is if its axes are wrong.
        if not turned and (plain := [term for term in fields if can_turn(term.factors[-1])]):
            new: dict[Term, Term] = {x: x.with_space(TurnedMatern.of(x.factors[-1])) for x in plain}
            label = "direction", has_noise, *(term.role for term in plain)
            yield Change(label, tuple(new.get(x, x) for x in terms), -_DIRECTION_NATS)
        caution = _SMALL_MAP_NATS if is_small_map(geometry) else 0.0
        for term in fields:
            yield from term.smoother_and_rougher(terms, _SMOOTHNESS_NATS + caution)
        # These have the labels of the search's own proposals to drop a term, and so replace them.
        if caution and len(terms) > 1:
            for term in sorted(fields, key=lambda term: term.variance):
                yield Change(("drop", term.role), replaced(terms, term), -caution)
        # On a small map, each term's direction is tested alone.
        for term in reversed(turned) if caution else ():
            straight = term.with_space(term.factors[-1].straightened())
            yield Change(("no direction", term.role), replaced(terms, term, straight), caution)
        variance = 0.1 * sum(term.variance for term in terms)
        if geometry.axes and geometry.times > 1:
            shared = cls.of("shared", variance, geometry, (1.5, 5))
            yield Change("add what all places share at each time", (*terms, shared))
        if not has_noise:  # Counts may vary from row to row by more than their family allows.
            fine = cls.of("fine", variance, geometry, (0.5, 0.5), (0.5, geometry.spacing / 2))
            yield Change("add fine detail", (*terms, fine))

    def with_space(self, space: Matern) -> "Field":
        return dataclasses.replace(self, factors=(*self.factors[:-1], space))

    def smoother_and_rougher(self, terms: tuple[Term, ...], nats: float) -> Iterator[Change]:
        """Yield each change of one factor's smoothness by 1, which must gain `nats` to be kept."""
        for index, factor in enumerate(self.factors):
            if not factor.parameters.free_count or factor.lengthscales.max() < factor.gap / 4:
                continue  # No two rows would show the difference.
            if factor.lengthscales.min() > 10 * factor.extent:
                continue  # It is constant under any smoothness.
            for smoothness in (factor.smoothness + 1, factor.smoothness - 1):
                if smoothness in _SMOOTHNESSES:
                    factors = list(self.factors)
                    factors[index] = factor.with_smoothness(smoothness)
                    other = dataclasses.replace(self, factors=tuple(factors))
                    # One label serves both directions, so that a change is not tried in reverse.
                    label = "smoothness", self.role, index, factor.smoothness + smoothness
                    yield Change(label, replaced(terms, self, other), -nats)

    @property
    def mean_log_lengthscale(self) -> float:
        """The mean log lengthscale in space or, if there is no factor over space, in time."""
        return float(np.log(self.factors[-1].lengthscales).mean())

    def name(self, terms: Sequence[Term]) -> str:
        fields = [term for term in terms if isinstance(term, Field)]
        if len(self.factors) < max(len(term.factors) for term in fields):
            return "shared_in_time"
        rivals = [x for x in fields if len(x.factors) == len(self.factors)]
        rank = sum(other.mean_log_lengthscale < self.mean_log_lengthscale for other in rivals)
        return (
            "long_range" if rank == len(rivals) - 1 else "medium_range" if rank else "short_range"
        )
