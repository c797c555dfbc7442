"""Whittle's likelihood of S series on one lattice of times, with free covariances among them.

On a circle of times, the Fourier coefficients of a stationary record are independent. Those of a
sum of terms have the covariance Σ(ω) = Σ_k g_k(ω) C_k, where g_k is a term's spectrum in time and
C_k is its covariance [S, S] among the series. So within narrow bands of frequency, the whole record
reduces to one periodogram I for each band, and the negative log-likelihood is

    Σ_bands count × (log |Σ| + tr(Σ⁻¹ I)).

Gaps, and some spare times that close the circle, are filled with draws (Guinness, 2019).
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.sparse.linalg

_BAND_RATIO = 1.15  # of the highest frequency in a band to the lowest
_LEAST_IN_A_BAND = 3
_MOST_ITERATIONS, _TOLERANCE = 200, 1e-3  # of conjugate gradients


class Periodogram(NamedTuple):
    """The periodogram of S series, averaged within each band of frequencies."""

    matrices: np.ndarray  # [bands, S, S]
    counts: np.ndarray  # [bands], of the frequencies that each stands for

    def loss(self, spectra: np.ndarray) -> float:
        """Return the negative log-likelihood under the covariances [bands, S, S]."""
        return float(self.counts @ np.linalg.slogdet(spectra)[1]) + self.misfit(spectra)

    def misfit(self, spectra: np.ndarray) -> float:
        """Return half the sum of squares of the whitened values."""
        return float(np.einsum("b,bij,bij", self.counts, np.linalg.inv(spectra), self.matrices))

    def gradient(self, spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return two positive definite parts [bands, S, S], whose difference is the gradient."""
        precisions, counts = np.linalg.inv(spectra), self.counts[:, None, None]
        return counts * precisions, counts * (precisions @ self.matrices @ precisions)


class Circle:
    """A circle of `length` times, whose frequencies are grouped in bands."""

    def __init__(self, length: int) -> None:
        self.length, edges, end = length, [0], length // 2 + 1
        while edges[-1] < end:
            edges.append(max(int(edges[-1] * _BAND_RATIO), edges[-1] + _LEAST_IN_A_BAND))
        self._edges = np.minimum(edges, end)
        self._bands = [slice(*pair) for pair in itertools.pairwise(self._edges)]

    @property
    def lags(self) -> np.ndarray:
        """The number of steps from the first time to each, the short way round."""
        return np.minimum(np.arange(self.length), self.length - np.arange(self.length))

    def spectrum(self, correlations: np.ndarray) -> np.ndarray:
        """Return the mean power [..., bands] of correlations [..., length] at the `lags`."""
        # A correlation that outlasts the circle has a kink there, and may have negative power.
        power = np.maximum(scipy.fft.rfft(correlations).real, 0)
        return np.asarray(np.add.reduceat(power, self._edges[:-1], -1) / np.diff(self._edges))

    def filtered(self, matrices: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return values [length, S], with the coefficients in each band times its matrix."""
        coefficients = scipy.fft.rfft(values, axis=0)
        for matrix, band in zip(matrices, self._bands, strict=True):
            coefficients[band] = coefficients[band] @ matrix.T
        return np.asarray(scipy.fft.irfft(coefficients, self.length, axis=0))

    def periodogram(self, values: np.ndarray, taper: np.ndarray) -> Periodogram:
        """Return the periodogram of complete values [length, S], weighted by a taper [length]."""
        share = np.mean(taper**2) ** 2 / np.mean(taper**4)  # of the times that it is worth
        coefficients = scipy.fft.rfft(values * taper[:, None], axis=0) / np.linalg.norm(taper)
        parts = (coefficients[band] for band in self._bands)
        matrices = np.array([(x.conj().T @ x).real / len(x) for x in parts])
        return Periodogram(matrices, share * np.diff(self._edges))

    def filled(self, spectra: np.ndarray, values: np.ndarray, draw: np.ndarray) -> np.ndarray:
        """Return values [length, S] with each NaN drawn given the others, by Matheron's rule.

        :param draw: from the prior, at every time.
        """
        missing, precisions = np.isnan(values), np.linalg.inv(spectra)

        def among_missing(matrices: np.ndarray) -> scipy.sparse.linalg.LinearOperator:
            def multiply(vector: np.ndarray) -> np.ndarray:
                spread = np.zeros(values.shape)
                spread[missing] = vector
                return np.asarray(self.filtered(matrices, spread)[missing])

            return scipy.sparse.linalg.LinearOperator((missing.sum(),) * 2, multiply, dtype=float)

        # Where one series is missing, it is given the others. Where all are, they move together.
        alone = np.eye(values.shape[1]) / np.einsum("bii->bi", precisions)[:, None]
        departures = np.where(missing, 0, values - draw)
        departures[missing], _ = scipy.sparse.linalg.cg(
            among_missing(precisions),
            -self.filtered(precisions, departures)[missing],
            rtol=_TOLERANCE,
            maxiter=_MOST_ITERATIONS,
            M=among_missing(alone + spectra / values.shape[1]),
        )
        return np.asarray(draw + departures)


class Spectra(NamedTuple):
    """Spectral matrices that are a sum of K terms, the last of them noise, and of a fixed part."""

    powers: np.ndarray  # [K, bands], the g of each term
    covariances: np.ndarray  # [K, S, S]
    held: np.ndarray  # [bands, S, S]

    @property
    def total(self) -> np.ndarray:
        """The spectral matrices [bands, S, S] of the whole sum."""
        return np.asarray(self.held + np.tensordot(self.powers.T, self.covariances, 1))


def _geometric_mean_with_inverse(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """Return the positive definite C [K, S, S] for which C A C = B."""
    root = np.linalg.cholesky(A)
    sizes, vectors = np.linalg.eigh(root.swapaxes(1, 2) @ B @ root)
    half = np.linalg.solve(root.swapaxes(1, 2), vectors * sizes.clip(0)[:, None] ** 0.25)
    return np.asarray(half @ half.swapaxes(1, 2))


def free_covariances(
    start: Spectra, data: Periodogram, prior: np.ndarray, strength: float, steps: int
) -> Spectra:
    """Return the spectra with each term's covariance fitted freely. The noise's is diagonal.

    Each step minimises an upper bound on the loss (Zhou, Hu, Zhou and Lange, 2019), so none can
    raise it.

    :param prior: [K, S, S], the covariances towards which the terms are shrunk.
    :param strength: how many frequencies' worth of evidence the prior counts for.
    """
    spectra = start
    for _ in range(steps):
        now = spectra.covariances
        A, B = (np.tensordot(spectra.powers, x, 1) for x in data.gradient(spectra.total))
        A, B = A + strength * np.linalg.inv(now), now @ B @ now + strength * prior
        A[-1], B[-1] = np.diag(np.diag(A[-1])), np.diag(np.diag(B[-1]))
        spectra = spectra._replace(covariances=_geometric_mean_with_inverse(A, B))
    return spectra
