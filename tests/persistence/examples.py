"""One small model of each kind. `python tests/persistence/examples.py FOLDER` saves them all.

Each folder under `saved/` was written that way for one format version. Never write it again.
"""

import json
import sys
from pathlib import Path

import gpflow
import keras
import numpy as np
import pandas as pd
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow.kernels import Matern32, SquaredExponential

import tfp_stgp as stgp
from tfp_stgp.processes import GP, Observed, Programme, PseudoObservationVGP

NEW = np.array([[-1.0, 0.5, 0.5], [2.5, 1.0, 2.0], [20.0, 2.0, 0.1]])


def separable():
    return stgp.kernels.Separable(Matern32(0.8, 1.5), SquaredExponential(1.2, [1.0, 1.4]))


def build():
    random = np.random.default_rng(0)
    X = np.column_stack([random.integers(0, 6, 16), np.tile(random.uniform(0, 3, (4, 2)), (4, 1))])
    Y, counts = random.normal(size=(16, 1)), random.poisson(3, (16, 1))
    Y[3] = np.nan
    kernel = Matern32(0.8, 1.5, active_dims=[0])
    kernel.lengthscales.prior = tfp.distributions.LogNormal(np.float64(0), np.float64(1))
    gpflow.set_trainable(kernel.variance, False)
    keras.utils.set_random_seed(0)
    layers = [keras.layers.Dense(n, "tanh", dtype="float64") for n in (3, 1)]
    network = keras.Sequential([keras.Input([3], dtype="float64"), *layers])
    models = {
        "gpr": stgp.models.MarkovGPR((X, Y), kernel, network, 0.2),
        "sgpr": stgp.models.MarkovSGPR(
            (X, Y), separable(), 4, mean_function=gpflow.mean_functions.Constant(0.5), power=0.5
        ),
        "vgp": stgp.models.MarkovVGP(
            (X, counts > 2),
            Matern32(active_dims=[0]),
            gpflow.likelihoods.Bernoulli(tf.sigmoid),
            inference=stgp.inference.PowerEP(0.7, cubature=stgp.inference.GaussHermite(15)),
        ),
        "svgp": stgp.models.MarkovSVGP(
            (X, counts), separable(), stgp.likelihoods.NegativeBinomial(0.3), 4, mean_field=True
        ),
    }
    models["vgp"].update_sites(2)
    models["svgp"].update_sites(2)
    return models


def build_composites():
    random = np.random.default_rng(1)
    X = np.column_stack([np.repeat(np.arange(5), 4), np.tile(random.uniform(0, 3, (4, 2)), (5, 1))])
    Y = random.normal(size=(20, 1))
    trend = GP(gpflow.kernels.Matern52(), 0.5).stretch(2.0)
    programme = Programme(total=1.5 * trend - GP(Matern32()), rate=trend.derivative())
    rows, noise = programme.inputs(total=X[:12, 1], rate=X[12:, 0]), programme.likelihood(rate=0.2)
    table = pd.DataFrame({"lon": X[:, 1], "lat": X[:, 2], "count": random.poisson(3, 20)})
    table["day"] = pd.Timestamp("2020-02-27", tz="Europe/Berlin") + pd.to_timedelta(X[:, 0], "D")
    return {
        "programme": stgp.models.MarkovGPR(
            (rows, Y), programme.kernel, programme.mean_function, likelihood=noise
        ),
        "mixing": stgp.models.InfiniteLMM(
            (X, Y), [Matern32(), Matern32(0.5, 3.0)], [SquaredExponential()] * 2, 3, bias=0.1 * Y**2
        ),
        "table": stgp.fit_table(
            table, time="day", target="count", space=["lon", "lat"], period="3d", max_steps=2
        ),
    }


def build_large():
    times = np.linspace(0, 9, 12)[:, None]
    X, counts = np.hstack([times, np.cos(times), np.sin(times)]), times.round()
    knots = stgp.models.MarkovSVGP(
        (X, counts), Matern32(active_dims=[0]), gpflow.likelihoods.Poisson(), inducing_times=4
    )
    knots.update_sites(2)
    chunked = stgp.models.ChunkedGPR([(X, counts)], separable(), inducing_variable=4)
    return {"inducing_times": knots, "chunked": chunked}


