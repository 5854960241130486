"""One fit, measured."""

import warnings

import pybequt as bq


def run(model, data, arguments, formulation, iterations, seed, engine="jags"):
    """The smallest bulk ESS; the CPU seconds of everything from the formula on; the formulation."""
    with warnings.catch_warnings(action="ignore", category=bq.PyBeQutWarning):
        fit = getattr(bq, model)(
            data=data,
            **{"priors": "bequt"} | arguments,
            engine=engine,
            formulation=formulation,
            iterations=iterations,
            thin=2,
            seed=seed,
            cores=1,
            progress=False,
        )
    return fit.summary()["ess_bulk"].min(), fit.info["cpu_seconds"], fit.info["formulation"]
