"""How the compiled engine's time and memory grow with the subjects, up to a million rows."""

import resource
import subprocess
import sys
import time
import warnings

import pandas as pd

import pybequt as bq
from benchmarks.cases import PAPER, beyond_bequt, cohort
from pybequt.engines.numba.chain import NumbaChain

SIZES = {"lqmm": (3_333, 33_333, 333_333), "aldrm": (1_000, 10_000, 100_000)}
# Real cohorts, and as many copies of each with new labels.
COPIED = ("correlated_hsb82", "censored_viral_load", "crossed_scotssec", "nested_three_city")
SIZES |= {name: (1, 10, 100) for name in COPIED if name in beyond_bequt()}
OPTIONS = {
    "engine": "numba",
    "iterations": 100,
    "burnin": 20,
    "thin": 2,
    "seed": 1,
    "cores": 1,
    "progress": False,
}


def copies(data, count):
    labels = [name for name in ("school", "id", "primary", "second") if name in data]
    relabelled = (
        data.assign(**{n: f"{k}-" + data[n].astype(str) for n in labels}) for k in range(count)
    )
    return pd.concat(relabelled, ignore_index=True)


def measure(model, subjects):
    """In a process of its own, so that the peak memory is this fit's."""

    def timed(chain, draws, thin):
        began = time.thread_time()
        result = sample(chain, draws, thin)
        spent.append((time.thread_time() - began, draws * thin * chain.sweeps))
        return result

    warnings.simplefilter("ignore")
    bq.lqm("income ~ 1", bq.datasets.engel(), **OPTIONS)
    spent = []
    sample = NumbaChain.sample
    NumbaChain.sample = timed
    if model == "lqmm":
        fit = bq.lqmm("y ~ t + g + (t | id)", cohort(subjects), tau=0.9, **OPTIONS)
    elif model in COPIED:
        case = beyond_bequt()[model]
        fit = bq.lsmm(data=copies(case.data, subjects), **case.arguments, **OPTIONS)
    else:
        fit = bq.aldrm(data=bq.simulate(n=subjects, m=10, seed=1), **PAPER, **OPTIONS)
    seconds, sweeps = map(sum, zip(*spent, strict=True))
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(
        f"{model}, size {subjects}: {1000 * seconds / sweeps:.3g} ms a sweep, "
        f"{fit.info['cpu_seconds']:.3g} s in all, {megabytes:.0f} MB"
    )


if __name__ == "__main__":
    if sys.argv[1:]:
        measure(sys.argv[1], int(sys.argv[2]))
    else:
        for model, sizes in SIZES.items():
            for subjects in sizes:
                subprocess.run(
                    [sys.executable, "-m", "benchmarks.growth", model, str(subjects)], check=True
                )
