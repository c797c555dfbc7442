"""Correctness and speed on a GPU or TPU, beside the CPU. With neither, it reports on the CPU alone.

Each device runs in a process of its own, and the CPU's process hides the accelerators, so that the
library makes the choices that it would make on a machine without one. The exit status is 1 if any
case fails or is wrong.
"""

import argparse
import json
import sys
import traceback
from typing import Any

import gpflow
import harness
import numpy as np
import tensorflow as tf
from gpflow.kernels import Matern32

import tfp_stgp as stgp
from tfp_stgp.inference.engines.choices import Size, get_engine

ENGINES = "auto", "kalman", "scan", "cyclic_reduction"
CASES = (*ENGINES, "grid", "neighbours")
# The greatest error that passes, relative to the largest entry of the dense answer.
TOLERANCES = {"float64": 1e-8, "float32": 5e-3}
NOISE = 0.1


def rows_of(case: str, size: str) -> int:
    """Return the number of rows for a `size` of "dense", "quick" or "full"."""
    # The dense series is long enough for "auto" to go parallel. With 31 rows Vecchia is exact.
    dense, quick, full = {
        "grid": (400, 2000, 200_000),
        "neighbours": (31, 2000, 100_000),
    }.get(case, (400, 400, 1_000_000))
    return {"dense": dense, "quick": quick, "full": full}[size]


