"""One term of the kernel, seen through its values at a few places: stations or pseudo-points.

With L L' the spatial covariance of those places and u = L v, the copies v are independent. The term
at any x is then (L^-1 k(places, x))' v(t), plus a residual independent of them at all times.
"""

from collections.abc import Sequence
from typing import NamedTuple

import gpflow
import tensorflow as tf

from tfp_stgp.foundations.tracing import call_users
from tfp_stgp.linalg import lanes
from tfp_stgp.linalg.factor import semidefinite_cholesky
from tfp_stgp.sde import forms
from tfp_stgp.sde.terms import SeparableTerm

from ..engines.chain import Block, Prior
from .inducing_times import InducingTimes, Paired


class Space(NamedTuple):
    term: SeparableTerm
    form: forms.StateSpace
    places: tf.Tensor | None  # as whole rows of X; None for a term in time alone
    root: tf.Tensor | None  # L
    inducing_times: InducingTimes | None = None  # None keeps the copies at all times

    @classmethod
    def at(cls, term: SeparableTerm, places: tf.Tensor | None, jitter: float = 0.0) -> "Space":
        """`jitter` is relative to the mean variance of the places."""
        if not term.space:
            return cls(term, term.state_space(), None, None)
        covariance = term.spatial(places)
        diagonal = tf.linalg.diag_part(covariance)
        covariance = tf.linalg.set_diag(covariance, diagonal + jitter * tf.reduce_mean(diagonal))
        return cls(term, term.state_space(), places, semidefinite_cholesky(covariance))

    @property
    def copies(self) -> int:
        return 1 if self.root is None else int(self.root.shape[0])

    @property
    def block(self) -> Block:
        return Block(Paired(self.form) if self.inducing_times else self.form, self.copies)

    def weights(self, X: tf.Tensor) -> tf.Tensor:
        """[N, copies]."""
        if self.root is None:
            return tf.ones_like(X[:, :1])
        white = tf.linalg.triangular_solve(self.root, self.term.spatial(self.places, X))
        return tf.transpose(white)

    def by_output(self, X: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
        """Some rows' weights [N, copies] -> [N, V, outputs of the form, copies]."""
        return self.mixing_at(X)[..., None] * weights[:, None, None]

    def on_features(self, X: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
        """Some rows' weights [N, copies] -> [N, V, features]."""
        spread = self.by_output(X, weights)
        return tf.reshape(spread, [tf.shape(weights)[0], self.mixing.shape[0], self.features])

    def explain(self, X: tf.Tensor, times: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Each row's weights [N, V, F] on the block, and the covariance [N, V, V] left over."""
        weights = self.weights(X)
        spatial = tf.nn.relu(self.residual_variance(X, weights))
        residual = self.temporal_covariance(X, times) * spatial[:, None, None]
        if self.inducing_times is None:
            return self.on_features(X, weights), residual
        by_output = self.by_output(X, weights)
        on_pairs, between = self.inducing_times.explain(self.form, times, by_output)
        return on_pairs, residual + between

    @property
    def features(self) -> int:
        return int(self.form.emission.shape[0]) * self.copies

    def mixing_at(self, X: tf.Tensor) -> tf.Tensor:
        """[N, V, outputs of the form], or [1, ...] if every row mixes them alike."""
        if self.term.loading is None:
            return self.mixing[None]
        weights = call_users(self.term.loading.weights, X)
        mixing = weights[:, None] * self.mixing
        return tf.ensure_shape(mixing, [X.shape[0], *self.mixing.shape])

    @property
    def mixing(self) -> tf.Tensor:
        if self.term.mixing is not None:
            return self.term.mixing
        return tf.eye(self.form.emission.shape[0], dtype=gpflow.default_float())

    def residual_variance(self, X: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
        """The spatial factor of the residual's variance, [N]."""
        if self.root is None:
            return tf.zeros_like(X[:, 0])
        return self.term.spatial_variance(X) - tf.reduce_sum(tf.square(weights), 1)

    def residual_covariance(self, X: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
        """The spatial factor of the residual's covariance, [N, N]."""
        return self.term.spatial(X) - tf.matmul(weights, weights, transpose_b=True)

    def temporal_covariance(self, X: tf.Tensor, times: tf.Tensor) -> tf.Tensor:
        """Between the outputs of each row: [N, V, V], or [1, V, V] if that is constant."""
        mixing = lanes.lanes_last(self.mixing_at(X))
        mixed = lanes.matmul(mixing, forms.output_covariance(self.form, times))
        return lanes.lanes_first(lanes.matmul(mixed, mixing, transpose_b=True))


def stacked_prior(spaces: Sequence[Space]) -> Prior:
    return Prior(tuple(space.block for space in spaces), stacked=True)


def stacked_weights(
    spaces: Sequence[Space], X: tf.Tensor, weights: Sequence[tf.Tensor]
) -> tf.Tensor:
    """[N, V, features] for the spaces' blocks stacked, from each space's weights [N, copies]."""
    pairs = zip(spaces, weights, strict=True)
    return tf.concat([space.on_features(X, own) for space, own in pairs], 2)


def explain(spaces: Sequence[Space], X: tf.Tensor, times: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """`Space.explain`, for the spaces' blocks stacked."""
    weights, residuals = zip(*(space.explain(X, times) for space in spaces), strict=True)
    return tf.concat(weights, 2), lanes.total(residuals)
