"""The default, BeQut's own model and NUTS, side by side: smallest bulk ESS per CPU second."""

import argparse
import os

import pandas as pd
from loky import ProcessPoolExecutor

from benchmarks import jags
from benchmarks.cases import cases

METHODS = ("default", "baseline", "nuts")
ONE_THREAD = {
    "OPENBLAS_NUM_THREADS": "1",
    "PYTHONWARNINGS": "ignore",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1",
}


def measure(name, method, seed, stretch):
    case = cases()[name]
    iterations = int(case.iterations[method] * stretch)
    if method == "nuts":
        from benchmarks import nuts

        ess, seconds = nuts.run(case, iterations, seed)
    else:
        # The first fit in a process also pays for importing ArviZ.
        import arviz_stats  # noqa: F401

        formulation = "auto" if method == "default" else "mixture"
        ess, seconds, _ = jags.run(
            case.model, case.data, case.arguments, formulation, iterations, seed
        )
    print(f"{name} {method} seed {seed}: ESS {ess:.0f} in {seconds:.0f} s", flush=True)
    return {"case": name, "method": method, "ess": ess, "seconds": seconds}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(cases()), help="default: all")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--seeds", type=int, help="default: two for the small cases, else one")
    parser.add_argument("--stretch", type=float, default=1.0, help="multiplies every length")
    options = parser.parse_args()
    with ProcessPoolExecutor(os.cpu_count(), env=ONE_THREAD) as pool:
        futures = [
            pool.submit(measure, name, method, seed, options.stretch)
            for name in options.cases
            for seed in range(1, (options.seeds or cases()[name].seeds) + 1)
            for method in options.methods
        ]
        runs = pd.DataFrame([future.result() for future in futures])
    table = runs.groupby(["case", "method"], sort=False).mean()
    table["ess_per_second"] = table["ess"] / table["seconds"]
    if "default" in options.methods:
        default = table["ess_per_second"].xs("default", level="method")
        table["default_is_times"] = table["ess_per_second"].rdiv(default, level="case")
    table["note"] = ["ESS too small to estimate well" * (ess < 50) for ess in table["ess"]]
    print(table.to_string(float_format="{:.3g}".format))


if __name__ == "__main__":
    main()
