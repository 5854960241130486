"""The benchmark's models and data, with each method's iterations a chain."""

from pathlib import Path
from typing import NamedTuple

import pandas as pd

import pybequt as bq

DATA = Path(__file__).parents[1] / "tests" / "data"
PAPER = {
    "formula": "y ~ time + I(time^2) + x1 + x2 + (time + I(time^2) | id)",
    "scale": "~ time + x1 + (time | id)",
    "skewness": "~ 0 + x1 + x2 + (time | id)",
}
MILK = "protein ~ week10 + diet + (week10 | cow)"


class Case(NamedTuple):
    model: str
    data: pd.DataFrame
    arguments: dict[str, object]
    iterations: dict[str, int]
    seeds: int = 1


def _lengths(default: int, baseline: int, nuts: int) -> dict[str, int]:
    return {"default": default, "baseline": baseline, "nuts": nuts}


def paper_data(name: str) -> pd.DataFrame:
    return pd.read_csv(DATA / f"paper_{name}.csv")


def cases() -> dict[str, Case]:
    milk, pbc = bq.datasets.milk(), bq.datasets.pbc()
    lslqmm = {"formula": MILK, "scale": "~ week10 + (1 | cow)", "tau": 0.25}
    lsmm = {"formula": MILK, "scale": "~ week10 + (week10 | cow)"}
    lqmm = {"formula": "log_bili ~ year + drug + (year | id)", "tau": 0.75}
    qrjm = {
        "formula": "log_bili ~ year + (year | id)",
        "survival": "Surv(years, death) ~ drug + age10",
        "time": "year",
    }
    return {
        "aldrm_small": Case("aldrm", paper_data("n60_m25"), PAPER, _lengths(8000, 8000, 600), 2),
        "aldrm_paper": Case("aldrm", paper_data("n200_m50"), PAPER, _lengths(2400, 240, 220)),
        "aldrm_m10": Case("aldrm", bq.simulate(m=10, seed=1), PAPER, _lengths(3000, 400, 220)),
        "lslqmm_milk": Case("lslqmm", milk, lslqmm, _lengths(4000, 2500, 500), 2),
        "lsmm_milk": Case("lsmm", milk, lsmm, _lengths(4000, 1500, 1200), 2),
        "lqmm_pbc": Case("lqmm", pbc, lqmm, _lengths(3000, 2000, 400)),
        "qrjm_pbc": Case("qrjm", pbc, qrjm, _lengths(1200, 100, 250)),
    }
