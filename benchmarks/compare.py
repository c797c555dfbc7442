"""The whole comparison with celerite2, tinygp, BayesNewton and GPflow, and its picture."""

from pathlib import Path

import harness
import series
import startup
import stations
from matplotlib.figure import Figure


def draw(races: list[harness.Race], first_calls: list[harness.Race]) -> Figure:
    bars = [(x.work, x.peer, x.theirs.seconds / x.ours.seconds) for x in races]
    bars += [
        (f"first gradient, {x.work}", x.peer, x.theirs.first / x.ours.first) for x in first_calls
    ]
    figure = Figure(figsize=(9, 4.6), layout="constrained")
    ax = figure.subplots()
    for peer in dict.fromkeys(bar[1] for bar in bars):
        works, _, ratios = zip(*(bar for bar in bars if bar[1] == peer), strict=True)
        drawn = ax.barh(works, [x - 1 for x in ratios], left=1, label=peer)
        ax.bar_label(drawn, [f"{x:.{x < 10:d}f}×" for x in ratios], padding=3)
    ax.axvline(1, color="black", lw=0.8)
    ax.set(xscale="log", xlabel="the peer's time over ours, on two CPU cores")
    ax.set_xlim(min(0.5, *(x[2] / 2 for x in bars)), 2 * max(x[2] for x in bars))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.invert_yaxis()
    ax.legend(title="peer", loc="upper right")
    return figure


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--out", type=Path, default=harness.HERE.parent / "docs" / "speed.png")
    arguments = parser.parse_args()
    harness.print_races("log-likelihood", long := series.races(arguments.peer_dir))
    harness.print_races("training step", steps := stations.races(arguments.peer_dir))
    harness.print_races("gradient, 1,000 points", first := startup.races())
    long = [x._replace(work=f"10⁶ points, {x.work}") for x in long]
    steps = [x._replace(work=f"step, {x.work.replace('10^5', '10⁵')}") for x in steps]
    draw(long + steps, first).savefig(arguments.out, dpi=100)


if __name__ == "__main__":
    main()
