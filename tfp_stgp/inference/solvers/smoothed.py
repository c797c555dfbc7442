"""The posterior of a Markov solver.

f is a weighted sum of the smoothed state, plus parts that the state does not explain and that keep
their prior: White terms, and the residuals of pseudo-points and of inducing times.
"""

from collections.abc import Sequence

import tensorflow as tf
import tensorflow_probability as tfp

from tfp_stgp.foundations.conversion import require_at_least
from tfp_stgp.foundations.trees import as_variables
from tfp_stgp.linalg.factor import normal_draws
from tfp_stgp.linalg.lanes import total

from ..data.rows import Queries
from ..engines.engine import Smoothed
from ..spaces import residual
from ..spaces.placement import Placement
from ..spaces.space import explain
from . import copies
from .copies import Copies
from .solver import Conditioned


class SmoothedChains(Conditioned):
    """A posterior that answers from the smoother's messages for each chain."""

    def __init__(
        self, placement: Placement, chains: Sequence[Smoothed | Copies], since: float | None = None
    ) -> None:
        """If the chains hold only the end of a record, `since` is the first time that
        they cover.
        """
        self.placement, self._chains, self.since = placement, tuple(chains), since
        self.components = placement.decomposition.components
        self.decomposition, self.spaces = placement.decomposition, placement.spaces

    def covering(self, times: tf.Tensor | None = None) -> Sequence[Smoothed | Copies]:
        """Return chains that are valid at these times or, without any, at all times."""
        return self._chains

    def require_defined_at(self, times: tf.Tensor) -> None:
        self.decomposition.require_defined_at(times)
        if self.since is not None:
            message = (
                f"This posterior holds only the times from {self.since:.17g} on. For earlier ones, "
                "give `posterior` an earlier `since`, or call the model's own `predict_f`."
            )
            require_at_least(times, self.since, message)

    def for_export(self) -> Conditioned:
        chains = as_variables(tuple(self.covering()))
        return SmoothedChains(self.placement, chains, self.since)

    def marginals(self, rows: Queries, components: Sequence[int]) -> tuple[tf.Tensor, tf.Tensor]:
        weights, rest = [], self.decomposition.nugget_covariance(rows.X, components)
        for space in self.spaces:
            on_block, left_out = space.explain(rows.X, rows.times)
            wanted = space.term.component in components
            weights.append(on_block if wanted else tf.zeros_like(on_block))
            rest += left_out if wanted else 0
        at = self._state_times(rows), tf.concat(weights, 2)
        moments = [copies.marginals(chain, *at) for chain in self.covering(rows.times)]
        means, covariances = zip(*moments, strict=True)
        return tf.concat(means, 1), tf.stack([x + rest for x in covariances], 1)

    def covariance(self, rows: Queries) -> tf.Tensor:
        count, outputs = tf.size(rows.times), self.decomposition.outputs
        cells = self._cells(rows)
        explained = [copies.joint_covariance(chain, *cells) for chain in self.covering(rows.times)]
        nugget = self.decomposition.nugget_covariance(rows.X)[:, :, None]
        rest = [
            residual.covariance(space, rows.X, rows.times)
            for space in self.spaces
            if space.term.space
        ]
        rest += self._between_inducing_times(rows)
        rest.append(tf.eye(count, dtype=rows.X.dtype)[:, None, :, None] * nugget)
        shape = [count, outputs, count, outputs]
        return tf.stack([tf.reshape(chain, shape) for chain in explained]) + total(rest)

    def sample(self, rows: Queries, count: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        cells, between = self._cells(rows), self._between_inducing_times(rows)
        chains, parts = self.covering(rows.times), []
        for chain, chain_seed in zip(chains, tfp.random.split_seed(seed, len(chains)), strict=True):
            path_seed, white_seed, *seeds = tfp.random.split_seed(chain_seed, 2 + len(self.spaces))
            draws = tf.transpose(copies.sample_posterior(chain, *cells, count, path_seed))
            draws = tf.reshape(draws, [count, -1, self.decomposition.outputs])
            if self.decomposition.nuggets:
                nugget = self.decomposition.nugget_covariance(rows.X)
                draws += normal_draws(nugget, count, white_seed)
            for space, space_seed in zip(self.spaces, seeds, strict=True):
                if space.term.space:
                    draws += residual.sample(
                        chain.engine, space, rows.X, rows.times, count, space_seed
                    )
            if between:
                size = tf.size(cells[0])
                key = tf.random.experimental.stateless_fold_in(white_seed, 1)
                bridges = normal_draws(tf.reshape(total(between), [1, size, size]), count, key)
                draws += tf.reshape(bridges, tf.shape(draws))
            parts.append(draws)
        return tf.concat(parts, -1)

    def _cells(self, rows: Queries) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the time [N V] and the weights [N V, features] of each output of each row."""
        weights = explain(self.spaces, rows.X, rows.times)[0]
        times = tf.repeat(self._state_times(rows), weights.shape[1])
        return times, tf.reshape(weights, [-1, weights.shape[2]])

    def _state_times(self, rows: Queries) -> tf.Tensor:
        """Return the time [N] of the state that each row reads: its own, or an inducing time."""
        if (inducing := self.placement.inducing_times) is None:
            return rows.times
        return tf.gather(inducing.times, inducing.steps(rows.times))

    def _between_inducing_times(self, rows: Queries) -> list[tf.Tensor]:
        """Return the covariance [N, V, N, V] that inducing times leave out of each space."""
        if (inducing := self.placement.inducing_times) is None:
            return []
        return [
            inducing.covariance(
                space.form, rows.times, space.by_output(rows.X, space.weights(rows.X))
            )
            for space in self.spaces
        ]
