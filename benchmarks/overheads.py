"""What it costs to start Python, to make a robust summary, and to have crossed factors."""

import argparse
import os
import resource
import statistics
import subprocess
import sys
import time
import warnings

import numpy as np
import pandas as pd

import pybequt as bq

QUIET = {"engine": "numba", "thin": 1, "seed": 1, "cores": 1, "progress": False}
LIBRARIES = "import pandas, numba, arviz_stats.base; numba.njit(lambda x: x + 1)(1)"
SMALL_FIT = f"""
import pybequt as bq
sleep = bq.datasets.sleepstudy()
bq.lqmm("Reaction ~ Days + (Days | Subject)", sleep, iterations=4000, **{QUIET}).summary()
"""


def process_seconds(script):
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    # An installed package has its bytecode, so a clone must be allowed to keep its own.
    environment = {n: value for n, value in os.environ.items() if n != "PYTHONDONTWRITEBYTECODE"}
    subprocess.run([sys.executable, "-c", script], check=True, env=environment)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def start():
    turns = [(process_seconds(LIBRARIES), process_seconds(SMALL_FIT)) for _ in range(9)]
    baseline, fit = (statistics.median(times) for times in zip(*turns, strict=True))
    print(f"A small fit {fit:.2f} CPU s, its libraries {baseline:.2f}, ratio {fit / baseline:.2f}")


def robust():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(100_000, 5)), columns=list("abcdy"))
    began = time.process_time()
    fit = bq.lqm("y ~ a + b + c + d", data, 0.9, iterations=1000, **QUIET)
    fitted = time.process_time()
    fit.summary(robust=True)
    print(f"lqm {fitted - began:.2f} CPU s, its robust summary {time.process_time() - fitted:.2f}")


def crossed_seconds(rows):
    """The two factors have 20 and 100 rows a level, assigned at random."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"a": rng.integers(rows // 20, size=rows), "x": rng.normal(size=rows)})
    data["b"] = rng.integers(rows // 100, size=rows)
    of_a, of_b, errors = rng.normal(size=(3, rows))
    data["y"] = data["x"] + of_a[data["a"]] + of_b[data["b"]] + errors
    began = time.process_time()
    bq.lsmm("y ~ x + (1 | a) + (1 | b)", data, iterations=1000, **QUIET)
    return time.process_time() - began


def crossed():
    """The sizes take turns, since the load of a shared host changes from minute to minute."""
    for _ in range(5):
        small = statistics.median(crossed_seconds(40_000) for _ in range(3))
        large = crossed_seconds(400_000)
        print(f"40,000 rows {small:.1f} CPU s, 400,000 {large:.1f}, ratio {large / small:.1f}")


def main():
    parts = {"start": start, "robust": robust, "crossed": crossed}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    warnings.simplefilter("ignore", bq.PyBeQutWarning)
    # The first fit in a process also pays for imports, and for loading the compiled code.
    bq.lqm("income ~ 1", bq.datasets.engel(), **QUIET, iterations=400)
    for name in parser.parse_args().parts:
        parts[name]()


if __name__ == "__main__":
    main()
