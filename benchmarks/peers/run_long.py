"""celerite2 on a record larger than memory. Runs in the peers' environment.

A chunk's share is its log density given the rows just before it. The kernel forgets its past within
a few hundred rows, so the shares add up to the whole.
"""

import json
import math
import multiprocessing
import sys

import celerite2
import numpy as np
from record import chunk
from timing import Timing

OVERLAP = 2000


def log_density(t, y):
    term = celerite2.terms.Matern32Term(sigma=0.9, rho=1.2, eps=1e-6)
    return celerite2.GaussianProcess(term, t - t[0], diag=0.1).log_likelihood(y)


def shares(numbers):
    """Each chunk's, and what the join before it adds."""
    found, before = [], numbers[0] and np.array(chunk(numbers[0] - 1))[:, -OVERLAP:]
    for number in numbers:
        rows = np.array(chunk(number))
        if number == 0:
            found.append((log_density(*rows), 0.0))
        else:
            both, past = np.hstack([before, rows]), log_density(*before)
            join = log_density(*both[:, : 2 * OVERLAP]) - past - log_density(*rows[:, :OVERLAP])
            found.append((log_density(*both) - past, join))
        before = rows[:, -OVERLAP:]
    return found


if __name__ == "__main__":
    numbers = np.array_split(range(int(np.load(sys.argv[1])["chunks"])), 20)
    with multiprocessing.Pool() as pool:
        whole, joins = map(math.fsum, np.vstack(pool.map(shares, numbers)).T)
    print(json.dumps({"whole": Timing(0, 0, whole), "apart": Timing(0, 0, whole - joins)}))
