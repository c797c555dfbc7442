"""A drift: a level that wanders as a random walk, and is the same at every place.

A stationary term with a long lengthscale fits a sudden change of level about as well, but would
forecast a return to the old level. So a drift is preferred where the two fit equally.
"""

import dataclasses
from collections.abc import Iterator, Sequence

import gpflow
import numpy as np

from tfp_stgp.inference.reml.fisher import Parameters

from ..geometry import Geometry
from .base import Change, Term, variance_parameter
from .field import Field
from .matern import Matern

_LENGTHSCALE_IN_RECORDS = (
    # A Matérn-1/2 whose lengthscale is this many times the record's length acts as a random walk.
    100
)
_PREFERENCE_NATS = 1.0


@dataclasses.dataclass(frozen=True, eq=False)
class Drift(Term):
    """A random walk in time, written as a Matérn-1/2 with a very long, fixed lengthscale."""

    @classmethod
    def _as_fast_as(cls, fields: Sequence[Term], geometry: Geometry, share: float) -> "Drift":
        """Return a drift whose short-term variance is `share` times that of these fields."""
        pace = sum(x.variance / x.time_lengthscale for x in fields)
        steps = _LENGTHSCALE_IN_RECORDS * geometry.steps
        fixed = Parameters.logs_of(steps, 1.0, steps, steps)
        walk = dataclasses.replace(Matern.over_time(geometry, 0.5, steps), parameters=fixed)
        return cls("drift", variance_parameter(share * pace * steps), (walk,))

    @classmethod
    def changes(
        cls, terms: tuple[Term, ...], geometry: Geometry, has_noise: bool
    ) -> Iterator[Change]:
        """Propose a drift in place of all the slow fields, in place of one, or in addition."""
        if geometry.times == 1 or any(isinstance(term, Drift) for term in terms):
            return
        lasting = [x for x in terms if isinstance(x, Field) and x.time_lengthscale > 1]
        # A field is no change of level if its lengthscale is a few steps, or a small part of the
        # record.
        shortest = np.clip(10, geometry.steps / 30, geometry.steps / 5)
        long = [x for x in lasting if x.time_lengthscale > shortest]
        if not long:
            return
        for group in [lasting, *([field] for field in long)]:
            # A field that differs between places is a map, which a drift cannot stand for.
            if all(len(x.factors) == 1 or x.factors[1].lengthscales.min() > 4 for x in group):
                others = [term for term in terms if term not in group]
                label = "drift in place of", *(field.role for field in group)
                yield Change(
                    label, (*others, cls._as_fast_as(group, geometry, 1)), _PREFERENCE_NATS
                )
        yield Change(
            "add a drift", (*terms, cls._as_fast_as(long, geometry, 0.1)), -_PREFERENCE_NATS
        )

    def name(self, terms: Sequence[Term]) -> str:
        return "drift"

    def kernel(self, unit: float, name: str) -> gpflow.kernels.Product:
        kernel = super().kernel(unit, name)
        gpflow.set_trainable(kernel.kernels[0].lengthscales, False)
        return kernel
