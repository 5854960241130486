"""Autocorrelated models: on real series, and as the series grow.

The first needs the folder PYBEQUT_COHORTS.
"""

import argparse
import os
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pybequt as bq

QUIET = {"engine": "numba", "seed": 1, "cores": 1, "progress": False}
TO_ESS_400 = QUIET | {"thin": 1, "target_rhat": 1.01, "target_ess": 400}


def real():
    """The time to convergence, the shares below two quantiles, and the forecasts' log density."""
    for name, y in (("icu_sbp_hourly", "sbp"), ("icu_sbp_raw", "sbp"), ("cgm_hall", "gl")):
        data = pd.read_csv(Path(os.environ["PYBEQUT_COHORTS"], f"{name}.csv")).query(f"{y} > 0")
        model = (f"{y} ~ hour + (1 | id)", data, "~ (1 | id)", "~ (1 | id)")
        fit = bq.drm(*model, autocorrelation="hour", **TO_ESS_400, iterations=3000)
        table = fit.summary()
        below = fit.predict(predictive=False)[["q0.1", "q0.9"]].gt(data[y], axis=0).mean()
        paper = bq.aldrm(*model, **QUIET, iterations=3000)
        future = {"time": "hour", "folds": 2, "iterations": 1000, "cores": 1, "progress": False}
        scores = [
            one.cross_validate("future", **future)["log_density"].mean() for one in (fit, paper)
        ]
        print(
            f"{name}: {fit.info['cpu_seconds']:.0f} CPU s, R-hat {table['r_hat'].max():.3f}, "
            f"ESS {table['ess_bulk'].min():.0f}, below {below.round(3).tolist()}, log density of "
            f"the next reading {scores[0]:.2f} (ALDRM {scores[1]:.2f}), "
            f"fails {fit.check().query('not passes').index.tolist()}",
            flush=True,
        )


def growth():
    """The whole fit, and its checks alone."""
    parts = {"scale": "~ (1 | id)", "skewness": "~ (1 | id)", "autocorrelation": "hour"}
    truth = {"beta": [0, 0], "Sigma_b": [1], "xi": [0], "Sigma_u": [0.1], "alpha": [-0.4]}
    truth |= {"Sigma_a": [0.1], "nu": 8, "ar_range": 5, "ar_nugget": 0.3}
    for rows in (30, 300, 3000):
        subject, hour = np.indices((32, rows)).reshape(2, -1)
        planned = pd.DataFrame({"id": subject, "hour": hour})
        data = bq.simulate("drm", "y ~ hour + (1 | id)", planned, truth, **parts, seed=1)
        fit = bq.drm("y ~ hour + (1 | id)", data, **parts, **QUIET, iterations=1000, thin=1)
        began = time.process_time()
        fit.check("hour")
        print(
            f"32 × {rows} rows: {fit.info['cpu_seconds']:.2f} CPU s, ESS "
            f"{fit.summary()['ess_bulk'].min():.0f}, checks {time.process_time() - began:.3f} s"
        )


def main():
    parts = {"real": real, "growth": growth}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    warnings.simplefilter("ignore", bq.PyBeQutWarning)
    # The first fit in a process also pays for imports, and for loading the compiled code.
    bq.lqm("income ~ 1", bq.datasets.engel(), **QUIET, iterations=400)
    for name in parser.parse_args().parts:
        parts[name]()


if __name__ == "__main__":
    main()
