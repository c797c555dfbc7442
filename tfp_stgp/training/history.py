"""The record of a fit."""

from dataclasses import dataclass, field

# Why a fit stopped.
CONVERGED = "converged"
STUCK = "every further step fails numerically"
UNSETTLED = "the sites do not settle"


@dataclass
class History:
    """What `stgp.fit` did.

    :param loss: at the start, and after each step.
    :param converged: whether the fit stopped because it was done.
    :param message: why it stopped.
    :param backoffs: how many trial steps failed and were shortened.
    :param seconds: that it took, with compilation.
    :param val_loss: the same for any validation data, as a mean over rows like `mean_loss`.
    """

    loss: list[float] = field(default_factory=list)
    converged: bool = False
    message: str = ""
    backoffs: int = 0
    seconds: float = field(default=0.0, metadata={"saved": False})  # It differs from run to run.
    val_loss: list[float] = field(default_factory=list)
    """Beside each loss, the mean negative log density of any validation data."""

    batch_size: int | None = field(default=None, init=False, metadata={"saved": False})
    """For a Vecchia model, how many rows' conditionals the losses are estimated from."""

    mean_loss: list[float] = field(
        default_factory=list, init=False, compare=False, metadata={"saved": False}
    )
    """These are the losses per observed row, on the scale of `val_loss`. They are not saved."""

    @property
    def steps(self) -> int:
        """How many were taken."""
        return len(self.loss) - 1

    def __repr__(self) -> str:
        losses = f"{self.loss[0]:.6g} -> {self.loss[-1]:.6g}" if self.loss else "none"
        return (
            f"History(steps={self.steps}, loss={losses}, converged={self.converged}, "
            f"backoffs={self.backoffs}, seconds={self.seconds:.1f}, message={self.message!r})"
        )
