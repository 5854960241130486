"""A population's quantiles: the coverage of clustered and weighted intervals, and a million rows.

Subjects have 1 to 8 rows and a level of their own, and the spread grows with time.
Under informative sampling, a subject with a high intercept is four times as likely to be drawn.
"""

import argparse
import itertools
import resource
import time
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import pybequt as bq

QUIET = {"engine": "numba", "thin": 1, "cores": 1, "progress": False}
TERMS = ("Intercept", "time", "group")


def cohort(rng, clusters, is_informative):
    """y has the mean 1 + time + group, and the sd 1 + time / 2. A subject's rows correlate 0.6."""
    level = rng.normal(size=10 * clusters)
    chance = np.where(level > 0, 0.8, 0.2) if is_informative else np.ones(len(level))
    drawn = np.flatnonzero(rng.random(len(level)) < chance)[:clusters]
    subject = np.repeat(drawn, rng.integers(1, 9, clusters))
    rows = pd.DataFrame({"id": subject, "time": rng.uniform(size=len(subject))})
    rows["group"] = rng.integers(2, size=len(level))[subject]
    error = np.sqrt(0.6) * level[subject] + np.sqrt(0.4) * rng.normal(size=len(rows))
    y = 1 + rows["time"] + rows["group"] + (1 + rows["time"] / 2) * error
    return rows.assign(y=y, w=1 / chance[subject])


def replicate(clusters, is_informative, tau, number):
    data = cohort(np.random.default_rng([clusters, number]), clusters, is_informative)
    options = QUIET | {"cluster": "id", "chains": 1, "iterations": 1500, "burnin": 300}
    left = "y | weights(w)" if is_informative else "y"
    table = bq.lqm(f"{left} ~ time + group", data, tau, **options, seed=number).summary()[:3]
    z = stats.norm.ppf(tau)
    truth = np.array([1 + z, 1 + z / 2, 1])
    covers = (table["2.5%"] < truth) & (truth < table["97.5%"])
    outcome = dict(zip(TERMS, covers, strict=True))
    if is_informative:
        plain = bq.lqm("y ~ time + group", data, tau, **options, seed=number).summary()
        outcome["bias"] = table["mean"].iloc[0] - truth[0]
        outcome["unweighted bias"] = plain["mean"].iloc[0] - truth[0]
    return outcome


def coverage(replicates):
    every = []
    for cell in itertools.product((30, 300), (False, True), (0.1, 0.5, 0.9)):
        means = pd.DataFrame(replicate(*cell, k) for k in range(replicates)).mean()
        every += list(means[list(TERMS)])
        sampling = "informative" if cell[1] else "random"
        print(
            f"{cell[0]} clusters, {sampling}, tau {cell[2]}: {means.round(3).to_dict()}", flush=True
        )
    print(f"Mean coverage {np.mean(every):.3f}, least {min(every):.3f}")


def million(_):
    rng = np.random.default_rng(1)
    names = [f"x{k}" for k in range(9)]
    data = pd.DataFrame(rng.normal(size=(1_000_000, 9)), columns=names)
    data["id"] = np.arange(len(data)) // 5
    data["w"] = rng.uniform(0.5, 2, len(data))
    data["y"] = data["x0"] + rng.normal(size=len(data)) + rng.normal(size=200_000)[data["id"]]
    formula = f"y | weights(w) ~ {' + '.join(names)}"
    began = time.process_time()
    fit = bq.lqm(formula, data, 0.9, cluster="id", **QUIET, iterations=1000, seed=1)
    fitted = time.process_time()
    print(fit.summary().iloc[:2].to_string())
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    seconds = f"Fit {fitted - began:.0f} CPU s, summary {time.process_time() - fitted:.1f}"
    print(f"{seconds}, peak {gigabytes:.2f} GB")


def main():
    parts = {"coverage": coverage, "million": million}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--replicates", type=int, default=400)
    options = parser.parse_args()
    warnings.simplefilter("ignore", bq.PyBeQutWarning)
    for name in options.parts:
        parts[name](options.replicates)


if __name__ == "__main__":
    main()
