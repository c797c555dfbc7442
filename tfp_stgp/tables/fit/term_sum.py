"""The covariance of a table's values: a sum of terms, plus noise."""

import dataclasses
import itertools
from collections.abc import Hashable, Sequence
from typing import Any

import gpflow
import numpy as np

from tfp_stgp.inference.reml.fisher import Parameters
from tfp_stgp.inference.reml.pairs import Pairs

from .geometry import Geometry
from .terms import KINDS, EachSeries, SharedNoise, TargetCovariance, Term
from .terms.base import variance_parameter
from .terms.field import is_small_map, starting_variance

_FIRST_NOISE = 0.1


def _starting_noise(geometry: Geometry) -> Parameters:
    """Return the log variance of the noise, with a prior that keeps it away from zero.

    Where rough terms could stand in for the noise, its likeliest value is often near zero, and
    intervals are then too narrow. So a vague prior is multiplied by the standard deviation, which
    raises the noise where that costs little likelihood. A small map's prior is narrow already.
    """
    noise = starting_variance(_FIRST_NOISE, geometry)
    if is_small_map(geometry):
        return noise
    shift = 0.5 / np.diag(noise.prior_precision)
    return dataclasses.replace(noise, prior_mean=noise.prior_mean + shift)


def _form(term: Term) -> Hashable:
    """Return what distinguishes a term from others, apart from the values of its parameters."""
    factors = ((type(x), getattr(x, "smoothness", None)) for x in term.factors)
    return term.role, *factors


