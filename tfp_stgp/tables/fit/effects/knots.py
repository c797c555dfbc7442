"""The coefficients of an effect that differs by place: a Matérn field, represented at knots.

If the rows come from stations, those are the knots and the field is exact. Among many scattered
places the knots are fewer than the rows, and a row's coefficient is kriged from theirs (the
predictive process of Banerjee, Gelfand, Finley and Sang, 2008).

The field's kernel is fitted by the marginal likelihood. If the rows give the coefficients the
precision P and the shift h, and their prior covariance is K = T T', then

    loss = log det(I + T'P T) / 2 - h'(K⁻¹ + P)⁻¹ h / 2.

With W = (P⁻¹ + K)⁻¹ and α = W P⁻¹ h, its gradient and information are as in `reml/exact.py`.
"""

import dataclasses
import functools
from collections.abc import Iterable

import numpy as np
import scipy.linalg
import scipy.spatial
import scipy.special

from tfp_stgp.inference.data.timeline import distinct_places
from tfp_stgp.inference.reml import fisher
from tfp_stgp.inference.reml.fisher import Evaluation, Parameters
from tfp_stgp.inference.reml.pairs import Pairs
from tfp_stgp.inference.spaces.pseudo_points import k_means

from ..geometry import Geometry, by_column, columns_of
from ..terms.matern import Matern
from .levels import MaternLevels

_SMOOTHNESS = 1.5
_OWN_REACH = 0.1  # the lengthscale of the nugget, as a share of the knots' spacing
_FIRST_OWN_SHARE, _LEAST_OWN_SHARE = 0.1, 1e-4
_PRIOR_WIDTH = 2.5  # the standard deviation of the log variances, and of the nugget's logit
_VARIANCE_RANGE = 1e8  # the factor by which a variance may move from its start
# Fisher scoring stops after these steps, or at a gain below this many nats.
_STEPS, _TOLERANCE = 20, 0.1


@dataclasses.dataclass(frozen=True, eq=False)
class Knots(MaternLevels):
    """Levels at knots, whose field is a smooth Matérn plus a nugget: each station's own part."""

    smooth: Matern
    own_logit: Parameters  # the logit of the nugget's share of the variance
    first_variance: float  # the centre of the prior on the effect's variance
    most_stations: int  # how many knots `update` may make of stations; 0 for scattered places

    @classmethod
    def over(
        cls, X: np.ndarray, geometry: Geometry, count: int, most_stations: int, variance: float
    ) -> "Knots":
        """Return knots at the distinct places of the rows X.

        If those are more than `most_stations`, the knots are `count` k-means centres instead.
        """
        columns = columns_of(geometry.axes)
        places, share = distinct_places(X, columns)[0], _FIRST_OWN_SHARE
        bounds = scipy.special.logit([_LEAST_OWN_SHARE, 1 - _LEAST_OWN_SHARE])
        spreads = by_column(geometry.axes, geometry.spreads)
        if len(places) > most_stations:
            centres = np.pad(k_means(places, columns, count, spreads), [(0, 0), (1, 0)])
            places, most_stations = distinct_places(centres, columns)[0], 0
            share, bounds = _LEAST_OWN_SHARE, bounds[[0, 0]]
        points = places[:, columns] / spreads
        spacing = min(float(np.median(scipy.spatial.KDTree(points).query(points, 2)[0][:, 1])), 1)
        smooth = Matern.over_space(geometry._replace(spacing=spacing), _SMOOTHNESS, 1)
        # The knots cannot show anything that is finer than their spacing.
        low = np.full(len(geometry.axes), np.log(spacing))
        smooth = dataclasses.replace(
            smooth, parameters=dataclasses.replace(smooth.parameters, low=low)
        )
        start = scipy.special.logit([share])
        own = Parameters(start, start, np.eye(1) / _PRIOR_WIDTH**2, bounds[:1], bounds[1:])
        return cls(places, tuple(columns), smooth, own, variance, most_stations)

    @property
    def shares(self) -> np.ndarray:
        """The shares [2] of the variance that the smooth part and the nugget have."""
        return np.asarray(scipy.special.expit(self.own_logit.values * [-1, 1]))

    @property
    def own_lengthscales(self) -> np.ndarray:
        return by_column(self.smooth.axes, _OWN_REACH * self.smooth.gap * self.smooth.scales)

    def terms(self) -> Iterable[tuple[float, float, np.ndarray]]:
        (rest, share), smooth = self.shares, self.smooth
        lengthscales = by_column(smooth.axes, smooth.lengthscales * smooth.scales)
        return (rest, smooth.smoothness, lengthscales), (share, 0.5, self.own_lengthscales)

    def seen_in(self, X: np.ndarray) -> "Knots":
        moved = super().seen_in(X) if self.most_stations else self
        return moved if len(moved.places) <= self.most_stations else self

    def index(self, X: np.ndarray) -> np.ndarray | None:
        distances, index = self._nearest(X)
        return None if distances.any() else index

    def with_values(self, values: np.ndarray) -> "Knots":
        """Return the knots with other parameters: the log lengthscales, and then `own_logit`."""
        smooth = dataclasses.replace(self.smooth, parameters=self.smooth.parameters.at(values[:-1]))
        return dataclasses.replace(self, smooth=smooth, own_logit=self.own_logit.at(values[-1:]))