def build_neighbours():
    random = np.random.default_rng(2)
    X, counts = random.uniform(0, 3, (30, 3)), random.poisson(3, (30, 1))
    drifting = stgp.kernels.Advected(separable(), [0.3, -0.1])
    sites = stgp.models.VecchiaVGP(
        (X, counts), stgp.kernels.Gneiting(), stgp.likelihoods.Tweedie(), neighbours=5
    )
    sites.update_sites(2)
    month, station = (x.ravel() for x in np.indices((25, 3)))
    table = pd.DataFrame({"month": month, "east": station**2, "north": station % 2})
    table = table.assign(height=10.0 * station, kind=np.array(["a", "b", "a"])[station])
    table["y"] = np.exp(station + np.sin(month * np.pi / 2 + station) + random.normal(0, 0.1, 75))
    roles = {"time": "month", "target": "y", "space": ["east", "north"], "period": 4}
    roles |= {"covariates": "kind", "smooth": "height", "max_steps": 3}
    amounts = stgp.fit_table(table[:-3], **roles, likelihood="gamma", method="neighbours")
    return {
        "vecchia_gpr": stgp.models.VecchiaGPR((X, counts), drifting, neighbours=5),
        "vecchia_vgp": sites,
        "table_of_amounts": amounts.update(table[-3:]),
    }


def build_forecasts_and_maps():
    random, options = np.random.default_rng(3), {"progress": False}
    month, shop = (x.ravel() for x in np.indices((14, 2)))
    sales = pd.DataFrame({"month": month, "shop": np.array(["York", "Hull"])[shop]})
    sales["y"] = 10 + 5 * shop + np.sin(month * np.pi / 2) + random.normal(0, 0.2, 28)
    of_shops = {"time": "month", "target": "y", "series": "shop", "period": 4, **options}
    days = pd.DataFrame({"day": pd.date_range("2020-12-01", periods=40), "heat": random.random(40)})
    days["y"] = days["heat"] + 3 * (days["day"] == "2020-12-25") + random.normal(0, 0.1, 40)
    calendar = {"holidays": "US", "varying": {"heat": "1w"}, "covariates": "heat", "max_steps": 3}
    soil = pd.DataFrame(random.uniform(0, 1000, (40, 3)), columns=["x", "y", "depth"])
    soil["zinc"] = np.sin((soil["x"] + soil["y"]) / 150) + random.normal(0, 0.05, 40)
    soil["lead"] = 20 - 3 * soil["zinc"] + random.normal(0, 0.3, 40)
    of_soil = {"space": ["x", "y"], **options}
    by_place = {"covariates": "depth", "varying": {"depth": "space"}, "neighbours": 5}
    X = random.uniform(0, 3, (30, 3))
    turned = stgp.kernels.Rotated(Matern32(lengthscales=[2.0, 0.5]), angle=0.7)
    return {
        "averaged": stgp.models.AveragedGPR((X, np.sin(X[:, :1])), num_kernels=8, num_members=4),
        "rotated": stgp.models.VecchiaGPR(
            (X, np.sin(X[:, 1:2])), stgp.kernels.Separable(Matern32(), turned), neighbours=5
        ),
        "table_of_series": stgp.fit_table(sales, **of_shops),
        "table_of_counts": stgp.fit_table(sales.round(), **of_shops, likelihood="poisson"),
        "table_of_days": stgp.fit_table(days, time="day", target="y", **calendar, **options),
        "table_of_targets": stgp.fit_table(soil, target=["zinc", "lead"], **of_soil),
        "table_by_place": stgp.fit_table(soil, target="zinc", **by_place, **of_soil),
    }


