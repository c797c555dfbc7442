"""A term of a table's kernel: a variance times some correlations, times any loadings.

Terms are evaluated in NumPy at `Pairs`: all pairs of rows within each of B blocks, which gives
arrays [pairs, B]. A `slopes` argument is an output array for the derivatives in the parameters.
"""

import dataclasses
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, Self

import gpflow
import numpy as np

from tfp_stgp.foundations.parameters import log_scale_parameter
from tfp_stgp.inference.neighbours.lags import LagForm
from tfp_stgp.inference.neighbours.rankings import Metric
from tfp_stgp.inference.reml.fisher import Parameters
from tfp_stgp.inference.reml.pairs import Pairs

from ..geometry import Geometry
from .matern import Matern

_VARIANCE_PRIOR_WIDTH = 5.0  # the standard deviation of a log variance; it only stops divergence
# Beyond this exponent a covariance is negligible, and its products would be subnormal numbers,
# which are slow.
_LARGEST_EXPONENT = {np.float32: 25.0, np.float64: 100.0}


class Correlation(Protocol):
    """A factor of a term that is never negative, and has the form polynomial × exp(-exponent)."""

    @property
    def parameters(self) -> Parameters: ...

    @property
    def inputs(self) -> Hashable:
        """A key for the inputs that the factor reads. Equal keys may share neighbours."""

    def at(self, pairs: Pairs, dtype: Any, log_slopes: np.ndarray | None) -> tuple[Any, Any]:
        """Return the polynomial [pairs, B], or None if it is 1, and the exponent [pairs, B].

        The derivatives of the factor's log are written into `log_slopes` [parameters, pairs, B].
        """

    def kernel(self) -> gpflow.kernels.Kernel:
        """Return the factor as a GPflow kernel of variance 1."""

    def search_lengthscales(self) -> np.ndarray:
        """Return the lengthscales, clipped to the range in which they change the neighbours."""

    def lag_form(self) -> LagForm:
        """Return the factor as the search for neighbours takes it, with clipped lengthscales."""


class TermLoading(Protocol):
    """A factor of a term that may be zero or negative, such as a covariance among targets."""

    @property
    def parameters(self) -> Parameters: ...

    def at(self, pairs: Pairs, dtype: Any, slopes: np.ndarray | None) -> np.ndarray:
        """Return the factor, and write its derivatives into `slopes` [parameters, pairs, B]."""

    def kernel(self) -> gpflow.kernels.Kernel:
        """Return the factor as a GPflow kernel whose variance is about 1."""


class Change(NamedTuple):
    """A proposal of terms to replace the present ones."""

    label: Hashable  # Each change is tried once.
    terms: tuple["Term", ...]
    bonus: float = 0.0  # nats in its favour, added to its gain in likelihood


def variance_parameter(start: float) -> Parameters:
    """Return a log variance that starts at log(start), with a vague prior centred there."""
    return Parameters.logs_of(start, _VARIANCE_PRIOR_WIDTH**2, 1e-12, 1e12)


