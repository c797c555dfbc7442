"""The log-likelihood of a dense programme in Stheno. Runs in the peer's environment."""

import json
import sys

import numpy as np
from stheno import EQ, GP, Matern32, Measure
from timing import measure

first, second, y = (np.load(sys.argv[1])[name] for name in ("first", "second", "y"))
with Measure() as prior:
    a, b = GP(EQ()).stretch(5.0), GP(Matern32())
    total, part = a + b, 2 * a


def value():
    return prior.logpdf((total(first, 0.1), y[:1000]), (part(second, 0.1), y[1000:]))


print(json.dumps({"value": measure(value, 15)}))