def build_counts_and_limits():
    random, options = np.random.default_rng(4), {"time": "day", "max_steps": 3, "progress": False}
    X = random.uniform(0, 3, (150, 3))
    rare = random.poisson(0.1, (150, 1))
    pooled = stgp.models.VecchiaVGP(
        (X, rare), Matern32(0.5, 5.0), gpflow.likelihoods.Poisson(), neighbours=5
    )
    pooled.update_sites(6)
    table = pd.DataFrame({"day": np.arange(30.0), "hours": random.uniform(1, 2, 30)})
    table["y"] = table["hours"] * np.exp(np.sin(table["day"] / 4) + random.normal(0, 0.2, 30))
    catches = table.assign(y=table["y"] * (random.random(30) < 0.6))
    limits = table.assign(y=[f"{y:.3f}" if y > 0.9 else "<0.9" for y in table["y"]])
    return {
        "vecchia_pooled": pooled,
        "table_of_catches": stgp.fit_table(
            catches, target="y", likelihood="hurdle-gamma", exposure="hours", **options
        ),
        "table_of_limits": stgp.fit_table(limits, target="y", likelihood="lognormal", **options),
    }


def build_regimes_and_processes():
    random, known = np.random.default_rng(5), gpflow.likelihoods
    X, Y = random.uniform(0, 6, (12, 3)), random.poisson(2, (12, 2)).astype(float)
    regimes = gpflow.kernels.ChangePoints([Matern32(), Matern32(0.5, 3.0)], [3.0], 2.0)
    switched = stgp.models.MarkovVGP(
        (X[:, :1], np.column_stack([Y[:, 0], np.arange(12) % 2])),
        regimes,
        known.SwitchedLikelihood([known.Gaussian(0.3), known.Poisson()]),
    )
    switched.update_sites(2)
    peaks = stgp.kernels.MultioutputSpectralMixture([[1.0, 0.5]], [0.2], [5.0], [[0.0, 1.0]])
    level = GP(gpflow.kernels.Matern52())
    means = Programme(level=level, mean=level.average(2.0))
    given = level.given(Observed(level, [0.0, 4.0], [0.3, -0.2], noise_variance=0.1))
    later = Programme(level=given, slope=given.derivative(direction=[2.0]))
    rows = np.column_stack([X[:, 0], np.arange(12) % 2]), Y[:, :1]
    mixing = stgp.models.InfiniteLMM(
        *((X.round(), Y[:, :1]), [Matern32()], [SquaredExponential()], 3),
        approximation="dpo_bases",
        learn_pseudo_observations=True,
    )
    offsets = mixing.pseudo_value_offsets
    offsets.assign(random.normal(0, 0.1, offsets.shape))
    return {
        "learned_mixing": mixing,
        "switched_regimes": switched,
        "spectral_outputs": stgp.models.MarkovGPR((X[:, :1], Y), peaks),
        "interval_means": stgp.models.MarkovGPR(rows, means.kernel),
        "conditioned": stgp.models.MarkovGPR(
            rows, later.kernel, later.mean_function, engine="dense"
        ),
        "pseudo_observations": PseudoObservationVGP(
            (X, Y[:, :1]), Matern32(), known.Poisson(), X[:4], pseudo_inputs=X[4:7]
        ),
    }


def answers(model):
    if isinstance(model, stgp.models.ChunkedGPR):
        model.dataset = [(NEW, NEW[:, 1:2])]
        return [float(model.training_loss())]
    if isinstance(model, stgp.tables.TableModel):
        columns, results = model.scaling.columns, ["mean", "std", "lower", "upper"]
        if not columns.has_time or columns.exposure or model.sampling_design.varying():
            return list(np.ravel(model.predict(model.data.tail(3))[results]))
        return list(np.ravel(model.forecast("1d" if columns.dated else 1)[results]))
    if isinstance(model, stgp.models.AveragedGPR):
        return list(np.ravel(model.predict_y(NEW)))
    if model.data[0].shape[1] == 1:
        return [float(model.training_loss()), *np.ravel(model.predict_f(NEW[:, :1]))]
    if model.data[0].shape[1] == 2:
        return [float(model.training_loss()), *np.ravel(model.predict_y([[0.3, 0], [9.0, 1]]))]
    return [float(model.training_loss()), *np.ravel(model.predict_y(NEW))]


if __name__ == "__main__":
    folder, models = Path(sys.argv[1]), build() | build_composites() | build_large()
    models |= build_neighbours() | build_forecasts_and_maps()
    models |= build_counts_and_limits() | build_regimes_and_processes()
    for name, model in models.items():
        stgp.save(model, folder / name)
    expected = {name: answers(model) for name, model in models.items()}
    (folder / "answers.json").write_text(json.dumps(expected, indent=1) + "\n")
