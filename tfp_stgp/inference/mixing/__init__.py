"""The infinite linear mixing model (Tebbutt, 2022, chapter 4).

f is the inner product of two *factors*: J latent series over the distinct times, and J bases over
the distinct places. Those are each factor's *keys*. Given one factor, the data put a J × J Gaussian
site on each key of the other. The *outer* factor has a Gaussian posterior of its own, and the
*inner* one's posterior is conditional on it. An approximation says which is which, and how.
"""
