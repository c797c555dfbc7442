"""Inference in a Gauss-Markov chain with Gaussian sites. Private: models choose it by name."""

__all__: list[str] = []
