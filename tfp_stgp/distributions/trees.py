"""PEG and LEG processes on a tree, such as a river network (Loper et al., 2020, section 4.3)."""

from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from tfp_stgp.foundations.conversion import as_array, as_tensor, first_bad_cell, known_value, lazily
from tfp_stgp.foundations.gradients import pull_back
from tfp_stgp.foundations.tracing import compiled, in_pieces, joined, loop
from tfp_stgp.inference.engines import contraction
from tfp_stgp.inference.engines.elements import Element
from tfp_stgp.inference.engines.sites import NoisyReadings
from tfp_stgp.inference.engines.stages import Stages, pack
from tfp_stgp.linalg import lanes
from tfp_stgp.linalg.factor import semidefinite_cholesky
from tfp_stgp.linalg.lanes import matmul
from tfp_stgp.sde.forms import StateSpace, Transition

from .base import GaussianRows, Marginals, arguments_of, noise_draws
from .batching import Batched
from .leg_matrices import LEGMember, ObservedMatrices, StateMatrices, matrix_properties

_NODES_IN_A_TILE = 1024


def _checked_parents(given: Any) -> np.ndarray:
    """Return the parents as integers [nodes], each the index of a node or -1."""
    parents = as_array(given, "`parents`")
    if parents.ndim != 1 or not len(parents):
        raise ValueError(f"`parents` must have an entry for each node, not shape {parents.shape}.")
    if (bad := ~np.isin(parents, np.arange(-1, len(parents)))).any():
        raise ValueError(
            f"{first_bad_cell(parents, bad, 'parents')}. Each must be the index of a node, from 0 "
            f"to {len(parents) - 1}, or -1 at a root."
        )
    return parents.astype(int)


def _edges(form: StateSpace, lengths: tf.Tensor, inner: tf.Tensor) -> Transition:
    """Return the transition into each node from its parent, as [d, d, nodes].

    `inner` [nodes] is 0 at a root, whose state is drawn from the prior, and 1 elsewhere.
    """
    matrix, noise = form.transition(lengths)
    return Transition(inner * matrix, inner * noise + (1 - inner) * form.covariance(lengths))


@compiled
def _node_elements(
    form: StateSpace, lengths: tf.Tensor, inner: tf.Tensor, rows: NoisyReadings
) -> Any:
    """Return each node's element, packed into one row (see `engines.elements`).

    An element is one step of the Kalman filter, run on a mean that is an affine map of the parent's
    unknown state.
    """
    (A, Q), H = _edges(form, lengths, inner), lanes.constant(form.emission, lengths.dtype)
    mean, cross = tf.pad(A, [(0, 0), (0, 1), (0, 0)]), matmul(H, Q)
    site = NoisyReadings(*map(lanes.lanes_last, rows)).condition(
        matmul(H, mean), matmul(cross, H, transpose_b=True), singular=True
    )
    right = cross if site.basis is None else matmul(site.basis, cross)
    left = right if site.core is None else matmul(site.core, right)
    mean += matmul(right, site.residual, transpose_a=True)
    return pack(
        Element.of_affine(
            mean, Q - matmul(left, right, transpose_a=True), site.log_determinant, site.quadratic
        )
    )


