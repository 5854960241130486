"""Run or resume the replication's studies. Fits that are already stored are not repeated."""

import argparse

import pybequt as bq
from replication.plan import HERE, STUDIES


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", help=f"default: all of {', '.join(STUDIES)}")
    parser.add_argument("--cores", type=int, help="default: all")
    options = parser.parse_args()
    if unknown := set(options.folders) - set(STUDIES):
        parser.error(f"no such study: {', '.join(sorted(unknown))}")
    for name in options.folders or STUDIES:
        scenario, replicates, selection = STUDIES[name]
        print(name)
        bq.study(
            HERE / name, scenario, replicates=replicates, selection=selection, cores=options.cores
        )


if __name__ == "__main__":
    main()
