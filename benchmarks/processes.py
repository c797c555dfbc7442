"""Programmes: CO₂ and temperature together, long Markov ones, and a dense one beside Stheno."""

from argparse import Namespace

import gpflow
import harness
import numpy as np
import pandas as pd
from gpflow.kernels import Constant, Matern32, Matern52, SquaredExponential

import tfp_stgp as stgp
from tfp_stgp.processes import GP, Programme


def climate(arguments: Namespace) -> None:
    """Section 2.5 of Tebbutt (2022), with Matérn-5/2 for its squared exponentials."""

    def read(name: str, column: str) -> np.ndarray:
        table = pd.read_csv(harness.data_file(arguments.data_dir, name), parse_dates=["date"])
        table = table[table.date.dt.year >= 1958].dropna(subset=column)
        return np.array([table.date.dt.year + (table.date.dt.month - 0.5) / 12, table[column]])

    (when, co2), (years, warming) = (
        read("mauna_loa_co2.csv", "co2_ppm"),
        read("hadcrut5_global.csv", "anomaly_c"),
    )
    past, rows = years < 1996, []
    for joint in (True, False):
        trend, yearly = (
            GP(Matern52(1.0, 60.0)),
            stgp.kernels.CauchySpectralMixture([1e-2, 1e-3], [1, 2], [100, 100]),
        )
        gpflow.set_trainable([trend.kernel.variance, yearly.frequencies], False)
        parts = {
            "temperature": gpflow.Parameter(0.5) * trend + GP(Matern52(0.02, 1.0) + Constant())
        }
        times, values, noise = {"temperature": years[past]}, [warming[past]], {"temperature": 0.01}
        if joint:
            parts["co2"] = gpflow.Parameter(2.0) * trend + GP(
                Matern52(1e-3, 2.0) + yearly + Constant()
            )
            times["co2"], noise["co2"] = when, 1e-4
            values.append((co2 - co2.mean()) / co2.std())
        programme = Programme(**parts)
        data = programme.inputs(**times), np.concatenate(values)[:, None]
        model = stgp.models.MarkovGPR(
            data, programme.kernel, likelihood=programme.likelihood(**noise)
        )
        stgp.fit(model, progress=False)
        found = model.predict_y(programme.inputs(temperature=years[~past]))
        rmse, coverage, nlpd = harness.scores(*found, warming[~past, None])
        rows.append(
            [
                "with CO₂" if joint else "temperature alone",
                f"{rmse:.3f}",
                f"{coverage:.1%}",
                f"{nlpd:.2f}",
            ]
        )
    harness.print_table(["temperature from 1996", "RMSE, °C", "95% coverage", "NLPD"], rows)


def markov(_: Namespace) -> None:
    random, kernels = (
        np.random.default_rng(0),
        [Matern32(), Matern52(1.0, 5.0), Matern52(1.0, 20.0)],
    )
    times = np.cumsum(random.exponential(0.1, 10**6))
    a, b, c = map(GP, kernels)
    programme, Y = (
        Programme(total=a + b + c, other=2 * b + c.derivative()),
        random.normal(size=(10**6, 1)),
    )
    ours = stgp.models.MarkovGPR(
        (programme.inputs(total=times[::2], other=times[1::2]), Y), programme.kernel
    )
    plain, rows = stgp.models.MarkovGPR((times[:, None], Y), gpflow.kernels.Sum(kernels)), []
    for name, variables in (
        ("log-likelihood", None),
        ("with gradient", plain.kernel.trainable_variables),
    ):
        one, other = (
            harness.time_objective(x.log_marginal_likelihood, variables) for x in (ours, plain)
        )
        rows.append(
            [
                name,
                f"{one.seconds:.3g}",
                f"{other.seconds:.3g}",
                f"{one.seconds / other.seconds:.2f}",
                f"{one.first:.1f} / {other.first:.1f}",
            ]
        )
    harness.print_table(
        ["10^6 rows", "programme, s", "plain sum, s", "ratio", "first call, s"], rows
    )


def _hourly_and_monthly(rows: int, nodes: int = 16) -> tuple[stgp.models.MarkovGPR, np.ndarray]:
    """Return a model of hourly readings and of means that overlap, and months to predict."""
    random = np.random.default_rng(0)
    lengths = 24.0 * np.resize([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31], rows // 750)
    months = np.column_stack([np.cumsum(lengths) - lengths, np.cumsum(lengths)])
    weeks = 168.0 * np.arange(rows // 170)
    hours = np.arange(rows - len(months) - len(weeks)) + 0.5
    f = GP(Matern32(1.0, 30.0))
    programme = Programme(
        hourly=f, weekly=f.average(168.0, nodes=nodes), monthly=f.average(nodes=nodes)
    )
    X = programme.inputs(hourly=hours, weekly=weeks, monthly=months)
    model = stgp.models.MarkovGPR((X, random.normal(size=(rows, 1))), programme.kernel)
    return model, programme.inputs(monthly=months[:100] + 100.25)


def averages(_: Namespace) -> None:
    small = _hourly_and_monthly(1000, nodes=400)[0]  # Only the dense model needs so many nodes.
    exact = gpflow.models.GPR(small.data, small.kernel).log_marginal_likelihood()
    difference = abs(small.log_marginal_likelihood() / exact - 1)
    print(f"On 1,000 rows, the log-likelihood differs from GPflow's by {difference:.0e}.")
    timings = []
    for rows in (10**5, 10**6):
        model, months = _hourly_and_monthly(rows)
        objective, posterior = model.log_marginal_likelihood, model.posterior()
        timings.append(
            {
                "log-likelihood": harness.time_objective(objective, repeats=3),
                "with gradient": harness.time_objective(objective, model.trainable_variables, 3),
                "`posterior()`": harness.measure(lambda x=model: x.posterior().input_width, 1),
                "100 monthly means from it": harness.measure(
                    lambda x=posterior, X=months: x.predict_f(X)[0][0, 0], 3
                ),
            }
        )
    short, long = timings
    harness.print_table(
        ["hourly readings, weekly and monthly means", "10^5 rows, s", "10^6 rows, s", "ratio"],
        [
            [name, f"{x.seconds:.3g}", f"{y.seconds:.3g}", f"{y.seconds / x.seconds:.1f}"]
            for name, x, y in zip(short, short.values(), long.values(), strict=True)
        ],
    )


def dense(arguments: Namespace) -> None:
    random = np.random.default_rng(0)
    (first, second), y = random.uniform(0, 50, (2, 1000)), random.normal(size=2000)
    a, b = GP(SquaredExponential()).stretch(5.0), GP(Matern32())
    programme = Programme(total=a + b, part=2 * a)
    model = gpflow.models.GPR(
        (programme.inputs(total=first, part=second), y[:, None]),
        programme.kernel,
        noise_variance=0.1,
    )
    ours = harness.time_objective(model.log_marginal_likelihood, repeats=15)
    peer = harness.run_peer(
        arguments.peer_dir, "stheno", "run_stheno.py", first=first, second=second, y=y
    )
    harness.print_table(
        ["2,000 rows", *harness.COMPARISON],
        [["log-likelihood", *harness.comparison(ours, peer["value"])]],
    )


if __name__ == "__main__":
    harness.run_parts(__doc__, climate, markov, averages, dense)
