"""The parameters of a kernel and of a likelihood, as named quantities in the table's own units.

A model sees scaled columns X and a scaled target. The functions here undo that scaling, and turn
variances into standard deviations. They give no errors: `parameters.py` adds those.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import gpflow
import numpy as np
import scipy.special
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow.kernels import Kernel

from tfp_stgp.kernels import Rotated, Separable
from tfp_stgp.likelihoods.censored import uncensored
from tfp_stgp.sde.factors import Factor

from ..data.scaling import Scaling
from ..data.schema import Schema
from ..families import family_of
from ..fit.terms.series import is_same_series

ANY, POSITIVE = (-math.inf, math.inf), (0.0, math.inf)
DAYS, WANDER, AZIMUTH = "days", "wander over the record", "azimuth"
YEAR = 365.2425
_LONG_SPREAD = 100  # If the times' standard deviation exceeds these days, a trend is per year.


class Quantity(NamedTuple):
    """One reported number, which is a row of `TableModel.parameters`."""

    part: str  # of the model: a term, a covariate, the noise
    what: str  # such as "std" or "lengthscale in time". A part with one number needs none.
    estimate: float
    unit: str = ""
    support: tuple[float, float] = POSITIVE
    error: float = 0.0  # the standard error, which is zero if the value is fixed
    extent: float = math.inf  # of the data, along a lengthscale's direction

    @property
    def name(self) -> str:
        return f"{self.part} {self.what}".strip()

    def interval(self, level: float) -> tuple[float, float]:
        """Return the ends of the central interval of that level.

        The estimate is taken to be Gaussian on the scale where its support has no ends: as it is,
        in the log, or in the logit.
        """
        (low, high), value = self.support, self.estimate
        reach = self.error * scipy.special.ndtri((1 + level) / 2) * np.array([-1, 1])
        if self.what == AZIMUTH:  # Half a turn holds every direction.
            reach = reach.clip(-90, 90)
        if self.support == ANY or not self.error or not low < value < high:
            ends = np.clip(value + reach, low, high)
        elif high == math.inf:
            with np.errstate(over="ignore"):
                ends = value * np.exp(reach / value)
        else:
            share = (value - low) / (high - low)
            logits = scipy.special.logit(share) + reach / ((value - low) * (1 - share))
            ends = low + (high - low) * scipy.special.expit(logits)
        return float(ends[0]), float(ends[1])


class Units(NamedTuple):
    """The scales and extents with which a model's numbers are put into the table's units."""

    scaling: Scaling
    target: str  # the unit of f, if it has one
    X: np.ndarray  # [R, D], a random sample of the rows
    extents: np.ndarray  # [D], the range of each column over all the rows
    time_gap: float  # the median gap between successive times

    @classmethod
    def of(cls, model: Any, scaling: Scaling, units: str | None) -> "Units":
        """Return the units of a model, where `units` is the user's name for the target's unit."""
        X, target = model.data[0].numpy(), "" if family_of(model.likelihood).link else units or ""
        some = np.random.default_rng(0).choice(len(X), min(len(X), 2000), replace=False)
        gaps = np.diff(np.unique(X[:, 0]))
        return cls(scaling, target, X[some], np.ptp(X, axis=0), np.median(gaps) if len(gaps) else 0)

    @property
    def time(self) -> str:
        """The unit of lengths of time: days or, for a column of plain numbers, none."""
        return DAYS if self.scaling.columns.dated or self.scaling.columns.durations else ""

    @property
    def few_rows(self) -> np.ndarray:
        """A copy [20, D] of a few rows of X, over which prior variances are averaged."""
        return self.X[:20].astype(gpflow.default_float())

    def directions(self) -> list[tuple[str, str, float]]:
        """Return, for each column of X, its direction in words, its unit, and its scale.

        The scale is the number of those units in one unit of X.
        """
        columns, spreads = self.scaling.columns, self.scaling.spreads
        result, angles = [("in time", self.time, 1.0)], columns.plane if columns.degrees else ()
        if angles:
            result += [(words, "km", 1.0) for words in ("upwards", "east-west", "north-south")]
        for i, name in enumerate(columns.inputs[1:], 1):
            if i not in angles:
                result.append((f"in {name}", dict(columns.space_units).get(name, ""), spreads[i]))
        if self.scaling.side_column is not None:
            result.insert(self.scaling.side_column, ("in the side of the limit", "", 1.0))
        return result


def trend_unit(spread: float, columns: Schema) -> tuple[float, str]:
    """Return the span in which a trend is given, and its name, for times of that spread."""
    if not (columns.dated or columns.durations):
        return 1.0, f"per unit of {columns.time}"
    return (YEAR, "a year") if spread > _LONG_SPREAD else (1.0, "a day")


def terms_of(kernel: Kernel) -> list[Kernel]:
    """Return the summands of a kernel. A kernel that is no sum is its own only term."""
    return list(kernel.kernels) if isinstance(kernel, gpflow.kernels.Sum) else [kernel]


def term_name(term: Kernel) -> str:
    return str(term.name).replace("_", " ")


def numbered(names: list[str]) -> list[str]:
    """Return the names made distinct: the second "season" becomes "season 2", and so on."""
    counts: dict[str, int] = {}
    result = []
    for name in names:
        counts[name] = counts.get(name, 0) + 1
        result.append(f"{name} {counts[name]}" if counts[name] > 1 else name)
    return result


def named_terms(kernel: Kernel) -> dict[str, Kernel]:
    """Return a kernel's terms, by the distinct names under which they are reported."""
    terms = terms_of(kernel)
    return dict(zip(numbered(list(map(term_name, terms))), terms, strict=True))


