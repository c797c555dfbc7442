"""Cubature rules for expectations under a standard normal of any dimension."""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from tfp_stgp.foundations.conversion import require_count

_MOST_NODES = 10**6
_DEFAULT_POINTS = {1: 20, 2: 12, 3: 6, 4: 4}
_LARGEST_POSITIVE_GRID = 6


class Nodes(NamedTuple):
    points: np.ndarray  # [dimension, K]
    weights: np.ndarray  # [K], summing to one


@dataclasses.dataclass(frozen=True)
class GaussHermite:
    """Gauss-Hermite cubature, with `n` points along each axis and so n^dimension nodes.

    It is exact for polynomials of degree up to 2n - 1 in each variable.

    :param n: from 2 up.
    """

    n: int = 20

    def __post_init__(self) -> None:
        require_count(self.n, "n", least=2)

    def nodes(self, dimension: int) -> Nodes:
        """Return the `points` [dimension, K] and the `weights` [K] of the K nodes.

        :param dimension: of the standard normal.
        """
        if self.n**dimension > _MOST_NODES:
            raise ValueError(
                f"GaussHermite({self.n}) needs {self.n**dimension:,} nodes for each row in "
                f"{dimension} dimensions. Lower `n`, or use Unscented(5)."
            )
        points, weights = np.polynomial.hermite_e.hermegauss(self.n)
        index = np.indices([self.n] * dimension).reshape(dimension, -1)
        return Nodes(points[index], np.prod(weights[index] / weights.sum(), 0))


@dataclasses.dataclass(frozen=True)
class Unscented:
    """Symmetric cubature that is exact for polynomials of total degree up to `order`.

    In d dimensions, order 3 has about 2d nodes, and order 5 has 2d² + 1.

    Order 5 is the rule of McNamee and Stenger (1967). From five dimensions, some weights are
    negative.

    :param order: 3 or 5.
    """

    order: int = 5

    def __post_init__(self) -> None:
        if self.order not in (3, 5):
            raise ValueError(f"`order` must be 3 or 5, but it is {self.order!r}.")

    def nodes(self, dimension: int) -> Nodes:
        """Return the `points` [dimension, K] and the `weights` [K] of the K nodes.

        :param dimension: of the standard normal.
        """
        d, centre = dimension, np.zeros((1, dimension))
        axes = np.vstack([np.eye(d), -np.eye(d)])
        if self.order == 3:
            # Nodes at √3 match the fourth moment too, until the centre's weight would go negative.
            spread = max(d, 3)
            points = np.sqrt(spread) * np.vstack([centre, axes])
            weights = np.array([1 - d / spread, *[0.5 / spread] * len(axes)])
        else:
            pairs = [a + b for a, b in itertools.combinations(axes, 2) if a @ b == 0]
            points = np.sqrt(3) * np.vstack([centre, axes, *pairs])
            weights = np.repeat(
                [1 + (d * d - 7 * d) / 18, (4 - d) / 18, 1 / 36], [1, len(axes), len(pairs)]
            )
        return Nodes(points[weights != 0].T, weights[weights != 0])


Cubature = GaussHermite | Unscented


def choose(cubature: Cubature | None, dimension: int, positive: bool = False) -> Nodes:
    """Return the nodes of the given rule, or of the default for this dimension if it is None.

    :param positive: whether the default must have positive weights, as it must for a density.
    """
    if cubature is not None:
        return cubature.nodes(dimension)
    if dimension in _DEFAULT_POINTS:
        return GaussHermite(_DEFAULT_POINTS[dimension]).nodes(dimension)
    if positive:
        small = dimension <= _LARGEST_POSITIVE_GRID
        return (GaussHermite(3) if small else Unscented(3)).nodes(dimension)
    return Unscented(5).nodes(dimension)
