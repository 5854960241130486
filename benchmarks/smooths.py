"""Penalised smooths: how their bands cover a true curve, and what they cost beside `ns`."""

import argparse
import itertools
import time
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import pybequt as bq

QUIET = {"engine": "numba", "thin": 1, "cores": 1, "progress": False}
CURVES = {"flat": lambda x: 0 * x, "line": lambda x: 2 * x, "sine": lambda x: np.sin(2 * np.pi * x)}
TAU = 0.8


def cohort(rng, curve, subjects, rows, effect_sd=1.0):
    subject = np.repeat(np.arange(subjects), rows)
    x = rng.uniform(size=len(subject))
    effects = effect_sd * rng.normal(size=subjects)[subject]
    y = CURVES[curve](x) + effects + 0.5 * rng.normal(size=len(x))
    return pd.DataFrame({"id": subject, "x": x, "y": y})


def replicate(model, curve, number):
    rng = np.random.default_rng(number)
    options = QUIET | {"chains": 1, "iterations": 2000, "burnin": 400, "seed": number}
    if model == "lqm":
        fit = bq.lqm("y ~ s(x)", cohort(rng, curve, 30, 20, effect_sd=0), TAU, **options)
    elif model == "lqmm":
        fit = bq.lqmm("y ~ s(x) + (1 | id)", cohort(rng, curve, 30, 20), TAU, **options)
    else:
        fit = bq.lsmm("y ~ s(x) + (1 | id)", cohort(rng, curve, 30, 20), **options)
    band = fit.effect("x", "mu")
    change = fit.contrast("x", "mu", values=[0.5, 0.1, 0.25, 0.75, 0.9])
    truth = CURVES[curve](band["x"]) + (0 if model == "lsmm" else 0.5 * stats.norm.ppf(TAU))
    true_change = CURVES[curve](change["x"]) - CURVES[curve](0.5)
    return {
        "band covers": truth.between(band["mu_lower"], band["mu_upper"]).mean(),
        "contrasts cover": true_change.between(change["lower"], change["upper"]).mean(),
        "edf": fit.summary().loc["sd_beta[s(x)]", "edf"],
        "term rejected": fit.term_tests().loc[("location", "s(x)"), "p_value"] < 0.05,
    }


def coverage(replicates):
    for model, curve in itertools.product(("lsmm", "lqm", "lqmm"), CURVES):
        means = pd.DataFrame(replicate(model, curve, k) for k in range(replicates)).mean()
        print(f"{model}, {curve}: {means.round(3).to_dict()}", flush=True)


def seconds_to_an_ess_of_400(function, formula, data):
    """For the slowest parameter, with the whole fit's CPU time, over three seeds."""
    began = time.process_time()
    fits = [function(formula, data, **QUIET, iterations=3000, seed=seed) for seed in range(3)]
    seconds = time.process_time() - began
    return 400 * seconds / sum(fit.summary()["ess_bulk"].min() for fit in fits)


def speed(_):
    rng = np.random.default_rng(1)
    cases = {"milk": ("protein ~ {} + diet + (1 | cow)", "week10", bq.datasets.milk())}
    for curve in ("line", "sine"):
        cases[curve] = ("y ~ {} + (1 | id)", "x", cohort(rng, curve, 200, 25))
    for (name, (formula, x, data)), function in itertools.product(
        cases.items(), (bq.lsmm, bq.lqmm)
    ):
        smooth, spline = (
            seconds_to_an_ess_of_400(function, formula.format(term), data)
            for term in (f"s({x})", f"ns({x}, 9)")
        )
        print(
            f"{name}, {function.__name__}: s {smooth:.2f} CPU s, ns {spline:.2f}, "
            f"ratio {smooth / spline:.1f}",
            flush=True,
        )


def main():
    parts = {"coverage": coverage, "speed": speed}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--replicates", type=int, default=200)
    options = parser.parse_args()
    warnings.simplefilter("ignore", bq.PyBeQutWarning)
    # The first fit in a process also pays for imports, and for loading the compiled code.
    bq.lqm("income ~ 1", bq.datasets.engel(), **QUIET, iterations=400).summary()
    for name in options.parts:
        parts[name](options.replicates)


if __name__ == "__main__":
    main()
