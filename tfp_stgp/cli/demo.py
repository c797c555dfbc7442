"""`tfp-stgp demo`: rebuild the equatorial Pacific from a few of its cells, and forecast it."""

import numpy as np
import pandas as pd
import scipy.spatial
from matplotlib.figure import Figure

from tfp_stgp import plotting
from tfp_stgp.datasets.sea import CREDIT, LATER_MONTHS, sea_stations, sea_temperatures
from tfp_stgp.tables import fit_table

_MAPPED_MONTH = "2007-11-01"
_PLACE = (220.0, 0.0)


def run() -> Figure:
    """Fit the stations, print the summary and the scores, and return the picture."""
    sea, train = sea_temperatures(), sea_stations()
    table, places = sea.as_table(), train.groupby(["lon", "lat"]).size().index
    is_station = table.set_index(["lon", "lat"]).index.isin(places)
    past, cells = table["date"] <= train["date"].max(), sea.celsius[0].size
    print(CREDIT)
    print(f"Fitting monthly readings from {len(places)} of {cells:,} cells ...", flush=True)
    model = fit_table(
        train,
        time="date",
        target="temperature",
        space=["lon", "lat"],
        period="1y",
        units="°C",
        max_steps=25,
    )
    print(f"\n{model.summary()}")

    print("\nheld out                 readings  RMSE, °C  95% coverage  baseline RMSE")
    for name, rows in (
        ("the other cells", table[~is_station & past]),
        (f"the last {LATER_MONTHS} months", table[~past]),
    ):
        scores, baseline = model.evaluate(rows), _nearest_error(train, rows)
        print(
            f"{name:<24}{scores.rows:9,}{scores.rmse:10.3f}{scores.coverage:14.1%}{baseline:15.3f}"
        )
    print("The baseline is the latest reading from the nearest station.")
    print("The last months hold the sudden cooling of 2010, which the forecast underestimates.")

    unseen = table[~table.index.isin(train.index)]
    nearest = (unseen[["lon", "lat"]] - _PLACE).abs().sum(axis=1)
    truth = unseen[nearest == nearest.min()]
    place = truth[["lon", "lat"]].iloc[0].tolist()
    figure = plotting.overview(model, _MAPPED_MONTH, place, horizon=LATER_MONTHS)
    *maps, series = figure.axes
    for axes in maps:
        axes.plot(*place, "*", color="white", mec="black", ms=13)
    series.plot(truth["date"], truth["temperature"], "k.", label="held-out truth")
    series.set_title("At the star, where there is no station", loc="left")
    series.legend(ncols=4, loc="upper left", fontsize="small")
    figure.supxlabel(CREDIT, fontsize=7, color="0.4")
    return figure


def _nearest_error(train: pd.DataFrame, rows: pd.DataFrame) -> float:
    """Return the RMSE of the nearest station's reading, at the same or else the last month."""

    def positions(frame: pd.DataFrame) -> np.ndarray:
        days = (frame["date"] - train["date"].max()).dt.days.clip(upper=0)
        return np.column_stack([1e3 * days, frame[["lon", "lat"]]])

    nearest = scipy.spatial.KDTree(positions(train)).query(positions(rows))[1]
    errors = train["temperature"].to_numpy()[nearest] - rows["temperature"].to_numpy()
    return float(np.sqrt(np.mean(errors**2)))