class FieldLikelihood:
    """The marginal likelihood of an effect's field, whose S knots each have k coefficients.

    Its parameters are the log of a factor on each band's variances, and then those of the knots.

    :param variances: [k], the present prior variances.
    :param bands: [k], labels from 0. The variances with one label keep their ratios.
    :param precision: P, [S k, S k], knot by knot.
    :param shift: h, [S k].
    """

    def __init__(
        self,
        knots: Knots,
        variances: np.ndarray,
        bands: np.ndarray,
        precision: np.ndarray,
        shift: np.ndarray,
    ) -> None:
        self._knots, self._variances, self._bands = knots, variances, bands
        self._precision, self._shift = precision, shift
        self._pairs, self._band_count = Pairs(knots.places[:, None]), int(bands.max()) + 1

    def _matrix(self, packed: np.ndarray) -> np.ndarray:
        """Return the symmetric matrix [S, S] whose lower triangle is `packed` [pairs, 1]."""
        pairs, matrix = self._pairs, np.empty([len(self._knots.places)] * 2)
        matrix[pairs.later, pairs.earlier] = matrix[pairs.earlier, pairs.later] = packed[:, 0]
        return matrix

    @functools.cached_property
    def _own_correlation(self) -> np.ndarray:
        points = self._knots.places[:, self._knots.columns] / self._knots.own_lengthscales
        return np.asarray(np.exp(-scipy.spatial.distance.cdist(points, points)))

    def _correlation(self, knots: Knots) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the correlation [S, S] of the knots, and its derivative in each parameter."""
        log_slopes = np.empty([len(knots.smooth.parameters), *self._pairs.shape])
        polynomial, exponent = knots.smooth.at(self._pairs, np.float64, log_slopes)
        smooth, (rest, share) = self._matrix(polynomial * np.exp(-exponent)), knots.shares
        slopes = [rest * smooth * self._matrix(x) for x in log_slopes]
        slopes.append(rest * share * (self._own_correlation - smooth))
        return rest * smooth + share * self._own_correlation, slopes

    def _at(self, values: np.ndarray) -> tuple[Knots, np.ndarray]:
        """Return the knots and the prior variances [k] at these values of the parameters."""
        factors, of_knots = np.split(values, [self._band_count])
        return self._knots.with_values(of_knots), self._variances * np.exp(factors)[self._bands]

    def evaluate(self, values: np.ndarray) -> Evaluation | None:
        """Return the loss, its gradient and its information, or None if a factorisation fails.

        The loss is 0 for an effect that is the same at every place.
        """
        knots, variances = self._at(values)
        (C, slopes), count, size = self._correlation(knots), len(knots.places), len(variances)

        def by_root(columns: np.ndarray) -> np.ndarray:
            """Return T' columns, for T = chol(C) ⊗ diag(√variances)."""
            product = (root.T @ columns.reshape(count, -1)).reshape(count, size, -1)
            return np.reshape(product * np.sqrt(variances)[:, None], (count * size, -1))

        try:
            root = np.linalg.cholesky(C)
            half = by_root(np.column_stack([self._precision, self._shift]))
            factor = np.linalg.cholesky(by_root(half[:, :-1].T) + np.eye(count * size))
        except np.linalg.LinAlgError:
            return None
        white = scipy.linalg.solve_triangular(factor, half, lower=True, check_finite=False)
        explained = white.T @ white
        W, alpha = self._precision - explained[:-1, :-1], self._shift - explained[:-1, -1]
        loss = np.log(np.diag(factor)).sum() - explained[-1, -1] / 2

        # Each derivative of K is a matrix over the knots ⊗ a diagonal over the functions.
        changes = [(C, variances * (self._bands == band)) for band in range(self._band_count)]
        changes += [(slope, variances) for slope in slopes]
        alpha, own_blocks = (
            alpha.reshape(count, size),
            np.einsum("ajbj->jab", W.reshape(2 * [count, size])),
        )
        traces = np.array([np.tensordot(own_blocks, x, 2) @ sizes for x, sizes in changes])
        moves = np.array([np.ravel(x @ alpha * sizes) for x, sizes in changes])
        gradient = (traces - moves @ alpha.ravel()) / 2
        return Evaluation(float(loss), gradient, moves @ W @ moves.T / 2)

    def optimum(self) -> tuple[Knots, np.ndarray]:
        """Fit the kernel by Fisher scoring, and return the knots and the prior variances [k]."""
        knots, bands = self._knots, self._bands
        present = np.bincount(bands, self._variances) / np.bincount(bands)
        centre, reach = np.log(knots.first_variance / present), np.log(_VARIANCE_RANGE)
        precision = np.eye(len(centre)) / _PRIOR_WIDTH**2
        factors = Parameters(0 * centre, centre, precision, centre - reach, centre + reach)
        start = Parameters.join([factors, knots.smooth.parameters, knots.own_logit])
        found = fisher.minimise(self.evaluate, start, _STEPS, _TOLERANCE)
        return self._at((found or start).values)
