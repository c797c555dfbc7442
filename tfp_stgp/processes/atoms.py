"""Atoms: the independent Gaussian processes of which all other processes are made."""

from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.conversion import require_count
from tfp_stgp.foundations.subclasses import overrides
from tfp_stgp.kernels.common import reads_every_column
from tfp_stgp.sde.factors import outputs

from .operands import evaluate_operand, operand
from .process import Memo, Process
from .values import Values, WeightedEvaluation, per_row


class GP(Process):
    """An atom: a process that is independent of every other atom.

    :param kernel: any GPflow kernel with one output.
    :param mean_function: a number, a parameter, or a function of the inputs.
    :param dimensions: the number of input columns, for when it cannot be inferred from the kernel.
    """

    def __init__(
        self,
        kernel: gpflow.kernels.Kernel,
        mean_function: Any = None,
        *,
        dimensions: int | None = None,
    ) -> None:
        if not isinstance(kernel, gpflow.kernels.Kernel) or outputs(kernel) > 1:
            raise TypeError(f"`kernel` must be a GPflow kernel with one output, not {kernel!r}.")
        require_count(1 if dimensions is None else dimensions, "dimensions")
        super().__init__()
        self.kernel, self.dimensions = kernel, dimensions
        self.mean_function = operand(
            0 if mean_function is None else mean_function, "mean", functions=True
        )

    def in_terms_of_atoms(self, X: tf.Tensor, memo: Memo) -> Values:
        if "expand" in overrides(self, GP):
            raise TypeError(
                f"{type(self).__name__} defines `expand`, but a GP is an atom, which is not made "
                "of other processes. Subclass Process instead, and let it hold a GP."
            )
        evaluation = WeightedEvaluation(self, X[:, None], tf.ones_like(X[:, :1]))
        return Values([evaluation], per_row(evaluate_operand(self.mean_function, X), X))

    def implied_width(self, inherited: int | None) -> int | None:
        scales = getattr(self.kernel, "lengthscales", np.ones(()))
        per_column = reads_every_column(self.kernel) and len(scales.shape) > 0
        return self.dimensions or (scales.shape[0] if per_column else None)