class _OnTree(StateMatrices, GaussianRows):
    """What TreePEG and TreeLEG share. `given` holds the arguments of the subclass's constructor."""

    def __init__(self, given: dict[str, Any]) -> None:
        outputs, dtype = self._store_matrices(given)
        parents = _checked_parents(given["parents"])
        rounds = contraction.plan_rounds(parents)
        self._lengths = lazily(given["lengths"], "lengths", dtype)
        if self._lengths.shape != parents.shape:
            raise ValueError(
                f"`lengths` must have shape [{len(parents)}], like `parents`, not "
                f"{self._lengths.shape}."
            )
        known = known_value(self._lengths)
        if known is not None and (bad := (parents >= 0) & ~((known >= 0) & (known < np.inf))).any():
            raise ValueError(f"{first_bad_cell(known, bad, 'lengths')}. Each must be from 0 up.")
        self._parents, self._rounds = tf.constant(parents), tuple(rounds)
        super().__init__(outputs, dtype, given["validate_args"], given, given["name"])

    @property
    def parents(self) -> tf.Tensor:
        """The index [nodes] of each node's parent, or -1 at a root."""
        return self._parents

    @property
    def lengths(self) -> Any:
        """The distance [nodes] from each node to its parent."""
        return self._lengths

    def _rows(self) -> tf.Tensor:
        return self._parents

    def _branches(self) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the lengths [nodes] and an indicator of having a parent. Both are 0 at a root."""
        inner = self._parents >= 0
        lengths = as_tensor(self._lengths, "`lengths`", self.dtype)
        return tf.where(inner, lengths, 0), tf.cast(inner, self.dtype)

    def _elements(self, process: LEGMember, value: tf.Tensor, seen: tf.Tensor) -> tf.Tensor:
        """Return the packed elements of all the nodes, which are computed a tile at a time."""
        rows = NoisyReadings(value, seen, tf.ones_like(value[:, :1, None]) * process.noise)
        tiles = in_pieces((*self._branches(), rows), _NODES_IN_A_TILE)
        packed = loop(lambda _, tile: ((), _node_elements(process.form, *tile)), (), tiles)[1]
        return tf.ensure_shape(joined(packed)[: value.shape[0]], [value.shape[0], None])

    def _log_densities(self, value: Batched, seen: Batched) -> tf.Tensor:
        def one(member: Any, *evidence: tf.Tensor) -> tf.Tensor:
            nodes = self._elements(LEGMember.of(*member), *evidence)
            return contraction.log_normaliser(self._rounds, Stages(self.N.shape[-1]), nodes)

        return self._map(one, value, seen)

    def posterior_marginals(self, value: Any, mask: Any = None) -> Marginals:
        """Return the posterior of the process at each node, without the observation noise.

        To predict at a node, leave its value missing.

        :param value: the observations [..., nodes, P]. NaN marks a missing cell.
        :param mask: True at missing cells. It is [nodes], or broadcasts to `value`.
        :returns: the `mean` [..., nodes, P] and `covariance` [..., nodes, P, P] of each node.
        """
        size, count = self.N.shape[-1], self._parents.shape[0]
        stages = Stages(size)

        def one(member: Any, *evidence: tf.Tensor) -> Marginals:
            process = LEGMember.of(*member)
            nodes = self._elements(process, *evidence)

            def log_z(shift: tf.Tensor, precision: tf.Tensor) -> tf.Tensor:
                sites = contraction.site_elements(shift, precision, tf.zeros(count, self.dtype))
                tilted = stages.combine(nodes, sites)
                return contraction.log_normaliser(self._rounds, stages, tilted)

            # The moments are the slopes of log Z in a further site on each node.
            none = tuple(tf.zeros([size, columns, count], self.dtype) for columns in (1, size))
            mean, slope = pull_back(log_z, none, [tf.ones([], self.dtype)])
            covariance = -2 * lanes.symmetrise(slope) - mean * lanes.transpose(mean)
            B = process.form.emission
            mean, covariance = lanes.select(B, mean)[:, 0], lanes.sandwich(B, covariance)
            return Marginals(lanes.lanes_first(mean), lanes.lanes_first(covariance))

        return self._checked(self._map(one, *self._observed_cells(value, mask)))

    def _draws(self, member: Any, count: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        (form, noise), (state_seed, noise_seed) = LEGMember.of(*member), tfp.random.split_seed(seed)
        matrices, covariances = map(lanes.lanes_first, _edges(form, *self._branches()))
        shape = [*matrices.shape[:2], count]
        white = tf.random.stateless_normal(shape, state_seed, dtype=self.dtype)
        # The covariances are differences of terms of order one.
        offsets = semidefinite_cholesky(covariances, 1.0, exact_zeros=True) @ white
        signal = form.emission @ contraction.propagate(self._rounds, matrices, offsets)
        return signal + noise_draws(noise, tf.shape(signal), noise_seed)

    def _mean(self) -> tf.Tensor:
        return self._map(lambda _: self._broadcast_to_event(tf.zeros([], self.dtype)))

    def _variance(self) -> tf.Tensor:
        def one(member: Any) -> tf.Tensor:
            form, noise = LEGMember.of(*member)
            signal = tf.reduce_sum(tf.square(form.emission), 1)
            return self._broadcast_to_event(signal + tf.linalg.diag_part(noise))

        return self._map(one)


class TreePEG(_OnTree):
    """A `PEG` state that runs from each root along the branches, and splits at every fork.

    Two nodes are independent given the state where their paths meet. The event shape is
    [nodes, rank], and the density, samples and posterior take time linear in the nodes.

    :param parents: [nodes], the index of each node's parent, or -1 at a root. Any order will do,
        and several roots give independent trees.
    :param lengths: [nodes], the distance from each node to its parent. A root's is ignored.
    :param N: [..., rank, rank], the diffusion. Larger is less predictable.
    :param R: [..., rank, rank], the rotation. Larger oscillates faster.
    :param validate_args: makes a result that is not finite an error in a graph too.
    :param name: of the operations.
    """

    _parameter_properties = classmethod(matrix_properties)

    def __init__(
        self,
        parents: Any,
        lengths: Any,
        N: Any,
        R: Any,
        *,
        validate_args: bool = False,
        name: str = "TreePEG",
    ) -> None:
        super().__init__(arguments_of(locals()))


class TreeLEG(ObservedMatrices, _OnTree):
    """The process B z + N(0, Lambda Lambda') at each node, where z is a `TreePEG`.

    The event shape is [nodes, P]. `log_prob` takes `mask=`, which is True at missing cells.

        >>> parents, lengths = [-1, 0, 1, 1], [0.0, 4.0, 2.5, 3.0]  # node 1 is a fork
        >>> river = stgp.distributions.TreeLEG(parents, lengths, [[0.5]], [[0.0]], [[1.0]], [[0.1]])
        >>> mean, covariance = river.posterior_marginals([[0.2], [np.nan], [1.0], [0.8]])
        >>> mean.numpy()[1].round(2)
        array([0.77])

    :param parents: [nodes], the index of each node's parent, or -1 at a root. Any order will do,
        and several roots give independent trees.
    :param lengths: [nodes], the distance from each node to its parent. A root's is ignored.
    :param N: [..., rank, rank], the diffusion. Larger is less predictable.
    :param R: [..., rank, rank], the rotation. Larger oscillates faster.
    :param B: [..., P, rank], from the state to the outputs.
    :param Lambda: [..., P, P], a root of the noise's covariance.
    :param validate_args: makes a result that is not finite an error in a graph too.
    :param name: of the operations.
    """

    _parameter_properties = classmethod(matrix_properties)

    def __init__(
        self,
        parents: Any,
        lengths: Any,
        N: Any,
        R: Any,
        B: Any,
        Lambda: Any,
        *,
        validate_args: bool = False,
        name: str = "TreeLEG",
    ) -> None:
        super().__init__(arguments_of(locals()))