def factors_of(kernel: Kernel, given: tuple[int, ...]) -> list[Factor]:
    """Return the factors of a product kernel that is called with the `given` columns of X.

    A factor that only keeps separate series apart is left out, since it has nothing to report.
    """
    if isinstance(kernel, Separable):
        return factors_of(kernel.time, given[:1]) + factors_of(kernel.space, given[1:])
    if isinstance(kernel, gpflow.kernels.Product):
        return [factor for part in kernel.kernels for factor in factors_of(part, given)]
    return [] if is_same_series(kernel) else [Factor(kernel, given)]


def shown_factors(term: Kernel, units: Units) -> list[Factor]:
    """Return a term's factors, without the one over time if all the rows have the same time."""
    factors = factors_of(term, tuple(range(units.X.shape[1])))
    return [x for x in factors if units.extents[0] or x.active() != (0,)]


def factor_kinds(term: Kernel, units: Units) -> list[type]:
    """Return the class of each of a term's `shown_factors`, looking inside a `Rotated` one."""
    kernels = (x.kernel for x in shown_factors(term, units))
    return [type(x.kernel if isinstance(x, Rotated) else x) for x in kernels]


def parameters_in(module: Any) -> dict[str, gpflow.Parameter]:
    """Return a module's GPflow parameters by their paths, without any network's weights."""
    found = gpflow.utilities.leaf_components(module) if isinstance(module, tf.Module) else {}
    return {
        path.partition(".")[2]: leaf
        for path, leaf in found.items()
        if isinstance(leaf, gpflow.Parameter)
    }


def _support(parameter: gpflow.Parameter) -> tuple[float, float]:
    """Return the least and the greatest value that a parameter's transform allows."""
    variable, transform = parameter.unconstrained_variable, parameter.transform
    if transform is None:
        return ANY
    low, high = (transform.forward(tf.zeros_like(variable) + x).numpy() for x in (-50, 50))
    if isinstance(transform, tfp.bijectors.Sigmoid):
        return float(low.min()), float(high.max())
    return POSITIVE if low.min() >= 0 else ANY


def unscaled_quantities(part: str, path: str, parameter: gpflow.Parameter) -> Iterator[Quantity]:
    """Yield each entry of a trainable parameter unscaled, since its meaning is not known."""
    values, support = parameter.numpy(), _support(parameter)
    for index, value in np.ndenumerate(values) if parameter.trainable else ():
        what = f"{path}{list(index)}" if values.size > 1 else path
        yield Quantity(part, what, float(value), support=support)


def _lengthscales(
    part: str, parameter: gpflow.Parameter, active: list[int], units: Units
) -> Iterator[Quantity]:
    """Yield the lengthscales of a factor that reads the `active` columns of X.

    On the globe a place has three columns: up, east and north. A lengthscale upwards that is tied
    to the one eastwards is not reported again.
    """
    directions, values = units.directions(), np.ravel(parameter.numpy()).astype(float)
    is_tied = len(values) > np.size(
        parameter.unconstrained_variable
    )  # Up has the lengthscale of east.
    if len(active) > len(values):
        in_space = set(active) <= set(units.scaling.space)
        what, unit = ("in space", directions[active[0]][1]) if in_space else ("", "")
        extent = float(np.linalg.norm(units.extents[active]))
        yield Quantity(part, f"lengthscale {what}".strip(), values[0], unit, extent=extent)
        return
    for index, column in enumerate(np.broadcast_to(active, len(values))):
        (words, unit, size), extent = directions[column], units.extents[column]
        if words == "upwards" and is_tied:
            continue
        if words == "east-west":
            extent = math.hypot(extent, units.extents[column - 1])
        yield Quantity(
            part, f"lengthscale {words}", size * values[index], unit, extent=size * extent
        )


def _map_plane(units: Units) -> tuple[int, int]:
    """Return the columns of X that point east and north."""
    return (2, 3) if units.scaling.columns.degrees else (1, 2)


