"""StatsForecast's AutoETS and AutoTheta on a panel, with a process for each core."""

import json
import os
import sys
import time

import numpy as np
import pandas as pd
from statsforecast import StatsForecast
from statsforecast.models import AutoETS, AutoTheta

if __name__ == "__main__":
    given, results = np.load(sys.argv[1]), {}
    table = pd.DataFrame({"unique_id": given["series"], "ds": given["step"], "y": given["y"]})
    period, horizon = int(given["period"]), int(given["horizon"])
    cores = len(os.sched_getaffinity(0))
    for kind in (AutoETS, AutoTheta):
        seconds = []
        for rows, jobs in ((table[table.unique_id == table.unique_id[0]], 1), (table, cores)):
            began = time.perf_counter()
            forecaster = StatsForecast([kind(season_length=period, alias="f")], 1, n_jobs=jobs)
            found = forecaster.forecast(h=horizon, df=rows, level=[95])
            seconds.append(time.perf_counter() - began)
        columns = found.sort_values(["unique_id", "ds"])[["f", "f-lo-95", "f-hi-95"]]
        # The first call, on one series, bears any compilation. The forecasts go in the last field.
        results[kind.__name__] = [seconds[1], seconds[0], 0.0, columns.to_numpy(float).tolist()]
    print(json.dumps(results))
