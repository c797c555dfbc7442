"""The engines by name. An engine chooses how to sweep a record of a given size."""

from typing import NamedTuple, Protocol

import tensorflow as tf

from tfp_stgp.foundations.xla import has_accelerator
from tfp_stgp.linalg import recursion

from .joins import CyclicReduction, InTurn, Join, Scan
from .plans import Laned, Sequential, SweepPlan

# Lanes triple the arithmetic, which pays only while vector instructions and cores make it up.
_LANED_STATE = 12
_LANED_SITE = 3
_LANED_RECORD = 20_000
# The most entries in one stack of a parallel engine's matrices. It holds about thirty of those.
_PARALLEL_ENTRIES = 2**24
_CHECKPOINT_ENTRIES = 2**25
# Up to this many entries of covariances, storing them takes about a millisecond in each sweep.
_SHORT_RECORD_ENTRIES = 2**20
_ACCELERATED_STATE = 16
_ACCELERATED_RECORD = 256


class Size(NamedTuple):
    """The dimensions of a problem: of the state, of one step's site, and the number of steps."""

    state: int
    site: int
    steps: int
    noisy: bool  # Without noise a site pins the state, and a step alone has no element.
    copies: int = 1  # independent chains, which can fill the lanes themselves

    @property
    def suits_lanes(self) -> bool:
        """Whether the matrices are small enough to gain from being processed side by side."""
        return self.state <= _LANED_STATE and self.site <= _LANED_SITE


class Engine(Protocol):
    """An algorithm for the sweeps over a chain. All engines give the same answers."""

    def plan(self, size: Size) -> SweepPlan:
        """Return how to cut a record of this size into pieces, and how to sweep each."""

    def matrices_held(self, size: Size) -> float:
        """Estimate how many state covariances a sweep with its gradient holds at its peak."""

    def recurse(self, matrices: tf.Tensor, offsets: tf.Tensor) -> tf.Tensor:
        """Solve x[i] = matrices[i] x[i - 1] + offsets[i] from zero, for [n, D, D] and [n, D, R]."""


def _piece_length(size: Size) -> int:
    """Return the number of steps between two checkpoints of a sequential sweep.

    A piece is short enough to stay in cache, until the checkpoints would outweigh the history of a
    longer one. The length takes few values, so that compiled code is reused.
    """
    length = 256 if size.state <= 16 else 64 if size.state <= 256 else 16
    while size.steps > 8 * length**2 and size.steps / length * size.state**2 > _CHECKPOINT_ENTRIES:
        length *= 4
    return length


class Kalman(NamedTuple):
    """The Kalman filter, which does the least arithmetic. Its memory grows as the root of T."""

    def plan(self, size: Size) -> SweepPlan:
        if size.noisy and size.suits_lanes and size.steps >= _LANED_RECORD and size.copies == 1:
            # Many lanes vectorise best. Above a state of 6, a few long ones measure as fast.
            shape = (32, 1000) if size.state <= 3 else (32, 500) if size.state <= 6 else (4, 4000)
            return Laned(*shape, InTurn(), in_flight=8)
        length = _piece_length(size)
        entries = max(size.steps, length) * size.copies * size.state**2
        return Sequential(length, reuses_replay=entries <= _SHORT_RECORD_ENTRIES)

    def matrices_held(self, size: Size) -> float:
        length = _piece_length(size)
        return 3 * (2 * length + size.steps / length) + 16

    def recurse(self, matrices: tf.Tensor, offsets: tf.Tensor) -> tf.Tensor:
        return recursion.in_turn(matrices, offsets)


class Parallel(NamedTuple):
    """An engine that filters lanes of only `leaf` steps, so its depth is the join's: log T."""

    join: Join
    leaf: int

    def plan(self, size: Size) -> SweepPlan:
        if not size.noisy:
            raise ValueError(
                "The 'scan' and 'cyclic_reduction' engines need observation noise. "
                "Use engine='kalman' for exact observations."
            )
        # Powers of two: the first above the number of steps, and the last that fits in memory.
        enough = max(1 << size.steps.bit_length(), 64 if size.state <= 16 else 16)
        fitting = 1 << max((_PARALLEL_ENTRIES // size.state**2).bit_length() - 1, 3)
        return Laned(min(enough, fitting) // self.leaf, self.leaf, self.join, in_flight=1)

    def matrices_held(self, size: Size) -> float:
        return 12 * size.steps + 18 * self.plan(size).size

    def recurse(self, matrices: tf.Tensor, offsets: tf.Tensor) -> tf.Tensor:
        return recursion.by_doubling(matrices, offsets)


class Auto(NamedTuple):
    """The Kalman engine on a CPU, where it is the fastest at every size measured.

    An accelerator pays a kernel launch for each sequential step, so a long record of small states
    goes to cyclic reduction there.
    """

    accelerated: bool

    def _choose(self, state: int, worthwhile: bool) -> Engine:
        parallel = self.accelerated and state <= _ACCELERATED_STATE and worthwhile
        return _ENGINES["cyclic_reduction" if parallel else "kalman"]

    def _for(self, size: Size) -> Engine:
        return self._choose(size.state, size.noisy and size.steps >= _ACCELERATED_RECORD)

    def plan(self, size: Size) -> SweepPlan:
        return self._for(size).plan(size)

    def matrices_held(self, size: Size) -> float:
        return self._for(size).matrices_held(size)

    def recurse(self, matrices: tf.Tensor, offsets: tf.Tensor) -> tf.Tensor:
        return self._choose(matrices.shape[1], worthwhile=True).recurse(matrices, offsets)


class Noiseless(NamedTuple):
    """Another engine, which is told that some observations are exact."""

    engine: Engine

    def plan(self, size: Size) -> SweepPlan:
        return self.engine.plan(size._replace(noisy=False))

    def matrices_held(self, size: Size) -> float:
        return self.engine.matrices_held(size._replace(noisy=False))

    def recurse(self, matrices: tf.Tensor, offsets: tf.Tensor) -> tf.Tensor:
        return self.engine.recurse(matrices, offsets)


_ENGINES: dict[str, Engine] = {
    "kalman": Kalman(),
    # A scan combines each element twice, so it pays to filter a few steps into each one first.
    "scan": Parallel(Scan(), leaf=4),
    "cyclic_reduction": Parallel(CyclicReduction(), leaf=1),
}


DENSE = "dense"  # It walks no chain, so it is a solver of its own and has no `Engine`.


def get_engine(name: str) -> Engine:
    """Return the engine with this name, or raise an error that lists the names."""
    if isinstance(name, str) and name == DENSE:
        raise ValueError(
            "Only MarkovGPR and MarkovVGP take engine='dense', because it factors the covariance "
            "of all the rows at once. Use one of those models, or leave `engine` out."
        )
    names = ["auto", *_ENGINES]
    if not isinstance(name, str) or name not in names:
        raise ValueError(
            f"`engine` must be one of {names}, or 'dense' for MarkovGPR and MarkovVGP, but it is "
            f"{name!r}."
        )
    if name == "auto":
        return Auto(has_accelerator())
    return _ENGINES[name]
