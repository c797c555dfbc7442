"""What a fit chose and how sure it was, which the model itself does not show."""

import dataclasses

import numpy as np


@dataclasses.dataclass(frozen=True, eq=False)
class Report:
    method: str = ""  # which, and why
    clock: str = ""
    # For each term of the default kernel, and then the noise: the standard errors of the logs of
    # its variance, its lengthscale in time, those in space, and a season's width.
    errors: tuple[np.ndarray, ...] = ()
    added: int = 0  # the last rows, which came by `update` and so after the parameters were fitted
    after_mean: int = 0  # those of them that also came after the mean's coefficients
