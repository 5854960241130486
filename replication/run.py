"""Run or resume the paper's simulation study. Fits that are already stored are not repeated.

python replication/run.py                          # every folder
python replication/run.py default-priors/n200-m10  # or the ones named
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import pybequt as bq

HERE = Path(__file__).parent


class Study(NamedTuple):
    scenario: bq.Scenario
    replicates: int
    selection: int


# The paper's scenarios (n, m), each with its chains' first length, burn-in, thinning and cap.
# Fewer rows a subject need longer chains.
LENGTHS = {
    (200, 10): (2000, 400, 5, 10_000),
    (200, 20): (2400, 300, 4, 6000),
    (200, 50): (760, 100, 2, 1600),
    (200, 200): (320, 60, 1, 600),
    (500, 50): (760, 100, 2, 1200),
    (1000, 50): (760, 100, 2, 1100),
}
WITH_SELECTION = ((200, 10), (200, 50), (200, 200))


def scenario(n: int, m: int, priors: str) -> bq.Scenario:
    iterations, burnin, thin, cap = LENGTHS[n, m]
    return bq.Scenario(
        n=n,
        m=m,
        priors=priors,
        engine="numba",
        iterations=iterations,
        burnin=burnin,
        thin=thin,
        target_ess=200,
        max_iterations=cap,
    )


STUDIES = {
    f"bequt-priors/n{n}-m{m}": Study(scenario(n, m, "bequt"), 500, 500 * ((n, m) in WITH_SELECTION))
    for n, m in LENGTHS
} | {f"default-priors/n{n}-m{m}": Study(scenario(n, m, "auto"), 200, 0) for n, m in LENGTHS}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", help=f"among {', '.join(STUDIES)}")
    parser.add_argument("--cores", type=int)
    arguments = parser.parse_args()
    if unknown := set(arguments.folders) - set(STUDIES):
        parser.error(f"no such study: {', '.join(sorted(unknown))}")
    for name in arguments.folders or STUDIES:
        own = STUDIES[name]
        print(name)
        bq.study(
            HERE / name,
            own.scenario,
            replicates=own.replicates,
            selection=own.selection,
            cores=arguments.cores,
        )


if __name__ == "__main__":
    main()