def simulated(case: str, count: int) -> tuple[tuple[np.ndarray, np.ndarray], Any]:
    """Return the data and a kernel: an irregular series, a complete grid, or scattered rows."""
    random, kernel = np.random.default_rng(0), Matern32(1.0, 2.0)
    if case == "grid":
        places = random.uniform(0, 20, (100 if count > 10_000 else 20, 2))
        times = np.arange(count // len(places))
        X = np.column_stack([np.repeat(times, len(places)), np.tile(places, [len(times), 1])])
        kernel = stgp.kernels.Separable(kernel, Matern32(1.0, 3.0))
    elif case == "neighbours":
        X = random.uniform(0, [max(count / 1000, 1), 10, 10], (count, 3))
    else:
        X = np.cumsum(random.exponential(0.3, (count, 1)), 0)
    return (X, np.sin(X.sum(1, keepdims=True)) + 0.3 * random.normal(size=(count, 1))), kernel


def build(case: str, count: int) -> Any:
    if case == "neighbours":
        return stgp.models.VecchiaGPR(*simulated(case, count), noise_variance=NOISE)
    engine = case if case in ENGINES else "auto"
    return stgp.models.MarkovGPR(*simulated(case, count), noise_variance=NOISE, engine=engine)


def answers(model: Any, queries: np.ndarray) -> list[Any]:
    """Return the log-likelihood, its gradient, and the mean and variance of f at the queries."""
    timing = harness.time_objective(model.log_marginal_likelihood, model.trainable_variables, 1)
    # A small model's own eager predictions would come from a dense factor, and not its engine.
    posterior = model if isinstance(model, gpflow.models.GPR) else model.posterior()
    return [timing.answer, timing.gradient, *posterior.predict_f(queries)]


def what_ran(model: Any, case: str, count: int) -> str:
    """Return the name of the solver and, for a series, of the way in which it is swept."""
    solver = type(model.as_problem().solver).__name__
    if case not in ENGINES:
        return solver
    plan = get_engine(case).plan(Size(state=2, site=1, steps=count, noisy=True))
    join = f", joined by {type(plan.join).__name__}" if hasattr(plan, "join") else ""
    return f"{solver}: {type(plan).__name__}{join}"


def run_case(case: str, dtype: str, device: str, size: str) -> dict[str, Any]:
    """Return the errors against GPflow's dense `GPR` in float64 on the CPU, and the timing."""
    with tf.device("CPU:0"):
        data, kernel = simulated(case, rows_of(case, "dense"))
        queries = data[0][::7] + 0.1
        dense = answers(gpflow.models.GPR(data, kernel, noise_variance=NOISE), queries)
    config = gpflow.config.Config(float=np.dtype(dtype).type)
    with tf.device(device), gpflow.config.as_context(config):
        ours = answers(build(case, rows_of(case, "dense")), queries)
        model = build(case, count := rows_of(case, size))
        timing = harness.time_objective(model.log_marginal_likelihood, model.trainable_variables, 3)
        return {
            "errors": [
                float(np.max(np.abs(np.asarray(x, float) - y)) / np.max(np.abs(y)))
                for x, y in zip(ours, dense, strict=True)
            ],
            "timing": timing[:3],
            "ran": what_ran(model, case, count),
        }


def run_device(kind: str, size: str, dtypes: str, cases: str) -> dict[str, Any]:
    """Return each case's results on the first device of a kind. This is a process's whole work."""
    for other in {"GPU", "TPU"} - {kind}:
        tf.config.set_visible_devices([], other)
    tf.config.experimental.enable_tensor_float_32_execution(False)
    tf.config.set_soft_device_placement(True)
    if kind == "TPU":
        tf.tpu.experimental.initialize_tpu_system(
            tf.distribute.cluster_resolver.TPUClusterResolver("local")
        )
    results = {}
    for dtype in dtypes.split(","):
        for case in cases.split(","):
            try:
                results[f"{case} {dtype}"] = run_case(case, dtype, f"{kind}:0", size)
            except Exception as error:  # One case that a device cannot run must not hide the rest.
                traceback.print_exc()
                results[f"{case} {dtype}"] = {"failure": type(error).__name__}
    return results


def report(results: dict[str, dict[str, Any]], size: str) -> bool:
    """Print the two tables, and return whether every case was right."""
    checks, speeds = [], []
    for key, on_cpu in results["CPU"].items():
        case, dtype = key.split()
        for kind, result in ((kind, x[key]) for kind, x in results.items()):
            if "failure" in result:
                checks.append([case, dtype, kind, *[""] * 4, f"FAILED: {result['failure']}"])
                continue
            errors, (seconds, first, answer) = result["errors"], result["timing"]
            cpu_seconds, _, cpu_answer = on_cpu.get("timing", [np.nan] * 3)
            difference = abs(answer / cpu_answer - 1)
            is_right = all(x < TOLERANCES[dtype] for x in (*errors, difference))
            verdict = "right" if is_right else "WRONG"
            checks.append([case, dtype, kind, *(f"{x:.0e}" for x in errors), verdict])
            times = f"{seconds:.3g}", f"{first:.1f}"
            beside = (f"{cpu_seconds / seconds:.1f}×", f"{difference:.0e}")
            rows = f"{rows_of(case, size):,}"
            speeds.append(
                [
                    case,
                    dtype,
                    kind,
                    rows,
                    result["ran"],
                    *times,
                    *(("", "") if kind == "CPU" else beside),
                ]
            )
    print("\nRelative errors against GPflow's dense GPR, in float64 on the CPU:\n")
    header = ["case", "type", "device"]
    harness.print_table([*header, "value", "gradient", "mean", "variance", "verdict"], checks)
    print("\nThe log-likelihood with its gradient. A first call reuses what is compiled already:\n")
    header += ["rows", "what ran", "s", "first call, s", "speed-up", "differs from the CPU by"]
    harness.print_table(header, speeds)
    return all(row[-1] == "right" for row in checks)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="time small problems only")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--types", nargs="+", choices=TOLERANCES, default=list(TOLERANCES))
    options = parser.parse_args()
    # A process that has seen a TPU holds it, so even the list comes from another process.
    names = harness.in_new_process(__file__, "list")
    print(f"TensorFlow {tf.__version__}, tfp-stgp {stgp.__version__}.")
    for kind, name in names.items():
        print(f"Device: {kind} ({name}).")
    if len(names) == 1:
        print("TensorFlow sees no GPU or TPU, so everything below ran on the CPU.", flush=True)
    size = "quick" if options.quick else "full"
    arguments = size, ",".join(options.types), ",".join(options.cases)
    results = {kind: harness.in_new_process(__file__, "device", kind, *arguments) for kind in names}
    sys.exit(0 if report(results, size) else 1)


def device_names() -> dict[str, str]:
    """Return the name of the first device of each kind that TensorFlow sees."""
    return {
        kind: tf.config.experimental.get_device_details(device).get("device_name", device.name)
        for kind in ("CPU", "GPU", "TPU")
        for device in tf.config.list_physical_devices(kind)[:1]
    }


if __name__ == "__main__":
    in_own_process = {"list": device_names, "device": run_device}
    if len(sys.argv) > 1 and sys.argv[1] in in_own_process:
        print(json.dumps(in_own_process[sys.argv[1]](*sys.argv[2:])))
    else:
        main()
