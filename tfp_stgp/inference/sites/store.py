"""The variables in which a model keeps its learned sites. No optimiser trains them."""

from typing import Any, NamedTuple

import gpflow
import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.trees import map_tensors, tensors

from ..rules.damping import Progress
from ..rules.gaussians import Gaussian, Site


class SiteShape(NamedTuple):
    """The dimensions of a model's learned sites."""

    latents: int  # of one site
    sites: int  # one for each observed row in time order, or for each cell of those
    copies: tuple[int, ...]  # of each block of a mean-field posterior


class SiteValues(NamedTuple):
    """All that a rule has learned. The sites are on the last axis."""

    sites: Site
    cavity: Gaussian
    pace: tf.Tensor
    rotations: tuple[tf.Tensor, ...]  # of each block's copies, under mean-field

    @classmethod
    def empty(cls, shape: SiteShape) -> "SiteValues":
        """Return sites of zero, under which the posterior is the prior."""
        dtype = gpflow.default_float()
        vector = tf.zeros([shape.latents, 1, shape.sites], dtype)
        matrix = tf.zeros([shape.latents, shape.latents, shape.sites], dtype)
        rotations = tuple(tf.eye(count, dtype=dtype) for count in shape.copies)
        return cls(Site(vector, matrix), Gaussian(vector, matrix), tf.ones([], dtype), rotations)

    @classmethod
    def reached_by(cls, progress: Progress) -> "SiteValues":
        """Return the values at which some damped updates have arrived."""
        reading = progress.reading
        return cls(reading.sites, reading.cavity, progress.pace, reading.extra[0])

    def start(self, *extra: Any) -> Progress:
        """Begin damped updates from these values. The rotations become the first of the extras."""
        return Progress.start(self.sites, self.cavity, self.pace, (self.rotations, *extra))


class SiteStore(tf.Module):
    """The `SiteValues` of a model, as variables that are not trainable."""

    _is_written = False  # A graph that writes the sites may have been traced and not yet run.

    def __init__(self, shape: SiteShape) -> None:
        super().__init__()

        def variable(value: tf.Tensor, name: str) -> tf.Variable:
            return tf.Variable(value, trainable=False, name=name)

        sites, cavity, pace, rotations = SiteValues.empty(shape)
        self.shape = shape
        self.shift = variable(sites.shift, "site_shift")
        self.precision = variable(sites.precision, "site_precision")
        self.cavity_mean = variable(cavity.mean, "cavity_mean")
        self.cavity_covariance = variable(cavity.covariance, "cavity_covariance")
        self.pace = variable(pace, "site_pace")
        self.rotations = [variable(rotation, "rotation") for rotation in rotations]

    @property
    def named(self) -> dict[str, tf.Variable]:
        """The variables by name, in the order of the tensors of `SiteValues`."""
        names = "shift", "precision", "cavity_mean", "cavity_covariance", "pace"
        rotations = {f"rotation_{index}": x for index, x in enumerate(self.rotations)}
        return {name: getattr(self, name) for name in names} | rotations

    @property
    def is_empty(self) -> bool:
        """Whether nothing has been learned or restored, so that the posterior is the prior."""
        with tf.init_scope():
            return not self._is_written and not np.any(self.precision)

    def read(self) -> SiteValues:
        """Return the present values, as constants to a tape."""
        sites = Site(self.shift, self.precision)
        cavity = Gaussian(self.cavity_mean, self.cavity_covariance)
        values = SiteValues(sites, cavity, self.pace, tuple(self.rotations))
        return map_tensors(tf.stop_gradient, values)

    def start(self, *extra: Any) -> Progress:
        return self.read().start(*extra)

    def keep(self, progress: Progress) -> None:
        """Assign the values at which some damped updates have arrived."""
        self._is_written, values = True, tensors(SiteValues.reached_by(progress))
        for variable, value in zip(self.named.values(), values, strict=True):
            variable.assign(value)
