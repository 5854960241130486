"""Whether a skewness for each subject converges at the default length, on the compiled engine.

Each part has a random intercept. The real series need the folder PYBEQUT_COHORTS.
"""

import argparse
import os
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import pybequt as bq
from benchmarks.driver import run_all

# The columns of the subject, the time and the response.
REAL = {
    "kidney_gfr": ("id", "year", "log_gfr"),
    "pbc": ("id", "year", "log_bili"),
    "cd4": ("patient", "obstime", "CD4"),
    "riesby": ("id", "week", "hamdep"),
    "depression_trial": ("PATIENT", "week", "CHANGE"),
    "cholesterol": ("id", "year", "cholst"),
    "milk": ("cow", "week10", "protein"),
    "sleepstudy": ("Subject", "Days", "Reaction"),
    "three_city": ("id", "t", "sbp"),
    "icu_sbp_hourly": ("id", "hour", "sbp"),
}
SIMULATED = "ratings_0_to_100"


def ratings():
    """100 subjects move a slider 50 times. Those near an end are strongly skewed."""
    rng = np.random.default_rng(1)
    subject = np.repeat(np.arange(100), 50)
    b, u = rng.normal(size=(2, 100))[:, subject]
    t = rng.uniform(size=len(subject))
    log_odds = -1 + 1.3 * b + np.exp(0.4 * u) * rng.normal(size=len(subject))
    return pd.DataFrame({"id": subject, "t": t, "y": (100 * special.expit(log_odds)).round()})


def series(name):
    if name == SIMULATED:
        return ratings()
    packaged = Path(bq.datasets.__file__).with_name(f"{name}.csv")
    file = packaged if packaged.exists() else Path(os.environ["PYBEQUT_COHORTS"], packaged.name)
    return pd.read_csv(file)[list(REAL[name])].set_axis(["id", "t", "y"], axis=1).dropna()


def convergence(name, family):
    each = "~ (1 | id)"
    options = {"engine": "numba", "seed": 1, "cores": 1, "progress": False}
    try:
        fit = bq.drm("y ~ t + (1 | id)", series(name), each, each, family=family, **options)
    except bq.PyBeQutError as refusal:
        return f"{name}, {family}: {refusal}"
    table = fit.summary(robust=False)
    return (
        f"{name}, {family}: R-hat {table['r_hat'].max():.3f}, ESS {table['ess_bulk'].min():.0f}, "
        f"sd of the skewness {fit.varcorr().loc['sd_a[Intercept]', 'estimate']:.2f}, "
        f"{fit.info['cpu_seconds']:.0f} CPU s"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[SIMULATED, *REAL], help="default: all")
    cases = [(name, family) for name in parser.parse_args().names for family in ("t", "al")]
    for line in run_all(convergence, cases):
        print(line, flush=True)


if __name__ == "__main__":
    main()
