"""How often held-out rows pass a subject's fitted quantile, beside the warning's measure."""

import itertools
import warnings

import numpy as np
import pandas as pd

import pybequt as bq
from benchmarks.coverage import simulate
from pybequt.assessment.few_rows import strain


def main():
    warnings.simplefilter("ignore", bq.PyBeQutWarning)
    rng = np.random.default_rng(1)
    results = []
    options = {
        "engine": "numba",
        "chains": 1,
        "iterations": 600,
        "thin": 2,
        "seed": 1,
        "progress": False,
    }
    for tau, rows, effects in itertools.product((0.5, 0.75, 0.9, 0.95), (3, 5, 10, 20, 50), (1, 2)):
        data = simulate(rng, 500, rows + 20, tau, "normal", effects - 1)
        is_fitted = data.groupby("id").cumcount() < rows
        fit = bq.lqmm(
            f"y ~ t + g + ({'t' if effects > 1 else 1} | id)", data[is_fitted], tau, **options
        )
        above = (data["y"][~is_fitted] > fit.predict(data[~is_fitted])["mu"]).mean()
        results.append((strain(tau, effects, rows), tau, rows, effects, above / (1 - tau)))
    columns = ["strain", "tau", "rows", "effects", "tail over nominal"]
    print(pd.DataFrame(sorted(results), columns=columns).round(2).to_string(index=False))


if __name__ == "__main__":
    main()
