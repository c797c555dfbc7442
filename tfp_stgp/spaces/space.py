"""One term of the kernel, seen through its values at a few places: stations or pseudo-points.

With L L' the spatial covariance of those places and u = L v, the copies v are independent. The term
at any x is then (L^-1 k(places, x))' v(t), plus a residual independent of them at all times.
"""

from collections.abc import Sequence
from typing import NamedTuple

import gpflow
import tensorflow as tf

from .._tracing import call_users
from ..engines.chain import Block, Prior
from ..linalg import lanes
from ..linalg.factor import semidefinite_cholesky
from ..sde import forms
from ..sde.terms import Term
from .inducing_times import InducingTimes, Paired


class Space(NamedTuple):
    term: Term
    form: forms.StateSpace
    places: tf.Tensor | None  # as whole rows of X; None for a term in time alone
    root: tf.Tensor | None  # L
    inducing_times: InducingTimes | None = None  # None keeps the copies at all times

    @classmethod
    def at(cls, term: Term, places: tf.Tensor | None, jitter: float = 0.0) -> "Space":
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
        """[N, copies], or [N, features] for a term with a loading."""
        if self.term.loading:
            return call_users(self.term.loading.weights, X)
        if self.root is None:
            return tf.ones_like(X[:, :1])
        white = tf.linalg.triangular_solve(self.root, self.term.spatial(self.places, X))
        return tf.transpose(white)

    def on_features(self, weights: tf.Tensor) -> tf.Tensor:
        """[N, copies] -> [N, outputs, features]."""
        if self.term.loading:
            return weights[:, None]
        mixing = self.mixing
        spread = mixing[:, :, None] * weights[:, None, None]
        return tf.reshape(
            spread, [tf.shape(weights)[0], mixing.shape[0], mixing.shape[1] * self.copies]
        )

    def by_output(self, weights: tf.Tensor) -> tf.Tensor:
        """[N, copies] -> [N, V, outputs of the form, copies]."""
        flat = self.on_features(weights)
        return tf.reshape(flat, [-1, flat.shape[1], self.form.emission.shape[0], self.copies])

    def explain(self, X: tf.Tensor, times: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Each row's weights [N, V, F] on the block, and the covariance [N, V, V] left over."""
        weights = self.weights(X)
        spatial = tf.nn.relu(self.residual_variance(X, weights))
        residual = self.temporal_covariance(times) * spatial[:, None, None]
        if self.inducing_times is None:
            return self.on_features(weights), residual
        on_pairs, between = self.inducing_times.explain(self.form, times, self.by_output(weights))
        return on_pairs, residual + between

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

    def temporal_covariance(self, times: tf.Tensor) -> tf.Tensor:
        """Between the outputs at each time: [times, outputs, outputs], or [1, ...] if constant."""
        return lanes.lanes_first(
            lanes.sandwich(self.term.mixing, forms.output_covariance(self.form, times))
        )


def stacked_prior(spaces: Sequence[Space]) -> Prior:
    return Prior(tuple(space.block for space in spaces), stacked=True)


def row_weights(spaces: Sequence[Space], X: tf.Tensor) -> tf.Tensor:
    """[N, outputs, features], for the spaces' blocks stacked."""
    return tf.concat([space.on_features(space.weights(X)) for space in spaces], 2)


def explain(spaces: Sequence[Space], X: tf.Tensor, times: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """`Space.explain`, for the spaces' blocks stacked."""
    weights, residuals = zip(*(space.explain(X, times) for space in spaces), strict=True)
    return tf.concat(weights, 2), lanes.total(residuals)
