"""The effects that `varying` asks for. Each is a loading times a season or a random walk."""

import dataclasses

import numpy as np

from ..data.scaling import Scaling
from ..data.varying import HOLIDAYS, Variation, period_name
from .effects.bases import Basis, Harmonics, Spline
from .effects.calendar_bases import ANY_HOLIDAY, Holidays
from .effects.products import BasisProduct, Covariate, Ramps
from .effects.regression import Effect
from .seasons import Seasons
from .settings import Settings

_FIRST_SHARE = 0.1  # of the target's variance, from which an effect's prior starts


@dataclasses.dataclass(frozen=True, eq=False)
class VaryingEffects:
    """A maker of these effects for the rows X."""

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

    def _loadings(self, what: str | float) -> list[Basis]:
        """Return the bases whose coefficients vary. Each makes an effect."""
        columns, settings = self.scaling.columns, self.settings
        if not isinstance(what, str):
            return [self._season(what, settings.varying_harmonics)]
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
        return [self.holidays.only(own_day & shared), self.holidays.only(own_day & ~shared)]

    def _process(self, variation: Variation, loading: Basis) -> Basis:
        """Return the basis over which a loading varies, as fine as the coefficients allow."""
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

    def of(self, variation: Variation, variance: float) -> list[Effect]:
        """Return the effects of one variation, for a target of that variance."""
        effects, name = [], self.name(variation)
        for loading in self._loadings(variation[0]):
            basis = BasisProduct.of(loading, self._process(variation, loading))
            if (size := len(basis.bands)) > self.settings.most_varying_coefficients:
                raise ValueError(
                    f"The effect of {name} would need {size:,} coefficients. Merge some of its "
                    "groups, or leave it out of `varying`."
                )
            sizes = _decay(basis.left)[basis.pairs[0]] * _decay(basis.right)[basis.pairs[1]]
            effects.append(Effect(name, basis, _FIRST_SHARE * variance * sizes))
        return effects


def _decay(basis: Basis) -> np.ndarray:
    """Return the functions' first prior variances, which are smaller for higher harmonics."""
    if isinstance(basis, Harmonics):
        return 1 / np.tile(basis.multiples, 2)
    return np.ones(len(basis.bands))
