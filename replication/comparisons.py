"""The stored results beside the paper's, and one engine's beside the other's."""

import functools

import numpy as np
import pandas as pd

import pybequt as bq
from pybequt.studies.folder import read_outcomes
from pybequt.studies.results import StudyResults
from replication.plan import HERE

# With some 400 comparisons, chance alone gives about one gap of this many errors.
BEYOND_CHANCE = 3
# The paper prints three decimals.
_ROUNDING = 0.0005
# The replicates that the paper kept as converged, where they were not all 500.
PAPER_REPLICATES = {(500, 50): 490, (1000, 50): 479, (200, 200): 437}
# How often the ALDRM has the smallest MMAE in the paper, by m.
PAPER_WINS = {
    10: {"MMAE deciles": 0.99, "MMAE quartiles": 0.86, "MMAE tails": 0.98},
    50: {"MMAE deciles": 1, "MMAE quartiles": 1, "MMAE tails": 1},
    200: {"MMAE deciles": 1, "MMAE quartiles": 1, "MMAE tails": 1},
}


@functools.cache
def results(name: str) -> StudyResults:
    return bq.study(HERE / name)


def with_gaps(study: StudyResults) -> pd.DataFrame:
    """The estimates, with each gap from the paper's figure in standard errors of that gap.

    The paper gives no Monte Carlo errors, so its replicates are taken to vary as ours do.
    """
    table = study.estimates()
    n_converged = study.counts().loc["aldrm", "converged"]
    n_paper = PAPER_REPLICATES.get((study.scenario.n, study.scenario.m), 500)
    for column, error in (("mean", "bias_mcse"), ("sd", "sd_mcse")):
        gap = table[column] - table[f"paper_{column}"]
        beyond_rounding = gap - gap.clip(-_ROUNDING, _ROUNDING)
        table[f"{column}_gap"] = beyond_rounding / (
            table[error] * np.sqrt(1 + n_converged / n_paper)
        )
    pooled = (n_converged * table["coverage"] + n_paper * table["paper_coverage"]) / (
        n_converged + n_paper
    )
    error = np.sqrt(pooled * (1 - pooled) * (1 / n_converged + 1 / n_paper))
    table["coverage_gap"] = ((table["coverage"] - table["paper_coverage"]) / error).fillna(0)
    return table


def by_replicate(name: str) -> pd.DataFrame:
    """Each ALDRM's posterior summaries and worst ESS, by replicate and parameter."""
    rows = {
        (outcome["replicate"], parameter): [*values, outcome["ess"]]
        for outcome in read_outcomes(HERE / name)
        for parameter, values in outcome.get("estimates", {}).items()
    }
    index = pd.MultiIndex.from_tuples(rows, names=["replicate", "parameter"])
    return pd.DataFrame(rows.values(), index, ["mean", "sd", "low", "high", "ess"])


def engine_gaps(on_jags: str, on_numba: str) -> pd.DataFrame:
    """JAGS's posterior against the compiled engine's, on each data set that both have fitted.

    Only a fit's worst ESS is stored, so `errors` is too small for the parameters that mix better.
    """
    jags, numba = by_replicate(on_jags).align(by_replicate(on_numba), join="inner")
    sds = (jags["mean"] - numba["mean"]) / numba["sd"]
    errors = sds / np.sqrt(1 / jags["ess"] + 1 / numba["ess"])
    return pd.DataFrame({"sds": sds, "errors": errors, "sd_ratio": jags["sd"] / numba["sd"]})
