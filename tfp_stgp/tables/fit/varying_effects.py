"""The effects that `varying` requests, which make a varying-coefficient model.

The *loading* is the basis whose coefficients vary: a covariate, a season or the holidays. It is
multiplied by a season or a random walk in time, or its coefficients are a field over space.
"""

import dataclasses
import functools

import numpy as np

from ..data.scaling import Scaling
from ..data.varying import HOLIDAYS, SPACE, Variation, period_name
from .effects.bases import Basis, Harmonics, Plane, Spline
from .effects.calendar_bases import ANY_HOLIDAY, Holidays
from .effects.knots import Knots
from .effects.products import BasisProduct, Covariate, Ramps
from .effects.regression import Effect
from .geometry import Geometry
from .seasons import Seasons
from .settings import Settings

_FIRST_SHARE = 0.1  # An effect's prior variance starts at this share of the target's variance.


@dataclasses.dataclass(frozen=True, eq=False)
class VaryingEffects:
    """A factory of varying effects for the rows X [N, D]."""

    X: np.ndarray
    scaling: Scaling
    seasons: Seasons
    holidays: Holidays | None
    settings: Settings

    def _season(self, period: float, most: int) -> Harmonics:
        found = self.seasons.harmonics([period / self.scaling.spreads[0]], most)
        if not found:
            raise ValueError(
                f"`varying` has the period {period_name(period, self.scaling.columns)}, which the "
                "data cannot show. Give one of at least two gaps between rows."
            )
        return found[0]

    def _loadings(self, what: str | float, by_place: bool) -> list[Basis]:
        """Return the bases whose coefficients vary. Each makes an effect."""
        columns, settings = self.scaling.columns, self.settings
        if not isinstance(what, str):
            most = settings.modulating_harmonics if by_place else settings.varying_harmonics
            return [self._season(what, most)]
        if what in columns.covariates:
            column = self.scaling.covariates[columns.covariates.index(what)]
            if what not in columns.smooth:
                return [Covariate(column)]
            curve = Spline.through(self.X[:, column], column, settings.varying_curve_knots)
            return [Covariate(column), curve]
        if what in (groups := list(dict(columns.groups))):
            column = self.scaling.groups[groups.index(what)]
            return [Covariate(column, np.unique(self.X[:, column]))]
        assert what == HOLIDAYS and self.holidays
        own_day, shared = self.holidays.on_the_day, self.holidays.codes == ANY_HOLIDAY
        if by_place:  # One holiday has too few days to show a map of its own.
            return [self.holidays.subset(own_day & shared)]
        return [self.holidays.subset(own_day & shared), self.holidays.subset(own_day & ~shared)]

    def _process(self, variation: Variation, loading: Basis) -> Basis:
        """Return the season or random walk that multiplies a loading, as fine as is affordable."""
        (what, with_what), settings = variation, self.settings
        most = max(settings.varying_coefficients // len(loading.bands), 4)
        if not isinstance(with_what, str):
            most = most // 2 if isinstance(what, str) else settings.modulating_harmonics
            return self._season(with_what, min(most, settings.most_varying_harmonics))
        if not np.ptp(self.X[:, 0]):
            raise ValueError("All rows have one time, so nothing can vary with 'time'.")
        return Ramps.over(self.X[:, 0], int(np.clip(most, *settings.varying_ramps)))

    def name(self, variation: Variation) -> str:
        columns = self.scaling.columns
        what, with_what = (x if isinstance(x, str) else period_name(x, columns) for x in variation)
        return f"{'season ' * (not isinstance(variation[0], str))}{what} by {with_what}"

    def _require_affordable(self, name: str, coefficients: int) -> None:
        if coefficients > self.settings.most_varying_coefficients:
            raise ValueError(
                f"The effect of {name} would need {coefficients:,} coefficients. Merge some of its "
                "groups, or leave it out of `varying`."
            )

    @functools.cached_property
    def _geometry(self) -> Geometry:
        scaling = self.scaling
        return Geometry.of(self.X, 1.0, scaling.space_axes, 2 if scaling.columns.degrees else 0)

    def by_place(self, name: str, loading: Basis, variance: float) -> Effect:
        """Return the effect in which a loading's coefficients are a field over space."""
        geometry, settings = self._geometry, self.settings
        size = len(loading.bands) * len(self.scaling.columns.target_columns)  # at each knot
        if geometry.places == 1:
            raise ValueError(
                f"All rows have one place, so the effect of {name} cannot be learned. Leave it out."
            )
        affordable = max(settings.place_coefficients // size, settings.knots[0])
        count = min(affordable, settings.knots[1])
        # Each station with a long record shows its own effect, so more of those are worth a knot.
        stations = min(affordable, max(count, len(self.X) // settings.rows_per_station))
        knots = Knots.over(self.X, geometry, count, stations, _FIRST_SHARE * variance)
        self._require_affordable(name, size * len(knots.places))
        # Wrapping the loading in a product keeps it from being mistaken for the trend, curve or
        # season from which it departs.
        basis = BasisProduct.of(loading, Plane())
        return Effect(name, basis, knots.first_variance * _decay(loading), knots, shrunk=False)

    def of(self, variation: Variation, variance: float) -> list[Effect]:
        """Return the effects of one variation, for a target of that variance."""
        effects, name = [], self.name(variation)
        loadings = self._loadings(variation[0], variation[1] == SPACE)
        if variation[1] == SPACE:
            return [self.by_place(name, loading, variance) for loading in loadings]
        for loading in loadings:
            basis = BasisProduct.of(loading, self._process(variation, loading))
            self._require_affordable(name, len(basis.bands))
            sizes = _decay(basis.left)[basis.pairs[0]] * _decay(basis.right)[basis.pairs[1]]
            effects.append(Effect(name, basis, _FIRST_SHARE * variance * sizes))
        return effects


def _decay(basis: Basis) -> np.ndarray:
    """Return the functions' first prior variances, which are smaller for higher harmonics."""
    if isinstance(basis, Harmonics):
        return 1 / np.tile(basis.multiples, 2)
    return np.ones(len(basis.bands))
