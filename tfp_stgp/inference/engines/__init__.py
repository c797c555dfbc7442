"""Inference in a Gauss-Markov chain with Gaussian sites. Models choose an engine by its name."""

__all__: list[str] = []
