"""Positive parameters that start at an estimate, and are then trained on the log scale."""

from typing import Any

import gpflow
import numpy as np
import tensorflow_probability as tfp

_PRIOR_WIDTH = 3.0  # in log units, so it only stops a runaway


def log_scale_parameter(
    value: Any, floor: float = 0.0, repeat_first: bool = False
) -> gpflow.Parameter:
    """Return a parameter that is trained by its logarithm, so that its unit makes no difference.

    :param floor: a bound that it stays above.
    :param repeat_first: puts a tied copy of the first entry in front.
    """
    value = np.asarray(value, gpflow.default_float())
    steps = [tfp.bijectors.Exp()]
    if floor:
        steps.insert(0, tfp.bijectors.Shift(value.dtype.type(floor)))
    # GPflow adds the Jacobian, which moves the mode down by the variance.
    prior = tfp.distributions.Normal(np.log(value) + _PRIOR_WIDTH**2, _PRIOR_WIDTH)
    if repeat_first:
        steps.insert(0, tfp.bijectors.Pad([[1, 0]], "SYMMETRIC", value.dtype.type(0)))
        value = np.append(value[0], value)
    transform = tfp.bijectors.Chain(steps) if len(steps) > 1 else steps[0]
    return gpflow.Parameter(value, transform=transform, prior=prior, prior_on="unconstrained")
