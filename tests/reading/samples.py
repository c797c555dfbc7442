"""Reading a sample as a fit would."""

import io
import warnings

import numpy as np
import pandas as pd

from tfp_stgp.files.reading.options import listed
from tfp_stgp.files.reading.table import Table
from tfp_stgp.tables.data.cells import read_inputs
from tfp_stgp.tables.data.roles import identify


def source(content):
    content = content.encode() if isinstance(content, str) else content
    return io.BytesIO(content) if isinstance(content, bytes) else content


def opened(content, time=None, target=None, space=(), covariates=(), geographic=None, **options):
    series = options.pop("series", ())
    wanted = [x for role in (time, target, space, covariates, series) for x in listed(role)]
    table = Table.of(source(content), wanted, **options)
    return table, identify(table, time, target, space, covariates, None, geographic, series=series)


def rows(content, *roles, allow=None, **options):
    """The time, the other inputs and the target. Only warnings that match `allow` may come."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        if allow:
            warnings.filterwarnings("ignore", f".*({allow})")
        table, columns = opened(content, *roles, **options)
        return columns.frame(read_inputs(table, columns), table.numbers(columns.target))


def check(found, times, values):
    assert found.iloc[:, 0].tolist() == [pd.Timestamp(x) for x in times]
    np.testing.assert_allclose(found.iloc[:, -1], values, rtol=1e-6)