def _ranges_on_a_map(factor: Factor, units: Units) -> dict[int, float] | None:
    """Return each column's lengthscale, if a factor is a `Rotated` that turns them on the map.

    The two columns that are turned come first, and the angle is from the first to the second.
    """
    kernel, active = factor.kernel, factor.active()
    if not isinstance(kernel, Rotated) or len(units.scaling.columns.space) < 2:
        return None
    if not isinstance(kernel.kernel, gpflow.kernels.IsotropicStationary):
        return None
    plane = [active[x] for x in kernel.turned_columns(len(active))]
    columns = Factor(kernel.kernel, active).active()
    if not set(plane) == set(_map_plane(units)) <= set(columns):
        return None
    values = np.broadcast_to(np.array(kernel.kernel.lengthscales, float), len(columns))
    return dict.fromkeys(plane, 0.0) | dict(zip(columns, values, strict=True))


def _anisotropy(
    part: str, angle: float, ranges: dict[int, float], units: Units
) -> Iterator[Quantity]:
    """Yield the ellipse of ranges as GSLIB and gstat give it: its two axes and its azimuth."""
    (first, along), (second, across), *others = ranges.items()
    directions, (east, north) = units.directions(), _map_plane(units)
    unit = directions[east][1] if directions[east][1] == directions[north][1] else ""
    extent = float(np.hypot(*units.extents[[east, north]]))
    minor, major = sorted([along, across])
    yield Quantity(part, "major range", major, unit, extent=extent)
    yield Quantity(part, "minor range", minor, unit, extent=extent)
    angle += math.pi / 2 * (along < across)
    step = {first: math.cos(angle), second: math.sin(angle)}
    columns = units.scaling.columns
    origin = "north" if columns.degrees else f"+{columns.space[1]}"
    azimuth = math.degrees(math.atan2(step[east], step[north])) % 180
    yield Quantity(part, AZIMUTH, azimuth, f"degrees clockwise from {origin}", ANY)
    for column, value in others:
        words, unit, size = directions[column]
        if words != "upwards":  # That only follows the globe's curve.
            extent = size * units.extents[column]
            yield Quantity(part, f"lengthscale {words}", size * value, unit, extent=extent)


def _factor_quantities(part: str, factor: Factor, units: Units) -> Iterator[Quantity]:
    """Yield the parameters of one factor of the term `part`, other than its variance."""
    active, parameters = list(factor.active()), parameters_in(factor.kernel)
    if ranges := _ranges_on_a_map(factor, units):
        yield from _anisotropy(part, float(np.asarray(factor.kernel.angle)), ranges, units)
        parameters = parameters_in(factor.kernel.kernel)
        parameters.pop("lengthscales", None)
    for path, parameter in parameters.items():
        values = np.ravel(parameter.numpy()).astype(float)
        if path in ("variance", "base_kernel.variance") and len(values) == 1:
            continue  # The term's std stands for it.
        if path == "lengthscales" and (len(values) in (1, len(active)) or len(active) == 1):
            yield from _lengthscales(part, parameter, active, units)
        elif path in ("period", "frequencies") and active == [0] and values.all():
            periods = values if path == "period" else 1 / np.abs(values)
            yield from (Quantity(part, "period", x, units.time) for x in periods)
        elif path == "base_kernel.lengthscales":
            yield from unscaled_quantities(part, "width", parameter)
        else:
            yield from unscaled_quantities(part, path, parameter)


def kernel_quantities(kernel: Kernel, units: Units) -> Iterator[Quantity]:
    """Yield each term's standard deviation, followed by the parameters of its factors.

    A drift has, in place of its variance and its lengthscale, the standard deviation of its change
    over the record.
    """
    spread = units.scaling.spread
    for part, term in named_terms(kernel).items():
        factors = shown_factors(term, units)
        variance = float(np.mean(term(units.few_rows, full_cov=False)))
        of_factors = [x for factor in factors for x in _factor_quantities(part, factor, units)]
        if part == "drift" and isinstance(factors[0].kernel, gpflow.kernels.Matern12):
            # It lasts so much longer than the record that only variance / lengthscale matters.
            pace = 2 * variance / float(np.min(factors[0].kernel.lengthscales))
            yield Quantity(part, WANDER, spread * math.sqrt(pace * units.extents[0]), units.target)
            yield from of_factors[1:]
        else:
            yield Quantity(part, "std", spread * math.sqrt(variance), units.target)
            yield from of_factors


def likelihood_quantities(likelihood: Any, units: Units) -> Iterator[Quantity]:
    """Yield the size of the noise, and then the likelihood's other trainable parameters."""
    likelihood, X, spread = uncensored(likelihood), units.few_rows, units.scaling.spread
    if units.scaling.columns.noise:
        X[:, -1] = 0  # What is learned comes on top of each row's known error.
    noise = family_of(likelihood).noise_parameters(likelihood, X)
    for name, value in noise.items():
        size, unit = (spread, units.target) if name in ("std", "scale") else (1, "")
        yield Quantity("noise", name, size * value, unit)
    reported = ("variance", "variance.variance", "scale") if noise else ()
    for path, parameter in parameters_in(likelihood).items():
        if path not in reported:
            each = unscaled_quantities("", path, parameter)
            yield from (x._replace(part=x.what, what="") for x in each)
