"""Each term of the kernel in terms of its values at a few places.

With L L' the spatial covariance of those places and u = L v, the copies v are independent. The term
at any x is then (L^-1 k(places, x))' v(t), plus a leftover independent of them at all times.
"""

from collections.abc import Sequence
from typing import NamedTuple

import gpflow
import tensorflow as tf

from ..engines.chain import Block
from ..linalg import lanes
from ..linalg.factor import semidefinite_cholesky
from ..sde import forms
from ..sde.terms import Term
from .knots import Knots, Paired
from .timeline import Timeline


class Basis(NamedTuple):
    term: Term
    form: forms.StateSpace
    places: tf.Tensor | None  # as whole rows of X; None for a term in time alone
    root: tf.Tensor | None  # L
    rotation: tf.Tensor | None = None  # orthogonal; the copies are then its transpose times v
    knots: Knots | None = None  # the times at which the copies are kept, if not at all times

    @classmethod
    def at(cls, term: Term, places: tf.Tensor | None, jitter: float = 0.0) -> "Basis":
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
        return Block(Paired(self.form) if self.knots else self.form, self.copies)

    def weights(self, X: tf.Tensor) -> tf.Tensor:
        """[N, copies], or [N, features] for a term with a loading."""
        if self.term.loading:
            return self.term.loading.weights(X)
        if self.root is None:
            return tf.ones_like(X[:, :1])
        white = tf.linalg.triangular_solve(self.root, self.term.spatial(self.places, X))
        return self.rotated(tf.transpose(white))

    def rotated(self, weights: tf.Tensor) -> tf.Tensor:
        return weights if self.rotation is None else weights @ self.rotation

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
        own = self.weights(X)
        spatial = tf.nn.relu(self.leftover_variance(X, own))
        rest = self.temporal_covariance(times) * spatial[:, None, None]
        if self.knots is None:
            return self.on_features(own), rest
        weights, between = self.knots.explain(self.form, times, self.by_output(own))
        return weights, rest + between

    @property
    def mixing(self) -> tf.Tensor:
        if self.term.mixing is not None:
            return self.term.mixing
        return tf.eye(self.form.emission.shape[0], dtype=gpflow.default_float())

    def leftover_variance(self, X: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
        """The spatial factor of the leftover's variance, [N]."""
        if self.root is None:
            return tf.zeros_like(X[:, 0])
        return self.term.spatial_variance(X) - tf.reduce_sum(tf.square(weights), 1)

    def leftover_covariance(self, X: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
        """The spatial factor of the leftover's covariance, [N, N]."""
        return self.term.spatial(X) - tf.matmul(weights, weights, transpose_b=True)

    def temporal_covariance(self, times: tf.Tensor) -> tf.Tensor:
        """Between the outputs at each time: [times, outputs, outputs], or [1, ...] if constant."""
        return lanes.lanes_first(
            lanes.sandwich(self.term.mixing, forms.output_covariance(self.form, times))
        )


def leftover_of_rows(
    timeline: Timeline, bases: Sequence[Basis], weights: Sequence[tf.Tensor]
) -> tf.Tensor:
    """The covariance [N, V, V] that the bases leave out, given their weights at the places."""

    def own(basis: Basis, weights: tf.Tensor) -> tf.Tensor:
        spatial = tf.nn.relu(basis.leftover_variance(timeline.places, weights))
        temporal = basis.temporal_covariance(timeline.times)
        if temporal.shape[0] != 1:
            temporal = tf.gather(temporal, timeline.step_of_row)
        return temporal * tf.gather(spatial, timeline.place_of_row)[:, None, None]

    return lanes.total(map(own, bases, weights))


def row_weights(bases: Sequence[Basis], X: tf.Tensor) -> tf.Tensor:
    """[N, outputs, features], for the bases' blocks stacked."""
    return tf.concat([basis.on_features(basis.weights(X)) for basis in bases], 2)


def explain(bases: Sequence[Basis], X: tf.Tensor, times: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """`Basis.explain`, for the bases' blocks stacked."""
    weights, rests = zip(*(basis.explain(X, times) for basis in bases), strict=True)
    return tf.concat(weights, 2), lanes.total(rests)
