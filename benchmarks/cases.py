"""The benchmark's models and data, with each method's iterations a chain."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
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


def _lengths(
    numba: int, jags: int, baseline: int = 0, nuts: int = 0, uncentred: int = 0
) -> dict[str, int]:
    """A method without a length is not run on that case."""
    return {
        "numba": numba,
        "jags": jags,
        "baseline": baseline,
        "nuts": nuts,
        "uncentred": uncentred,
    }


def paper_data(name: str) -> pd.DataFrame:
    return pd.read_csv(DATA / f"paper_{name}.csv")


def cohort(subjects=5000, rows=3):
    """Normal errors, so that at τ = 0.9 the AL is only a working likelihood."""
    rng = np.random.default_rng(1)
    subject = np.repeat(np.arange(subjects), rows)
    t = rng.uniform(-1, 1, len(subject))
    b = rng.normal(size=(2, subjects))[:, subject]
    y = 1 + t + subject % 2 + b[0] + 0.5 * b[1] * t + rng.normal(size=len(t))
    return pd.DataFrame({"id": subject, "t": t, "g": subject % 2, "y": y})


def real_cohorts() -> dict[str, Case]:
    """Of cd4.csv and three_city.csv, if the folder PYBEQUT_COHORTS has them."""
    if "PYBEQUT_COHORTS" not in os.environ:
        return {}
    cd4, cities = (
        pd.read_csv(Path(os.environ["PYBEQUT_COHORTS"], f"{n}.csv")) for n in ("cd4", "three_city")
    )
    count = {"formula": "CD4 ~ obstime + (obstime | patient)"}
    of_count = {"scale": "~ obstime + (1 | patient)", "skewness": "~ (1 | patient)"}
    pressure = {
        "formula": "sbp ~ t + (t | id)",
        "scale": "~ t + (1 | id)",
        "skewness": "~ (1 | id)",
    }
    return {
        "lqmm_cd4": Case("lqmm", cd4, count | {"tau": 0.1}, _lengths(12_000, 3000)),
        "aldrm_cd4": Case("aldrm", cd4, count | of_count, _lengths(12_000, 3000)),
        "aldrm_three_city": Case("aldrm", cities, pressure, _lengths(12_000, 3000)),
    }


def beyond_bequt() -> dict[str, Case]:
    """Models that BeQut lacks. All but the first two need the folder PYBEQUT_COHORTS.

    For the four LSMMs, NUTS takes whichever of centred and uncentred effects is faster.
    """
    joint = {"formula": "log_bili ~ year + (year | id)", "time": "year", "family": "normal"}
    joint["survival"] = "Surv(years, death) ~ drug + age10"
    cases = {
        f"joint_{names[-1]}_pbc": Case(
            "joint_model",
            bq.datasets.pbc(),
            joint | {"association": names},
            _lengths(12_000, 0, 0, 400),
        )
        for names in (["value"], ["value", "slope"])
    }
    if "PYBEQUT_COHORTS" not in os.environ:
        return cases
    for name, file, formula, scale, lengths in (
        (
            "correlated_hsb82",
            "hsb82",
            "mAch ~ 1 + (1 |p| school)",
            "~ 1 + (1 |p| school)",
            _lengths(12_000, 0, nuts=1200),
        ),
        (
            "censored_viral_load",
            "viral_load",
            "log10(rna) | cens(side) ~ log1p(month) + (1 | id)",
            "~ 1",
            _lengths(12_000, 0, nuts=4000),
        ),
        (
            "crossed_scotssec",
            "scotssec",
            "attain ~ sex + (1 | primary) + (1 | second)",
            "~ 1",
            _lengths(12_000, 0, uncentred=2000),
        ),
        (
            "nested_three_city",
            "three_city",
            "sbp ~ t + sex + (t | id) + (1 | id:visit)",
            "~ 1",
            _lengths(12_000, 0, uncentred=500),
        ),
    ):
        data = pd.read_csv(Path(os.environ["PYBEQUT_COHORTS"], f"{file}.csv"))
        cases[name] = Case("lsmm", data, {"formula": formula, "scale": scale}, lengths)
    death = {"formula": "sbp ~ t + sex + (t | id)", "scale": "~ t + (1 | id)", "family": "normal"}
    death |= {
        "survival": "Surv(entry, exit, death) ~ sex",
        # The model that NUTS is given.
        "truncation": "conditional",
        "time": "t",
        "association": ["value", "scale"],
    }
    return cases | {
        "joint_three_city": Case("joint_model", data, death, _lengths(12_000, 0, 0, 300))
    }


def intensive() -> dict[str, Case]:
    """The t family with autocorrelation, if the folder PYBEQUT_COHORTS has the data."""
    if "PYBEQUT_COHORTS" not in os.environ:
        return {}
    data = pd.read_csv(Path(os.environ["PYBEQUT_COHORTS"], "icu_sbp_hourly.csv"))
    # In cmHg, which BeQut's priors suit, and with the time centred, which helps NUTS.
    arguments = {"formula": "I(sbp / 10) ~ I(hour / 24 - 1) + (1 | id)", "autocorrelation": "hour"}
    arguments |= {"scale": "~ (1 | id)", "skewness": "~ (1 | id)"}
    return {"t_serial_icu": Case("drm", data, arguments, _lengths(6000, 0, nuts=400))}


def cases() -> dict[str, Case]:
    milk = bq.datasets.milk()
    pbc = bq.datasets.pbc()
    lslqmm = {"formula": MILK, "scale": "~ week10 + (1 | cow)", "tau": 0.25}
    lsmm = {"formula": MILK, "scale": "~ week10 + (week10 | cow)"}
    lqmm = {"formula": "log_bili ~ year + drug + (year | id)", "tau": 0.75}
    every_fifth = paper_data("n200_m50").loc[lambda rows: rows.groupby("id").cumcount() % 5 == 0]
    lqm = {"formula": "foodexp ~ income", "tau": 0.25}
    upper = {"formula": "y ~ t + g + (t | id)", "tau": 0.9}
    qrjm = {
        "formula": "log_bili ~ year + (year | id)",
        "survival": "Surv(years, death) ~ drug + age10",
        "time": "year",
    }
    return (
        {
            "aldrm_small": Case(
                "aldrm", paper_data("n60_m25"), PAPER, _lengths(20_000, 8000, 2400, 600)
            ),
            "aldrm_paper": Case("aldrm", paper_data("n200_m50"), PAPER, _lengths(12_000, 2400)),
            "aldrm_m10": Case("aldrm", every_fifth, PAPER, _lengths(12_000, 3000)),
            "lslqmm_milk": Case("lslqmm", milk, lslqmm, _lengths(12_000, 4000, 2500, 500)),
            "lsmm_milk": Case("lsmm", milk, lsmm, _lengths(12_000, 4000, 1500, 1200)),
            "lqmm_pbc": Case("lqmm", pbc, lqmm, _lengths(12_000, 3000, 2000, 400)),
            "qrjm_pbc": Case("qrjm", pbc, qrjm, _lengths(12_000, 1200, 100, 250)),
            "lqm_engel": Case("lqm", bq.datasets.engel(), lqm, _lengths(40_000, 40_000, 4000)),
            "lqmm_5000": Case("lqmm", cohort(), upper, _lengths(6000, 600)),
        }
        | real_cohorts()
        | beyond_bequt()
        | intensive()
    )
