"""Converting sites on f into sites on the part g that the chains model, and marginals back.

f is the mean function, plus g, plus any White terms, plus what the pseudo-points leave out. The
site rules deal with the last. The others are taken out of the sites here, and put back into the
marginals. V is the number of outputs that share a chain.
"""

from collections.abc import Sequence
from typing import NamedTuple

import tensorflow as tf

from tfp_stgp.linalg import factor, lanes
from tfp_stgp.linalg.lanes import lanes_first, lanes_last, matmul

from ..rules.gaussians import Gaussian, Quadratic, Site, identity_like
from .gaussian import RowSites

RowMoments = tuple[tf.Tensor, tf.Tensor]  # [N, V] and [N, V, V]


class Remainder(NamedTuple):
    """The parts of f other than g, at N rows. The nugget is the covariance of the White terms."""

    mean: tf.Tensor  # [N, latents]
    residual: tf.Tensor  # [N, V, V], the same for each chain
    nugget: tf.Tensor | None  # [N, V, V]
    joint: bool  # whether a row has one site, or one for each latent

    @property
    def _chain_count(self) -> int:
        return int(self.mean.shape[1] // self.residual.shape[1])

    def _by_chain(self, sites: Site) -> list[Quadratic]:
        """Return each chain's log sites, expanded about the mean function, with a lane for each
        row.
        """
        offsets = tf.split(tf.transpose(self.mean)[:, None], self._chain_count)
        if self.joint:
            return [sites.at(offsets[0])]
        shifts, precisions = (
            tf.split(tf.transpose(tf.reshape(x, self.mean.shape))[:, None], self._chain_count)
            for x in sites
        )
        return [
            Site(shift, precision * identity_like(precision)).at(offset)
            for shift, precision, offset in zip(shifts, precisions, offsets, strict=True)
        ]

    def _by_site(self, chains: Sequence[RowMoments]) -> Gaussian:
        """Rearrange each chain's moments at the rows into one Gaussian for each site."""
        if self.joint:
            return Gaussian(lanes_last(chains[0][0][..., None]), lanes_last(chains[0][1]))
        # `diag_part` is slow, even where there is only one entry to take.
        diagonal = tf.linalg.diag_part if self.residual.shape[1] > 1 else lambda x: tf.squeeze(x, 2)
        means, variances = zip(*((m, diagonal(c)) for m, c in chains), strict=True)
        return Gaussian(*(tf.reshape(tf.concat(x, 1), [1, 1, -1]) for x in (means, variances)))

    @property
    def site_residual(self) -> tf.Tensor:
        """The covariance that the pseudo-points leave out, with a lane for each site."""
        return self._by_site([(self.residual[:, 0], self.residual)] * self._chain_count).covariance

    def row_sites(self, sites: Site) -> list[RowSites]:
        """Return the sites on each chain's g, with any White terms integrated out."""
        parts = self._by_chain(sites)
        if self.nugget is not None:
            parts = [part.blurred(lanes_last(self.nugget), 1) for part in parts]
        return [
            RowSites(
                lanes_first(tf.squeeze(x.slope, 1)),
                lanes_first(x.precision),
                tf.reduce_sum(x.value),
            )
            for x in parts
        ]

    def marginal(self, chains: Sequence[RowMoments], sites: Site) -> Gaussian:
        """Return the posterior of f at each site, from the posterior moments of each chain's g."""

        def with_nugget(moments: RowMoments, site: Quadratic) -> RowMoments:
            mean, covariance = lanes_last(moments[0][..., None]), lanes_last(moments[1])
            nugget = lanes_last(self.nugget)
            identity = lanes.spread(identity_like(nugget), nugget)
            (gain,), _ = factor.solve(identity + matmul(nugget, site.precision), identity)
            mean = matmul(gain, mean + matmul(nugget, site.slope))
            covariance = matmul(gain, matmul(covariance, gain, transpose_b=True) + nugget)
            return lanes_first(mean[:, 0]), lanes_first(covariance)

        if self.nugget is not None:
            chains = list(map(with_nugget, chains, self._by_chain(sites)))
        offsets = tf.split(self.mean, self._chain_count, 1)
        return self._by_site([(m + x, c) for (m, c), x in zip(chains, offsets, strict=True)])
