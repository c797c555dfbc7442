"""A record of any length, for us and for the peers."""

import numpy as np

CHUNK = 10**6


def chunk(number: int) -> tuple[np.ndarray, np.ndarray]:
    """Uneven times and their values, from a seed of the chunk's own."""
    random = np.random.default_rng(number)
    times = np.cumsum(random.exponential(size=CHUNK + 1))
    return 0.1 * CHUNK * (number + times[:-1] / times[-1]), random.random(CHUNK) - 0.5
