"""Prophet's forecast of one series. Runs in the peer's environment."""

import json
import logging
import sys
import time

import numpy as np
import pandas as pd
from prophet import Prophet

logging.getLogger("cmdstanpy").disabled = True
data = dict(np.load(sys.argv[1]))
count, listed = int(data.pop("fitted")), data.pop("holidays")
holidays = pd.DataFrame({"ds": pd.to_datetime(listed[:, 0]), "holiday": listed[:, 1]})
table = pd.DataFrame(data)
table["working"], table["resting"] = table.workday == 1, table.workday == 0

began = time.perf_counter()
model = Prophet(holidays=holidays, daily_seasonality=False, interval_width=0.95)
for kind in ("working", "resting"):  # This is Prophet's way to vary a daily shape.
    model.add_seasonality(kind, period=1, fourier_order=10, condition_name=kind)
for name in data.keys() - {"ds", "y"}:
    model.add_regressor(name)
found, truth = model.fit(table[:count]).predict(table[count:]), table.y[count:].to_numpy()
seconds = time.perf_counter() - began

rmse = np.sqrt(np.mean((found.yhat - truth) ** 2))
coverage = np.mean((found.yhat_lower <= truth) & (truth <= found.yhat_upper))
print(json.dumps({"rmse": [seconds, seconds, rmse], "coverage": [seconds, seconds, coverage]}))