@dataclasses.dataclass(frozen=True, eq=False)
class TermSum:
    """The default kernel in NumPy, with derivatives in its P parameters for Fisher scoring.

    Its variances are multiples of `unit`, so that a fit is the same for a target in any unit.
    """

    terms: tuple[Term, ...]
    log_noise: Parameters | None  # [T] log variances, or None if the likelihood has all the noise
    unit: float
    targets: TargetCovariance | None = None  # with several targets, a new term's first loading

    @classmethod
    def starting(cls, geometry: Geometry, periods: Sequence[float], variance: float) -> "TermSum":
        """Return the sum from which a search starts, for values of that variance."""
        # One series cannot show what it would share with those that `update` may bring.
        kinds = (EachSeries,) if geometry.series == 1 else KINDS
        terms = [term for kind in kinds for term in kind.starting(geometry, periods)]
        return cls(tuple(terms), _starting_noise(geometry), variance)

    def for_targets(self, geometry: Geometry, targets: TargetCovariance) -> "TermSum":
        """Return a starting sum in which each term has a covariance among several targets."""
        shares = _FIRST_NOISE / 2 * targets.spreads**2
        log_noise = Parameters.join([variance_parameter(share) for share in shares])
        terms = (*self.terms, SharedNoise.of(geometry, _FIRST_NOISE / 2))
        return TermSum((), log_noise, self.unit, targets).with_terms(terms)

    @property
    def signal_variance(self) -> float:
        return sum(term.variance for term in self.terms)

    @property
    def learned_noises(self) -> np.ndarray:
        """The variance [T] of each target's own noise, in `unit`."""
        if self.log_noise is None:
            return np.zeros(1 if self.targets is None else len(self.targets.spreads))
        return np.asarray(np.exp(self.log_noise.values))

    @property
    def noise_variances(self) -> np.ndarray:
        """The noises' variances [T], plus a jitter that lets the model's float type factor them."""
        jitter = float(np.finfo(gpflow.default_float()).eps) ** 0.7
        return self.learned_noises + jitter * self.signal_variance

    @property
    def noise_variance(self) -> float:
        return float(self.noise_variances.min())

    @property
    def _parts(self) -> list[Parameters]:
        of_terms = [part for term in self.terms for part in term.parts]
        return of_terms if self.log_noise is None else [*of_terms, self.log_noise]

    @property
    def parameters(self) -> Parameters:
        return Parameters.join(self._parts)

    def parameters_with_floors(self, longest_fall: float) -> Parameters:
        """Return `parameters`, with each log variance bounded at that far below its value."""
        parts = self._parts
        for index, part in enumerate(parts):
            if any(part is term.log_variance for term in self.terms):
                low = np.maximum(part.low, part.values - longest_fall)
                parts[index] = dataclasses.replace(part, low=low)
        return Parameters.join(parts)

    @property
    def parameter_count(self) -> int:
        return sum(map(len, self._parts))

    def with_values(self, values: np.ndarray) -> "TermSum":
        """Return the same terms with other values of `parameters`."""
        pieces = np.split(values, np.cumsum([len(part) for part in self._parts])[:-1])
        parts = map(Parameters.at, self._parts, pieces)
        terms = [x.with_parts(list(itertools.islice(parts, len(x.parts)))) for x in self.terms]
        return dataclasses.replace(self, terms=tuple(terms), log_noise=next(parts, None))

    def is_near(self, other: "TermSum") -> bool:
        """Return whether the other sum has the same terms, with no parameter doubled or halved.

        Pools and neighbours that suit one of them then suit the other.
        """
        if list(map(_form, self.terms)) != list(map(_form, other.terms)):
            return False
        count = sum(term.parameter_count for term in self.terms)
        moves = self.parameters.values[:count] - other.parameters.values[:count]
        return bool(np.abs(moves).max() < np.log(2))

    def with_zero_noise(self) -> "TermSum":
        """Return the sum with a noise of zero, which keeps its place among the `parameters`."""
        if self.log_noise is None:
            return self
        zero = dataclasses.replace(self.log_noise, values=np.full(len(self.log_noise), -np.inf))
        return dataclasses.replace(self, log_noise=zero)

    def with_terms(self, terms: tuple[Term, ...]) -> "TermSum":
        """Return a sum of other terms.

        The part of a dropped term's variance that was like noise is added to the noise.
        """
        roles, log_noise = [term.role for term in terms], self.log_noise
        dropped = [term for term in self.terms if term.role not in roles]
        freed = sum(term.noise_like_variance * self._shares(term) for term in dropped)
        if log_noise is not None:
            log_noise = log_noise.at(np.log(self.learned_noises + freed))
        if self.targets is not None:
            terms = tuple(
                term if term.loadings else dataclasses.replace(term, loadings=(self.targets,))
                for term in terms
            )
        return dataclasses.replace(self, terms=terms, log_noise=log_noise)

    def _shares(self, term: Term) -> np.ndarray:
        """Return each target's variance [T] in a term, divided by the mean over the targets."""
        return np.ones(1) if self.targets is None else np.diag(term.loadings[0].matrix)

    def at(self, pairs: Pairs, dtype: Any, slopes: np.ndarray | None = None) -> np.ndarray:
        """Return the covariances [pairs, B], and write derivatives into `slopes` [P, pairs, B]."""
        covariance, start = np.zeros(pairs.shape, dtype), 0
        for term in self.terms:
            end = start + term.parameter_count
            covariance += term.at(pairs, dtype, None if slopes is None else slopes[start:end])
            start = end
        codes = 0 if self.targets is None else pairs.codes(self.targets.column)
        covariance[pairs.diagonal] += self.noise_variances.astype(dtype)[codes]
        if slopes is not None and self.log_noise is not None:
            slopes[start:] = 0
            for code, noise in enumerate(self.learned_noises):
                slopes[start + code, pairs.diagonal] = noise * (codes == code)
        return covariance

    def kernel(self) -> gpflow.kernels.Sum:
        """Return the terms as a GPflow kernel, with each summand named as the summary names it."""
        names = [term.name(self.terms) for term in self.terms]
        kernels = []
        for index, (term, name) in enumerate(zip(self.terms, names, strict=True)):
            repeats = names[:index].count(name)
            kernels.append(term.kernel(self.unit, f"{name}_{repeats + 1}" if repeats else name))
        return gpflow.kernels.Sum(kernels)
