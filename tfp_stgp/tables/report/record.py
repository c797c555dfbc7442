"""The facts about a fit that its summary needs and that the fitted model does not hold."""

import dataclasses

import numpy as np


@dataclasses.dataclass(frozen=True, eq=False)
class Report:
    """What a fit chose, its standard errors, and the rows added since. It is saved with
    the model.
    """

    method: str = ""  # the method of inference, and the reason for it
    clock: str = ""  # the clock that a daily season follows, and the reason, if it matters
    # For each term of the default kernel, and then the noise: the standard errors of the logs of
    # its variance, its lengthscale in time, those in space, and a season's width.
    errors: tuple[np.ndarray, ...] = ()
    added: int = 0  # how many of the last rows came by `update`, after the parameters were fitted
    after_mean: int = 0  # how many of those also came after the mean's coefficients were fitted
