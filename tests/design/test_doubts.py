"""Doubtful input gets a warning that names its cause, and the real data get none."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from helpers import JOINT, MILK, TINY, cohort, design, few_cows, few_patients

import pybequt as bq
from pybequt.errors import without_own_warnings

MARKER = "log_bili ~ year + (year | id)"


def joint(data, formula=MARKER, **arguments):
    return design(formula, data, "joint_model", **JOINT | arguments)


def below_limit():
    data = few_cows()
    return data.assign(protein=data["protein"].clip(lower=3.2), flag=1 * (data["protein"] < 3.2))


def in_calendar_years():
    data = few_patients()
    return data.assign(entry=1974, year=1974 + data["year"], years=1974 + data["years"])


DOUBTFUL = {
    "same unit and origin": lambda: joint(few_patients().eval("years = 52 * years")),
    "Both must have": lambda: joint(
        few_patients().eval("entry = 5 + id / 10\nyears = years + 20").query("year < 5"),
        survival="Surv(entry, years, death) ~ 1",
    ),
    "far from 0": lambda: joint(in_calendar_years(), survival="Surv(entry, years, death) ~ 1"),
    "as if these were left-censored": lambda: design("protein | cens(flag) ~ 1", below_limit()),
    "as if these were right-censored": lambda: design("-protein | cens(-flag) ~ 1", below_limit()),
    "cannot tell those effects from the errors": lambda: design(
        "distance ~ age11 + (age11 | child)", bq.datasets.orthodont().query("age11 < 0")
    ),
    "lie beyond this quantile": lambda: bq.lqm(
        "foodexp ~ 1", bq.datasets.engel()[:50], 0.99, **TINY
    ),
    "is 999.0 in row 3": lambda: bq.lqmm(
        MILK,
        few_cows().reset_index().eval("protein = protein.where(index != index[3], 999)"),
        **TINY,
    ),
}


@pytest.mark.parametrize("cause", DOUBTFUL)
def test_the_warning_names_the_cause(cause):
    with pytest.warns(bq.PyBeQutWarning) as caught:
        DOUBTFUL[cause]()
    assert any(cause in str(warning.message) for warning in caught)


@pytest.mark.filterwarnings("error::pybequt.PyBeQutWarning")
def test_their_sound_neighbours_get_none():
    design("protein | cens(-flag) ~ 1", below_limit())
    joint(few_patients().eval("years = 52 * years"), association="shared")
    joint(few_patients().eval("CNSR = 1 - death"), survival="Surv(years, CNSR == 0) ~ 1")
    design(MARKER, few_patients().groupby("id").tail(2))


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("pbc", "exp(log_bili) ~ year + (year | id)"),
        ("cd4", "CD4 ~ obstime + (obstime | patient)"),
        ("three_city", "sbp ~ t + (t | id)"),
        ("engel", "foodexp ~ income"),
    ],
)
def test_skewed_real_data_get_none(name, formula):
    data = getattr(bq.datasets, name)() if hasattr(bq.datasets, name) else cohort(name)
    with warnings.catch_warnings(record=True, action="always") as caught:
        bq.lqmm(formula, data, 0.6, **TINY)
    assert {warning.category for warning in caught} <= {bq.ConvergenceWarning, bq.ModelCheckWarning}


@pytest.mark.parametrize(
    ("formula", "survival", "message"),
    [
        ("log_bili ~ (1 | drug/id)", None, "first grouping factor, here 'drug'"),
        (MARKER, "Surv(years, death)", "needs a right side"),
        (MARKER, "Surv(years, death) ~ strata(drug)", "one baseline hazard"),
        (MARKER, "Surv(years, death) ~ cluster(id)", "already tie a subject's rows"),
        ("log_bili ~ lag(log_bili) + (1 | id)", None, "order of a subject's rows"),
        ("log_bili ~ factor(year) + (1 | id)", None, "'year' cannot be a factor"),
    ],
)
def test_a_message_names_the_cause(formula, survival, message):
    data = few_patients().assign(year=lambda d: np.floor(d["year"]))
    with pytest.raises(bq.PyBeQutError, match=message):
        joint(data, formula, survival=survival or JOINT["survival"])


def test_a_high_power_of_terms_is_all_their_interactions():
    names = [
        design(f"protein ~ (week10 + diet)^{k}", few_cows()).parts["location"] for k in (2, 10)
    ]
    assert names[0].fixed_terms == names[1].fixed_terms


def test_many_single_columns_are_not_called_subjects():
    data = pd.DataFrame(np.random.default_rng(1).normal(size=(300, 202))).add_prefix("x")
    with pytest.raises(bq.PyBeQutError, match=r"limit is 200\. Use fewer terms"):
        design("x0 ~ " + " + ".join(data.columns[1:]), data)


def test_a_response_copied_to_each_row_is_named():
    data = few_cows().assign(protein=lambda d: d.groupby("cow")["protein"].transform("first"))
    with pytest.raises(bq.PyBeQutError, match="Keep one row for each cow"):
        bq.lqmm("protein ~ (1 | cow)", data, **TINY | {"iterations": 400})


def test_float32_visits_may_tie_with_the_exit():
    data = few_patients().query("year > 0")
    data = data.assign(years=data.groupby("id")["year"].transform("max"))
    assert (data["year"].astype("float32") > data["years"]).any()
    assert len(joint(data.astype({"year": "float32"})).y) == len(data)


def test_a_quiet_thread_leaves_the_others_their_warnings():
    incomplete = few_cows().assign(week10=lambda d: d["week10"].mask(d["cow"] == 4))
    with (
        pytest.warns(bq.PyBeQutWarning, match="Dropped"),
        without_own_warnings(),
        ThreadPoolExecutor(1) as pool,
    ):
        pool.submit(design, MILK, incomplete).result()
