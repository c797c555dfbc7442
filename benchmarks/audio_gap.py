"""One gap in a steady vowel shows why the audio model of `large.py` is poor across gaps."""

import warnings

import harness
import large
import numpy as np

import tfp_stgp as stgp


def main() -> None:
    directory, rows = harness.parser(__doc__).parse_args().data_dir, []
    for thinning in (1, 20):
        task = large.audio_gaps(directory)
        vowel = (task.X[:, 0] > 30) & (task.X[:, 0] < 110)
        X, Y, gap = task.X[vowel], task.Y[vowel], task.fold_of_row[vowel] == 0
        model = large.build(task._replace(X=X, Y=Y, thinning=thinning), ~gap)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of the cap
            stgp.fit(model, max_steps=80, progress=False)
        mean, variance = (x.numpy() for x in model.predict_y(X[gap]))
        shortest = min(x.lengthscales.numpy() for x in model.kernel.kernels[3:])
        rows.append(
            [
                f"1 in {thinning}",
                f"{model.likelihood.variance.numpy():.2g}",
                f"{shortest:.2f}",
                f"{np.std(mean - Y[gap]):.2f}, {np.sqrt(variance.mean()):.2f}",
                f"{-np.mean(model.predict_log_density((X[gap], Y[gap]))):.2f}",
            ]
        )
    for name, baseline in task.baselines.items():
        rows.append([name, "", "", "", f"{-np.mean(baseline(X, Y, gap)):.2f}"])
    header = ["samples fitted", "noise variance", "shortest amplitude lengthscale, ms"]
    harness.print_table([*header, "spread of errors, actual and predicted", "NLPD"], rows)


if __name__ == "__main__":
    main()
