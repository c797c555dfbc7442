"""Stand-ins for a fitted model, whose predictions are a known function of each row."""

from types import SimpleNamespace

import numpy as np
import pandas as pd

from tfp_stgp.files.reading.table import Table
from tfp_stgp.tables.data.cells import read_inputs
from tfp_stgp.tables.data.design import Design
from tfp_stgp.tables.data.roles import identify
from tfp_stgp.tables.predict.map_methods import MapMethods

RD = "EPSG:28992"  # the Dutch national grid, in metres
WEST, EAST, SOUTH, NORTH = 179_000.0, 181_000.0, 330_000.0, 333_000.0


def samples(count=30):
    """Return rows whose places reach each side of the rectangle above."""
    random = np.random.default_rng(0)
    x, y = random.uniform([WEST, SOUTH], [EAST, NORTH], (count, 2)).T
    x[:2], y[:2] = (WEST, EAST), (SOUTH, NORTH)
    depth = random.uniform(0, 1, count)
    zinc = np.sin(x / 700) + np.cos(y / 900) + depth + random.normal(0, 0.05, count)
    soil = random.choice(["1", "2"], count)
    columns = {"x": x, "y": y, "depth": depth, "zinc": zinc, "lead": 2 * zinc + depth}
    return pd.DataFrame(columns).assign(soil=pd.Categorical(soil))


class Echo(MapMethods):
    """Its `mean` is a cell's east, its `std` is its north, and its `lower` is its last input."""

    sampling_design, units = None, "ppm"

    def __init__(self, rows=None, *, time=None, target="zinc", space=("x", "y"), **roles):
        table = Table.of(samples() if rows is None else rows, [])
        roles = {"covariates": (), "exposure": None, "geographic": None, "crs": RD} | roles
        columns = identify(table, time, target, space, **roles)
        self.sampling_design = Design(columns, read_inputs(table, columns))
        self.scaling = SimpleNamespace(columns=columns)
        self.most_rows = 0

    def predict_at_inputs(self, inputs, level, above=None, quantiles=()):
        assert np.isfinite(inputs).all()
        self.most_rows = max(self.most_rows, len(inputs))
        results = {"mean": inputs[:, 1], "std": inputs[:, 2], "lower": inputs[:, -1]}
        return results | {f"q{share}": np.full(len(inputs), share) for share in quantiles}