@dataclasses.dataclass(frozen=True, eq=False)
class Term:
    """One summand of the kernel. Each subclass is a kind of term.

    Its variance is in the unit of the `TermSum` that holds it, and its first factor is over time.
    """

    role: str  # a label given at its creation, which identifies it during the search
    log_variance: Parameters
    factors: tuple[Any, ...]  # each is a `Correlation`
    loadings: tuple[Any, ...] = ()  # each is a `TermLoading`

    @classmethod
    def starting(cls, geometry: Geometry, periods: Sequence[float]) -> list["Term"]:
        """Return the terms of this kind from which a search starts, for values of variance 1."""
        return []

    @classmethod
    def changes(
        cls, terms: tuple["Term", ...], geometry: Geometry, has_noise: bool
    ) -> Iterator[Change]:
        """Yield the changes that this kind proposes to the present terms.

        :param has_noise: whether the model already accounts for variation from row to row.
        """
        return iter(())

    def name(self, terms: Sequence["Term"]) -> str:
        """Return what the summary calls this term, among all the terms."""
        raise NotImplementedError

    @property
    def variance(self) -> float:
        return float(np.exp(self.log_variance.values[0]))

    @property
    def time_lengthscale(self) -> float:
        """The lengthscale in time, in usual gaps."""
        return float(self.factors[0].lengthscales[0])

    @property
    def noise_like_variance(self) -> float:
        """The part of the variance that fades before the next time or the next place."""
        materns = [x for x in self.factors if isinstance(x, Matern) and x.parameters.free_count]
        shortest = min((x.lengthscales.max() / x.gap for x in materns), default=np.inf)
        return float(self.variance * np.exp(-shortest))

    @property
    def parts(self) -> list[Parameters]:
        """The parameters of the variance, of each factor and of each loading, in that order."""
        return [self.log_variance, *(x.parameters for x in (*self.factors, *self.loadings))]

    @property
    def parameter_count(self) -> int:
        return sum(map(len, self.parts))

    def with_parts(self, parts: Sequence[Parameters]) -> Self:
        """Return the term with other parameters, given in the order of `parts`."""
        pairs = zip((*self.factors, *self.loadings), parts[1:], strict=True)
        moved = tuple(dataclasses.replace(factor, parameters=x) for factor, x in pairs)
        factors, loadings = moved[: len(self.factors)], moved[len(self.factors) :]
        return dataclasses.replace(self, log_variance=parts[0], factors=factors, loadings=loadings)

    def at(self, pairs: Pairs, dtype: Any, slopes: np.ndarray | None) -> np.ndarray:
        """Return the covariances [pairs, B], and write derivatives into `slopes` [P, pairs, B]."""
        polynomials, exponents, start = [], [], 1
        for factor in self.factors:
            end = start + len(factor.parameters)
            own_slopes = None if slopes is None else slopes[start:end]
            polynomial, exponent = factor.at(pairs, dtype, own_slopes)
            polynomials += [] if polynomial is None else [polynomial]
            exponents.append(exponent)
            start = end
        exponent = np.minimum(sum(exponents[1:], exponents[0]), _LARGEST_EXPONENT[dtype])
        covariance = np.exp(np.subtract(dtype(self.log_variance.values[0]), exponent, out=exponent))
        for polynomial in polynomials:
            covariance *= polynomial
        if slopes is not None:
            slopes[0] = covariance
            slopes[1:start] *= covariance
        # A loading may have no logarithm, so this is the product rule.
        for loading in self.loadings:
            end = start + len(loading.parameters)
            values = loading.at(pairs, dtype, None if slopes is None else slopes[start:end])
            if slopes is not None:
                slopes[:start] *= values
                slopes[start:end] *= covariance
            covariance *= values
            start = end
        return np.asarray(covariance)

    def kernel(self, unit: float, name: str) -> gpflow.kernels.Product:
        """Return the term as a GPflow kernel, whose first factor holds the variance."""
        factors = [factor.kernel() for factor in (*self.factors, *self.loadings)]
        factors[0].variance = log_scale_parameter(unit * self.variance)
        return gpflow.kernels.Product(factors, name)

    @property
    def inputs(self) -> Hashable:
        """A key for the inputs that the term reads. Terms with equal keys may share neighbours."""
        return tuple(factor.inputs for factor in self.factors)

    def log_search_lengthscales(self) -> np.ndarray:
        """Return the log lengthscales less their mean. Only ratios decide which rows are near."""
        logs = np.log(np.concatenate([factor.search_lengthscales() for factor in self.factors]))
        return np.asarray(logs - logs.mean())

    def metric(self) -> Metric:
        """Return the metric in which this term's neighbours are found."""
        return Metric(tuple(factor.lag_form() for factor in self.factors))


def replaced(terms: tuple[Term, ...], old: Term, *new: Term) -> tuple[Term, ...]:
    """Return the terms with one of them replaced by any number of others."""
    return tuple(x for term in terms for x in (new if term is old else [term]))
