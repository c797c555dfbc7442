"""Fitting a table: from its observations to a plan, and from the plan to a fitted model.

The latent function f is a sum of *effects* and *terms*. An effect is a basis times Gaussian
coefficients, and belongs to the mean function (`effects/`). A term is a summand of the kernel
(`terms/`). A *plan* records both. Start reading at `procedure.py`, and then `loop.py`.

Throughout, X is [N, D] with time in column 0, a *step* is the usual gap between times, and
differences of log-likelihood are in nats.
"""
