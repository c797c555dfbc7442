"""The factorisation of a dense covariance K with its sites, for one chain.

Noise gives C = K + noise. Sites of precision J give C⁻¹ = (I + J K)⁻¹ J, where J may be singular
or negative. With J = R'R - N'N, for a diagonal R and one row of N for each negative site,

    L L' = D + R K R,    G = L⁻¹ R K N',    M M' = I - N K N' + G'G,
    x' C⁻¹ x = |w|² - |v|²,    where w = L⁻¹ R x and v = M⁻¹ (N x - G'w).

For sites D = I (Rasmussen and Williams, 2006, eq. 3.26). For noise, D is its variance and R marks
the observed rows. M exists just when the posterior is proper, and is empty if no site is negative.
"""

import math
from typing import NamedTuple

import tensorflow as tf

from ..sites.gaussian import NoisyValues, RowSites
from .dense_kernel import in_float64

_LEAST_PRECISION = 1e-150  # Anything less counts as zero, where a root has no finite slope.


class ScaledSites(NamedTuple):
    """Noisy values or sites in one form. Each field is [n]."""

    scale: tf.Tensor  # the diagonal of R
    noise: tf.Tensor  # the diagonal of D
    values: tf.Tensor  # what is observed of R f
    slope: tf.Tensor  # the part of a site's shift that `values` does not stand for
    negative_scale: tf.Tensor  # the root of -J where J is negative, and else zero


def _root_of_positive_part(x: tf.Tensor) -> tf.Tensor:
    negligible = x <= _LEAST_PRECISION  # NaN is not, so it reaches the result.
    return tf.where(negligible, tf.zeros_like(x), tf.sqrt(tf.where(negligible, tf.ones_like(x), x)))


def flat(*columns: tf.Tensor) -> list[tf.Tensor]:
    """Return tensors that have one number for each row as vectors in float64."""
    return [tf.reshape(in_float64(x), [-1]) for x in columns]


def outweighs_prior(precision: tf.Tensor, prior_variance: tf.Tensor) -> tf.Tensor:
    """Return whether each site says more about its row than the prior does."""
    return precision * prior_variance > 1


def scaled_sites(sites: NoisyValues | RowSites, prior_variance: tf.Tensor) -> ScaledSites:
    """Return one chain's sites in the form that `factorise` takes."""
    zeros, ones = tf.zeros_like(prior_variance), tf.ones_like(prior_variance)
    if isinstance(sites, NoisyValues):
        values, observed, noise = flat(*sites)
        noise = tf.where(observed > 0, noise, ones)
        return ScaledSites(observed, noise, observed * values, zeros, zeros)
    shift, precision = flat(sites.shift, sites.precision)
    scale = _root_of_positive_part(precision)
    # A strong site's large shift would cancel in the weights, and a weak site may have no value.
    strong = outweighs_prior(precision, prior_variance)
    values = tf.where(strong, shift / tf.where(strong, scale, ones), zeros)
    slope = tf.where(strong, zeros, shift)
    return ScaledSites(scale, ones, values, slope, _root_of_positive_part(-precision))


class Correction(NamedTuple):
    """What the m negative sites add to a `Factorisation`."""

    selection: tf.Tensor  # N, [m, n]
    coupling: tf.Tensor  # G, [n, m]
    root: tf.Tensor  # M, [m, m]


