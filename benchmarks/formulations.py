"""Both sides of the two rules by which "auto" chooses: the formulation, and the centring."""

import os

import numpy as np
import pandas as pd
from loky import ProcessPoolExecutor

import pybequt as bq
from benchmarks import jags
from benchmarks.cases import cases
from pybequt.jags.collapsed import covariance

# Model, subjects, rows of each, and covariates that vary within subjects.
DESIGNS = [
    *(("lqm", 1, 400, count) for count in (1, 30)),
    ("lqmm", 150, 2, 1),
    *(("lqmm", 100, 4, count) for count in (1, 6, 15, 40)),
    *(("lqmm", 30, 20, count) for count in (15, 40)),
    *((model, 40, 10, count) for model in ("lslqmm", "lsmm") for count in (15, 40)),
]


def both_ways(model, data, arguments):
    import arviz_stats  # noqa: F401 (the first fit would otherwise pay for this import)

    row = {}
    for formulation, iterations in (("collapsed", 4000), ("mixture", 1200)):
        ess, seconds, _ = jags.run(model, data, arguments, formulation, iterations, seed=1)
        row[formulation] = ess / seconds
    return row | {"auto": jags.run(model, data, arguments, "auto", 40, seed=1)[2]}


def measure_order(tau):
    """Four rows and two effects for each subject."""
    arguments = {"formula": "I(distance / 5) ~ age11 + (age11 | child)", "tau": tau}
    return {"tau": tau} | both_ways("lqmm", bq.datasets.orthodont(), arguments)


def measure(model, n, m, covariates):
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(n * m, covariates))).add_prefix("x")
    formula = "y ~ " + " + ".join(data) + " + (1 | id)" * (model != "lqm")
    data["id"] = np.repeat(np.arange(n), m)
    spread = np.exp(0.3 * rng.normal(size=n) * (model in ("lslqmm", "lsmm")))
    noise = rng.normal(size=n * m) if model == "lsmm" else rng.laplace(size=n * m)
    data["y"] = 5 + data["x0"] + 1.5 * rng.normal(size=n)[data["id"]] + spread[data["id"]] * noise
    arguments = {"formula": formula} | ({"scale": "~ 1 + (1 | id)"} if model[1] == "s" else {})
    row = {"model": model, "n": n, "m": m, "covariates": covariates}
    return row | both_ways(model, data, arguments)


def measure_centring(name):
    """A case with the scale's covariance conjugate, and carried."""
    import arviz_stats  # noqa: F401

    case, rule, row = cases()[name], dict(covariance._CARRY_ABOVE), {"case": name}
    code = bq.bugs_program(case.model, data=case.data, priors="bequt", **case.arguments).code
    for label, threshold in (("conjugate", 1), ("carried", -1)):
        covariance._CARRY_ABOVE["scale"] = threshold
        ess, seconds, _ = jags.run(case.model, case.data, case.arguments, "collapsed", 4000, seed=1)
        row[label] = ess / seconds
    covariance._CARRY_ABOVE.update(rule)
    return row | {"auto": "carried" if "carrier_u" in code else "conjugate"}


if __name__ == "__main__":
    with ProcessPoolExecutor(os.cpu_count(), env={"OPENBLAS_NUM_THREADS": "1"}) as pool:
        centring = pool.map(measure_centring, ["aldrm_small", "lslqmm_milk", "lsmm_milk"])
        orders = pool.map(measure_order, [0.5, 0.75, 0.9])
        for rows in (pool.map(measure, *zip(*DESIGNS, strict=True)), orders, centring):
            print(
                pd.DataFrame(rows).to_string(index=False, float_format="{:.1f}".format), flush=True
            )
