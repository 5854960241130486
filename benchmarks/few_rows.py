"""A subject's own quantile with few rows: how often new rows pass it, and how its band covers."""

import itertools
import warnings

import numpy as np
import pandas as pd

import pybequt as bq
from benchmarks.coverage import SHORT, simulate


def setting(rng, tau, rows, effects, errors):
    data = simulate(rng, 500, rows + 20, tau, errors, effects - 1)
    is_fitted = data.groupby("id").cumcount() < rows
    formula = f"y ~ t + g + ({'t' if effects > 1 else 1} | id)"
    fit = bq.lqmm(formula, data[is_fitted], tau, **SHORT, seed=1)
    new = data[~is_fitted]
    default = fit.predict(new, interval=0.95)
    error = np.sqrt(np.mean((default["mu"] - new["quantile"]) ** 2))
    return {
        "below, at the means": (new["y"] < fit.predict(new, predictive=False)["mu"]).mean(),
        "below, default": (new["y"] < default["mu"]).mean(),
        "band covers": new["quantile"].between(default["mu_lower"], default["mu_upper"]).mean(),
        "width": (default["mu_upper"] - default["mu_lower"]).mean() / (3.92 * error),
    }


def main():
    warnings.simplefilter("ignore", bq.PyBeQutWarning)
    rng = np.random.default_rng(1)
    grid = itertools.product((0.5, 0.9, 0.95), (3, 5, 20), (1, 2), ("normal", "skewed"))
    table = pd.DataFrame({values: setting(rng, *values) for values in grid}).T
    print(table.rename_axis(["tau", "rows", "effects", "errors"]).round(3).to_string())
    print(table.groupby(level=0).agg(["min", "max"]).round(3).to_string())


if __name__ == "__main__":
    main()
