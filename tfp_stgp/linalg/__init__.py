"""Linear algebra for Gauss-Markov models."""

from .tridiagonal import BlockTridiagonal, BlockTridiagonalFactor, cyclic_reduction

__all__ = ["BlockTridiagonal", "BlockTridiagonalFactor", "cyclic_reduction"]
