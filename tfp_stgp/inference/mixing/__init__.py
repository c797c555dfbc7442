"""Variational inference in the infinite linear mixing model (Tebbutt, 2022, chapter 4).

The model is f(t, r) = Σ_j h_j(r) x_j(t), which is equation 4.9 there. It has two *factors*: the J
latent series x over the distinct times, and the J bases h over the distinct places. Those times and
places are each factor's *keys*. Given one factor, the data put a Gaussian site with a J × J
precision on each key of the other. The *outer* factor has a Gaussian posterior of its own, and the
posterior of the *inner* one is conditional on it. An `Approximation` says which factor is which,
and how the conditional is formed.
"""