class Factorisation(NamedTuple):
    """The factors of C. Its methods take columns [n, p] in float64."""

    scale: tf.Tensor  # the diagonal of R, [n, 1]
    root: tf.Tensor  # L, [n, n]
    correction: Correction | None

    def whiten(self, columns: tf.Tensor) -> tf.Tensor:
        """Return w = L⁻¹ R x for each column x."""
        return tf.linalg.triangular_solve(self.root, self.scale * columns)

    def _negative_part(self, columns: tf.Tensor, whitened: tf.Tensor) -> tf.Tensor:
        """Return v for each column x, given its w."""
        assert self.correction is not None
        selection, coupling, root = self.correction
        unexplained = selection @ columns - tf.matmul(coupling, whitened, transpose_a=True)
        return tf.linalg.triangular_solve(root, unexplained)

    def quadratic_forms(self, columns: tf.Tensor) -> tf.Tensor:
        """Return x' C⁻¹ x for each column x, as a vector [p]."""
        whitened = self.whiten(columns)
        forms = tf.reduce_sum(tf.square(whitened), 0)
        if self.correction is None:
            return forms
        return forms - tf.reduce_sum(tf.square(self._negative_part(columns, whitened)), 0)

    def inner_products(self, columns: tf.Tensor) -> tf.Tensor:
        """Return columns' C⁻¹ columns, as a matrix [p, p]."""
        whitened = self.whiten(columns)
        products = tf.matmul(whitened, whitened, transpose_a=True)
        if self.correction is None:
            return products
        negative = self._negative_part(columns, whitened)
        return products - tf.matmul(negative, negative, transpose_a=True)

    def solve(self, columns: tf.Tensor, scaled: tf.Tensor | float = 0.0) -> tf.Tensor:
        """Return C⁻¹ (columns + x), for an x that is known only as `scaled` = R x, with N x = 0."""
        whitened = tf.linalg.triangular_solve(self.root, self.scale * columns + scaled)
        if self.correction is None:
            return self.scale * tf.linalg.triangular_solve(self.root, whitened, adjoint=True)
        selection, coupling, root = self.correction
        negative = self._negative_part(columns, whitened)
        negative = tf.linalg.triangular_solve(root, negative, adjoint=True)
        whitened += coupling @ negative
        positive = self.scale * tf.linalg.triangular_solve(self.root, whitened, adjoint=True)
        return positive - tf.matmul(selection, negative, transpose_a=True)

    def log_determinant(self) -> tf.Tensor:
        """Return log |C| for noise, or log |I + J K| for sites. It is NaN if they are improper."""
        roots = [self.root] if self.correction is None else [self.root, self.correction.root]
        return 2 * tf.add_n([tf.reduce_sum(tf.math.log(tf.linalg.diag_part(x))) for x in roots])


def _cholesky_or_nan(matrix: tf.Tensor) -> tf.Tensor:
    """Trial steps of the sites are often improper, and TensorFlow would log each failure."""
    finite = tf.stop_gradient(tf.where(tf.math.is_finite(matrix), matrix, tf.zeros_like(matrix)))
    proper = tf.reduce_all(tf.linalg.eigvalsh(finite) > 0)
    identity = tf.eye(tf.shape(matrix)[0], dtype=matrix.dtype)
    return tf.where(proper, tf.linalg.cholesky(tf.where(proper, matrix, identity)), math.nan)


def factorise(K: tf.Tensor, sites: ScaledSites) -> Factorisation:
    """Return the factors of the prior covariance K [n, n] with some sites."""
    scale = sites.scale[:, None]
    B = scale * K * sites.scale
    factor = Factorisation(
        scale, tf.linalg.cholesky(tf.linalg.set_diag(B, tf.linalg.diag_part(B) + sites.noise)), None
    )
    rows = tf.where(sites.negative_scale > 0)[:, 0]
    if rows.shape[0] == 0:  # A graph cannot tell, so it goes on with matrices that may be empty.
        return factor
    selection = tf.one_hot(rows, K.shape[0], dtype=K.dtype) * sites.negative_scale
    columns = tf.matmul(K, selection, transpose_b=True)
    coupling = factor.whiten(columns)
    remaining = selection @ columns - tf.matmul(coupling, coupling, transpose_a=True)
    root = _cholesky_or_nan(tf.eye(tf.size(rows), dtype=K.dtype) - remaining)
    return factor._replace(correction=Correction(selection, coupling, root))


def mean_weights(K: tf.Tensor, sites: ScaledSites, factor: Factorisation) -> tf.Tensor:
    """Return the weights α [n, 1] for which the posterior mean is k(x, X) α."""
    slope = sites.slope[:, None]
    return slope + factor.solve(-(K @ slope), sites.values[:, None])
