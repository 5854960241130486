"""Coverage of the posterior and the robust 95% intervals, with the τ-quantile known.

The data are simulated here, without the package. t varies within subjects and g between them. For
an lqm the subjects have no effects, so that the rows are independent.
"""

import argparse
import itertools
import os
import warnings

import numpy as np
import pandas as pd
from loky import ProcessPoolExecutor
from scipy import stats

import pybequt as bq

# Each has variance 1. The heteroscedastic errors are normal, with an sd that grows with t and g.
ERRORS = {
    "normal": stats.norm(),
    "skewed": stats.chi2(3, scale=6**-0.5),
    "heavy-tailed": stats.t(3, scale=3**-0.5),
    "heteroscedastic": stats.norm(),
}
# The last design checks the correction for bias, with another spread and other errors.
FANNING = {"logistic, fanning": stats.logistic(scale=3**0.5 / np.pi)}
FANNING["gamma, fanning"] = stats.gamma(4, scale=0.5)
# The subjects, their rows, the orders, and the sd of a random slope.
DESIGNS = {"main": (100, (5, 20), (0.1, 0.5, 0.9), 0), "confirmation": (30, (8,), (0.25, 0.8), 0.5)}
DESIGNS["fanning"] = (200, (4, 10), (0.15, 0.85), 0.5)
# For an lqm of three coefficients: from 2 to 24 rows beyond the quantile.
DESIGNS["tails"] = (40, (2, 4, 8, 12, 24), (0.975,), 0)


def simulate(rng, subjects, rows, tau, errors, slope_sd, has_effects):
    """Every coefficient of the τ-quantile, given the effects, is 1."""
    subject = np.repeat(np.arange(subjects), rows)
    t = rng.uniform(-1, 1, len(subject))
    g = (subject % (3 if slope_sd else 2) == 0) * 1
    b = rng.normal(size=(2, subjects))[:, subject] * has_effects
    distribution = (ERRORS | FANNING)[errors]
    noise = distribution.rvs(len(t), random_state=rng) - distribution.ppf(tau)
    noise *= 1 - 0.3 * t + 0.3 * g if errors in FANNING else 1
    noise *= 0.8 + 0.4 * t + 0.4 * g if errors == "heteroscedastic" else 1
    y = 1 + t + g + b[0] + slope_sd * b[1] * t + noise
    return pd.DataFrame({"id": subject, "t": t, "g": g, "y": y})


def cell(model, design, number, errors, tau, rows, replicates):
    subjects, _, _, slope_sd = DESIGNS[design]
    rng = np.random.default_rng([list(DESIGNS).index(design), number])
    tables = []
    formula = "y ~ t + g" + f" + ({'t' if slope_sd else 1} | id)" * (model != "lqm")
    options = {"engine": "numba", "chains": 1, "iterations": 2300, "burnin": 300, "thin": 3}
    options |= {"tau": tau, "progress": False} | ({"scale": "~ t + g"} if model == "lslqmm" else {})
    warnings.simplefilter("ignore", bq.PyBeQutWarning)
    for seed in range(replicates):
        data = simulate(rng, subjects, rows, tau, errors, slope_sd, has_effects=model != "lqm")
        fit = getattr(bq, model)(formula, data, **options, seed=seed)
        tables.append(fit.summary(robust=True)[:3])
    table = pd.concat(tables)
    table["posterior"] = (table["2.5%"] < 1) & (table["97.5%"] > 1)
    table["robust"] = (table["robust_2.5%"] < 1) & (table["robust_97.5%"] > 1)
    table["width"] = table["robust_97.5%"] - table["robust_2.5%"]
    table["centre"] = (table["robust_97.5%"] + table["robust_2.5%"]) / 2
    by_term = table.groupby("parameter", sort=False)
    means = by_term[["posterior", "robust", "width"]].mean()
    means["width"] /= 2 * stats.norm.ppf(0.975) * by_term["centre"].std()
    means["bias"] = by_term["mean"].mean() - 1
    means["bias left"] = by_term["centre"].mean() - 1
    return means.assign(errors=errors, tau=tau, rows=rows).reset_index()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("design", choices=DESIGNS, nargs="?", default="main")
    parser.add_argument("--model", choices=("lqmm", "lslqmm", "lqm"), default="lqmm")
    parser.add_argument("--cores", type=int, default=os.cpu_count())
    parser.add_argument("--replicates", type=int, default=300)
    options = parser.parse_args()
    _, rows, orders, _ = DESIGNS[options.design]
    kinds = {"fanning": FANNING, "tails": ["normal"]}.get(options.design, ERRORS)
    with ProcessPoolExecutor(options.cores, env={"OPENBLAS_NUM_THREADS": "1"}) as pool:
        cells = enumerate(itertools.product(kinds, orders, rows))
        futures = [
            pool.submit(cell, options.model, options.design, k, *setting, options.replicates)
            for k, setting in cells
        ]
        table = pd.concat([future.result() for future in futures])
    wide = table.pivot_table(index=["errors", "tau", "rows"], columns="parameter", sort=False)
    print(wide.round(3).to_csv())
    slopes = table[table["parameter"] != "beta[Intercept]"]
    print(slopes[["posterior", "robust", "width"]].agg(["mean", "min", "max"]).round(3))


if __name__ == "__main__":
    main()
