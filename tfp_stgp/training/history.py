"""The record of a fit."""

from dataclasses import dataclass, field

# These are the values of `History.message` that other code looks for.
CONVERGED = "converged"
STUCK = "every further step fails numerically"
UNSETTLED = "the sites do not settle"


@dataclass
class History:
    """The record of a call of `stgp.fit`.

    :param loss: the training loss at the start and after each step.
    :param converged: whether the fit stopped because it had converged.
    :param message: the reason why it stopped.
    :param backoffs: the number of trial steps that failed and were shortened.
    :param seconds: the time that the fit took, including compilation.
    :param val_loss: the mean negative log predictive density of any validation data, at the start
        and after each step.
    """

    loss: list[float] = field(default_factory=list)
    converged: bool = False
    message: str = ""
    backoffs: int = 0
    # The time is not saved, because it differs from run to run.
    seconds: float = field(default=0.0, metadata={"saved": False})
    val_loss: list[float] = field(default_factory=list)
    """The mean negative log predictive density of any validation data, one for each loss."""

    batch_size: int | None = field(default=None, init=False, metadata={"saved": False})
    """For a Vecchia model, how many rows' conditionals the losses are estimated from."""

    mean_loss: list[float] = field(
        default_factory=list, init=False, compare=False, metadata={"saved": False}
    )
    """These are the losses per observed row, on the scale of `val_loss`. They are not saved."""

    @property
    def steps(self) -> int:
        """The number of steps that were taken."""
        return len(self.loss) - 1

    def __repr__(self) -> str:
        losses = f"{self.loss[0]:.6g} -> {self.loss[-1]:.6g}" if self.loss else "none"
        return (
            f"History(steps={self.steps}, loss={losses}, converged={self.converged}, "
            f"backoffs={self.backoffs}, seconds={self.seconds:.1f}, message={self.message!r})"
        )
