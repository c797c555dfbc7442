"""Mean-field against the full posterior at 100 pseudo-points: time per step, and held-out NLPD."""

import time

import gpflow
import harness
import numpy as np
from gpflow.kernels import Matern32

import tfp_stgp as stgp

TIMES, PLACES, STEPS = 182, 447, 40


def main() -> None:
    harness.parser(__doc__).parse_args()
    random = np.random.default_rng(0)
    times, places = np.arange(float(TIMES))[:, None], random.uniform(0, 5, (PLACES, 2))
    over_time, over_space = (
        np.linalg.cholesky(Matern32(1.0, scale)(x)) for scale, x in ((5.0, times), (1.5, places))
    )
    F = over_time @ random.normal(size=(TIMES, PLACES)) @ over_space.T
    X = np.column_stack([np.repeat(times, PLACES), np.tile(places, (TIMES, 1))])
    Y, test = random.poisson(np.exp(F)).reshape(-1, 1), random.random(len(X)) < 0.1
    rows, full = [], None
    for mean_field in (False, True):
        kernel = stgp.kernels.Separable(Matern32(1.0, 3.0), Matern32())
        parts = (X[~test], Y[~test]), kernel, gpflow.likelihoods.Poisson(), 100
        model, clock = stgp.models.MarkovSVGP(*parts, mean_field=mean_field), []
        tick = lambda *_, clock=clock: clock.append(time.perf_counter())  # noqa: E731
        history = stgp.fit(model, max_steps=STEPS, callbacks=[tick], progress=False)
        seconds = np.median(np.diff(clock))
        full, score = full or seconds, -np.mean(model.predict_log_density((X[test], Y[test])))
        figures = f"{seconds:.3f}", f"{full / seconds:.1f}×", f"{-history.loss[-1]:,.0f}"
        rows.append(["mean-field" if mean_field else "full", *figures, f"{score:.4f}"])
    harness.print_table(["posterior", "step, s", "speed-up", "ELBO", "NLPD"], rows)


if __name__ == "__main__":
    main()
