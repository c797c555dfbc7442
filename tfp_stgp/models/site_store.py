"""The variables in which a model keeps its sites. No optimiser trains them."""

from collections.abc import Sequence
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

from .._tracing import map_tensors
from ..inference.damping import Progress
from ..inference.gaussians import Gaussian, Site


class SiteStore(tf.Module):
    """One site for each observed row in time order, or for each cell of those, on the last axis."""

    def __init__(self, size: int, count: int, copies: Sequence[int]) -> None:
        """`copies` has an entry for each block of a mean-field posterior."""
        super().__init__()

        def variable(value: Any, name: str) -> tf.Variable:
            return tf.Variable(value, trainable=False, name=name, dtype=gpflow.default_float())

        self.layout = size, count, *copies
        self.shift = variable(np.zeros([size, 1, count]), "site_shift")
        self.precision = variable(np.zeros([size, size, count]), "site_precision")
        self.cavity_mean = variable(np.zeros([size, 1, count]), "cavity_mean")
        self.cavity_covariance = variable(np.zeros([size, size, count]), "cavity_covariance")
        self.pace = variable(1.0, "site_pace")
        self.rotations = [variable(np.eye(own), "rotation") for own in copies]

    @property
    def named(self) -> dict[str, tf.Variable]:
        names = "shift", "precision", "cavity_mean", "cavity_covariance", "pace"
        rotations = {f"rotation_{index}": x for index, x in enumerate(self.rotations)}
        return {name: getattr(self, name) for name in names} | rotations

    def _read(self, tree: Any) -> Any:
        return map_tensors(tf.stop_gradient, tree)

    @property
    def sites(self) -> Site:
        return Site(*self._read((self.shift, self.precision)))

    @property
    def cavity(self) -> Gaussian:
        return Gaussian(*self._read((self.cavity_mean, self.cavity_covariance)))

    @property
    def frames(self) -> tuple[tf.Tensor, ...]:
        return tuple(self._read(tuple(self.rotations)))

    def start(self, *extra: Any) -> Progress:
        """The first of a reading's extras is always its rotations."""
        return Progress.start(self.sites, self.cavity, self._read(self.pace), (self.frames, *extra))

    def keep(self, progress: Progress) -> None:
        at = progress.reading
        values = *at.sites, *at.cavity, progress.pace, *at.extra[0]
        for variable, value in zip(self.named.values(), values, strict=True):
            variable.assign(value)
