"""One separable term of the kernel, represented by its values at a few places.

The places are the data's stations, or pseudo-points (Tebbutt, Solin and Turner, 2021). Let L L' be
their spatial covariance, and write the term's values there as u(t) = L v(t). The entries of v are
then independent *copies* of the term's process over time. At any place x the term is (L⁻¹ k(places,
x))' v(t), plus a *residual* that is independent of v at all times.

The *features* are the outputs of all the copies. In shapes, N counts rows, and V the outputs of the
kernel that share one chain of states.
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
    """A term, its state-space form over time, and the places at which it is kept."""

    term: SeparableTerm
    form: forms.StateSpace
    places: tf.Tensor | None  # as whole rows of X; None for a term in time alone
    root: tf.Tensor | None  # L
    inducing_times: InducingTimes | None = None  # None keeps the copies at all times

    @classmethod
    def at(cls, term: SeparableTerm, places: tf.Tensor | None, jitter: float = 0.0) -> "Space":
        """Factor the term's spatial covariance at some places.

        :param jitter: is added to the diagonal, as a share of the places' mean variance.
        """
        if not term.space:
            return cls(term, term.state_space(), None, None)
        covariance = term.spatial(places)
        diagonal = tf.linalg.diag_part(covariance)
        covariance = tf.linalg.set_diag(covariance, diagonal + jitter * tf.reduce_mean(diagonal))
        return cls(term, term.state_space(), places, semidefinite_cholesky(covariance))

    @property
    def copies(self) -> int:
        """The number of independent copies: one for each place, or one for a term in time alone."""
        return 1 if self.root is None else int(self.root.shape[0])

    @property
    def block(self) -> Block:
        """The term's block of the state."""
        return Block(Paired(self.form) if self.inducing_times else self.form, self.copies)

    def weights(self, X: tf.Tensor) -> tf.Tensor:
        """Return the weights L⁻¹ k(places, x) of rows X [N, D] on the copies, as [N, copies]."""
        if self.root is None:
            return tf.ones_like(X[:, :1])
        white = tf.linalg.triangular_solve(self.root, self.term.spatial(self.places, X))
        return tf.transpose(white)

    def by_output(self, X: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
        """Expand rows' `weights` [N, copies] to [N, V, outputs of the form, copies]."""
        return self.mixing_at(X)[..., None] * weights[:, None, None]

    def on_features(self, X: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
        """Expand rows' `weights` [N, copies] to weights [N, V, features] on the features."""
        spread = self.by_output(X, weights)
        return tf.reshape(spread, [tf.shape(weights)[0], self.mixing.shape[0], self.features])

    def explain(self, X: tf.Tensor, times: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Return each row's weights [N, V, F] on the block, and its residual covariance [N, V, V].

        `times` [N] are the rows' times in float64.
        """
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
        """The number of features: the outputs of the form, times the copies."""
        return int(self.form.emission.shape[0]) * self.copies

    def mixing_at(self, X: tf.Tensor) -> tf.Tensor:
        """Return each row's `mixing` as [N, V, outputs of the form], or [1, ...] if all
        are alike.
        """
        if self.term.loading is None:
            return self.mixing[None]
        weights = call_users(self.term.loading.weights, X)
        mixing = weights[:, None] * self.mixing
        return tf.ensure_shape(mixing, [X.shape[0], *self.mixing.shape])

    @property
    def mixing(self) -> tf.Tensor:
        """The matrix [V, outputs of the form] from the form's outputs to the kernel's."""
        if self.term.mixing is not None:
            return self.term.mixing
        return tf.eye(self.form.emission.shape[0], dtype=gpflow.default_float())

    def residual_variance(self, X: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
        """Return the spatial factor [N] of the residual's variance, given the rows' `weights`."""
        if self.root is None:
            return tf.zeros_like(X[:, 0])
        return self.term.spatial_variance(X) - tf.reduce_sum(tf.square(weights), 1)

    def residual_covariance(self, X: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
        """Return the spatial factor [N, N] of the residual's covariance, given the rows'
        `weights`.
        """
        return self.term.spatial(X) - tf.matmul(weights, weights, transpose_b=True)

    def temporal_covariance(self, X: tf.Tensor, times: tf.Tensor) -> tf.Tensor:
        """Return the temporal factor of the covariance between each row's outputs.

        It is [N, V, V], or [1, V, V] if it is the same for every row.
        """
        mixing = lanes.lanes_last(self.mixing_at(X))
        mixed = lanes.matmul(mixing, forms.output_covariance(self.form, times))
        return lanes.lanes_first(lanes.matmul(mixed, mixing, transpose_b=True))


def stacked_prior(spaces: Sequence[Space]) -> Prior:
    """Return the prior that has a block for each space, and whose sites act on all the features."""
    return Prior(tuple(space.block for space in spaces), stacked=True)


def stacked_weights(
    spaces: Sequence[Space], X: tf.Tensor, weights: Sequence[tf.Tensor]
) -> tf.Tensor:
    """Return the rows' weights [N, V, features] on `stacked_prior`, from each space's weights."""
    pairs = zip(spaces, weights, strict=True)
    return tf.concat([space.on_features(X, own) for space, own in pairs], 2)


def explain(spaces: Sequence[Space], X: tf.Tensor, times: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Return `Space.explain` for the spaces together, in the order of `stacked_prior`."""
    weights, residuals = zip(*(space.explain(X, times) for space in spaces), strict=True)
    return tf.concat(weights, 2), lanes.total(residuals)
