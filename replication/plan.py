"""The studies that make up the replication, by the name of their folder."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import pybequt as bq

HERE = Path(__file__).parent

# The paper's scenarios (n, m), each with its chains' first length, burn-in, thinning and cap.
# Fewer rows a subject need longer chains.
SCENARIOS = {
    (200, 10): (2000, 400, 5, 10_000),
    (200, 20): (2400, 300, 4, 6000),
    (200, 50): (760, 100, 2, 1600),
    (200, 200): (320, 60, 1, 600),
    (500, 50): (760, 100, 2, 1200),
    (1000, 50): (760, 100, 2, 1100),
}
WITH_SELECTION = ((200, 10), (200, 50), (200, 200))


class Study(NamedTuple):
    scenario: bq.Scenario
    replicates: int
    selection: int = 0


def scenario(n: int, m: int, priors: str, lengths: tuple[int, ...]) -> bq.Scenario:
    iterations, burnin, thin, cap = lengths
    chains = {"iterations": iterations, "burnin": burnin, "thin": thin, "max_iterations": cap}
    return bq.Scenario(n=n, m=m, priors=priors, engine="numba", target_ess=200, **chains)


BEQUT_PRIORS = {
    f"bequt-priors/n{n}-m{m}": Study(
        scenario(n, m, "bequt", lengths), 500, 500 if (n, m) in WITH_SELECTION else 0
    )
    for (n, m), lengths in SCENARIOS.items()
}
DEFAULT_PRIORS = {
    f"default-priors/n{n}-m{m}": Study(scenario(n, m, "auto", lengths), 100)
    for (n, m), lengths in SCENARIOS.items()
}
# A smaller study in other units, whose effects are more strongly correlated.
SMALL_STUDY = "default-priors/n100-m20-other"
OTHER_TRUTH = {
    "beta": [120, -1, 0.05, 2, -3],
    "Sigma_b": [[8, 0.5, -0.05], [0.5, 0.6, -0.03], [-0.05, -0.03, 0.004]],
    "xi": [0.2, -0.03, -0.15],
    "Sigma_u": [[0.15, 0.01], [0.01, 0.004]],
    "alpha": [-0.3, 0.4],
    "Sigma_a": [[0.6, 0.03], [0.03, 0.01]],
}
DEFAULT_PRIORS[SMALL_STUDY] = Study(
    replace(scenario(100, 20, "auto", (1500, 300, 3, 4000)), truth=OTHER_TRUTH, seed=1), 300
)
STUDIES = BEQUT_PRIORS | DEFAULT_PRIORS

# The studies that JAGS ran, each with the one that has the same data sets and priors.
ON_JAGS = {f"jags/n{n}-m{m}": f"bequt-priors/n{n}-m{m}" for n, m in SCENARIOS} | {
    "jags/n100-m20-auto-other": SMALL_STUDY,
}
