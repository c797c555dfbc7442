"""The posterior of the Vecchia solver, in which each query is conditioned on the rows near it.

`vecchia_rows.py` holds the rows, `vecchia_marginals.py` gives means and variances, and
`vecchia_draws.py` gives anything joint. This class joins those, and adds the kernel's White terms.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from tfp_stgp.linalg.factor import normal_draws
from tfp_stgp.sde.terms import Decomposition

from ..data.replicas import Replicas
from ..data.rows import Queries
from ..data.timeline import Origin
from ..neighbours.query_search import KnownRows
from ..neighbours.rankings import Ranking, rankings
from ..neighbours.search import Search
from ..neighbours.summands import Summand
from ..sites.gaussian import NoisyValues
from ..spaces.neighbourhoods import Neighbourhoods
from .solver import ChainSites, Conditioned
from .vecchia_draws import centred_draws
from .vecchia_marginals import KrigingWeights, RowFunctions, kriging_weights, moments
from .vecchia_rows import IndexedRows


class VecchiaPosterior(IndexedRows, Conditioned):
    """The posterior of f less its mean function, given the noisy values of some indexed rows."""

    def __init__(
        self, placement: Neighbourhoods, rankings: Sequence[Ranking], known: KnownRows
    ) -> None:
        super().__init__(placement, rankings, known)
        self.components = placement.decomposition.components

    def require_defined_at(self, times: tf.Tensor) -> None:
        self.placement.decomposition.require_defined_at(times)

    def marginals(self, rows: Queries, components: Sequence[int]) -> tuple[tf.Tensor, tf.Tensor]:
        summands = self.placement.summands
        wanted = tuple(summand for summand in summands if summand.component in components)
        mean, variance, _ = moments(self, wanted, rows)
        nugget = self.placement.decomposition.nugget_covariance(rows.X, components)
        return mean, variance[..., None, None] + nugget[:, None]

    def marginals_and_products(
        self, rows: Queries, functions: RowFunctions
    ) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """Return one chain's `marginals` of all components, and kriged functions [N, width]."""
        mean, variance, products = moments(self, self.placement.summands, rows, functions)
        nugget = self.placement.decomposition.nugget_covariance(rows.X)
        return mean, variance[..., None, None] + nugget[:, None], products

    def kriging_weights(self, rows: Queries) -> KrigingWeights:
        """Return each query's own nearest rows and their weights, whether or not cells are on."""
        return kriging_weights(self, rows.exact)

    def marginals_from(self, rows: Queries, kriged: KrigingWeights) -> tuple[tf.Tensor, tf.Tensor]:
        """Return one chain's `marginals` of all components, from weights that are known."""
        values = tf.gather(self.rows[0].values, tf.maximum(kriged.index, 0))
        nugget = self.placement.decomposition.nugget_covariance(rows.X)
        mean = tf.reduce_sum(kriged.weights * values, 1, keepdims=True)
        return mean, kriged.variance[:, None, None, None] + nugget[:, None]

    def covariance(self, rows: Queries) -> tf.Tensor:
        """Return [chains, N, 1, N, 1], from the draws' correlations and marginal variances."""
        count, dtype = rows.X.shape[0], rows.X.dtype
        roots = tf.stack(centred_draws(self, rows, lambda _: tf.eye(count, dtype=dtype)))
        variances = tf.transpose(tf.nn.relu(moments(self, self.placement.summands, rows)[1]))
        roots = tf.math.l2_normalize(roots, 2, epsilon=1e-37) * tf.sqrt(variances)[..., None]
        nugget = self.placement.decomposition.nugget_covariance(rows.X)[:, 0, 0]
        covariance = tf.matmul(roots, roots, transpose_b=True) + tf.linalg.diag(nugget)
        return covariance[:, :, None, :, None]

    def sample(self, rows: Queries, count: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        chains, decomposition = len(self.rows), self.placement.decomposition
        seeds, shape = tfp.random.split_seed(seed, 2 * chains), [tf.shape(rows.X)[0], count]
        paths = centred_draws(
            self,
            rows,
            lambda chain: tf.random.stateless_normal(shape, seeds[chain], dtype=rows.X.dtype),
        )
        draws = [tf.transpose(path)[..., None] for path in paths]
        if decomposition.nuggets:
            nugget = decomposition.nugget_covariance(rows.X)
            pairs = zip(draws, seeds[chains:], strict=True)
            draws = [path + normal_draws(nugget, count, key) for path, key in pairs]
        return tf.concat(draws, 2) + moments(self, self.placement.summands, rows)[0]

    @property
    def origin(self) -> Origin:
        """The start of an update, which sets no limit on the times of its rows."""
        return Origin(-np.inf, (self,))

    def extend(self, solver: Any, sites: ChainSites) -> Conditioned:
        return self.with_rows(solver.X, tuple(solver.as_values(chain)[0] for chain in sites))


def local_posterior(
    summands: tuple[Summand, ...],
    X: tf.Tensor,
    rows: NoisyValues,
    neighbours: int,
    in_cells: bool = False,
) -> VecchiaPosterior:
    """Return the posterior given noisy values at rows X [N, D] that belong to no Vecchia model."""
    chosen = rankings(summands, X)
    placement = Neighbourhoods(
        summands,
        Decomposition((), (), 1, 1, False, -np.inf),
        lambda: Search(chosen, X, neighbours, seed=0),
        lambda: chosen,
        *(neighbours, neighbours, tuple, Replicas(None), in_cells),
    )
    return VecchiaPosterior.of(placement, X, (rows,))
