"""A covariate that is a function of the varied one follows it, and no other does."""

import numpy as np
import pandas as pd
import pytest
from helpers import QUICK, TINY, quietly
from numpy.testing import assert_allclose

import pybequt as bq
from pybequt.prediction.derived_columns import functions_of, products_of


def cohort(seed=0):
    rng = np.random.default_rng(seed)
    people = pd.DataFrame({"id": range(60), "age": rng.uniform(20, 70, 60).round(1)})
    people["male"] = rng.integers(2, size=60)
    people["height"] = people["age"] + rng.normal(0, 3, 60)
    people["town"] = rng.choice(list("abcdefgh"), 60)
    data = people.merge(pd.Series([0, 1, 2, 4, 8], name="week"), "cross")
    data = data.eval("age2 = age ** 2").eval("root = sqrt(age)").eval("male_week = male * week")
    data["wave"] = np.sin(data["age"] / 8).round(3)
    data["decade"] = (data["age"] // 10).astype(int).astype(str) + "0s"
    data["visit"] = "week " + data["week"].astype(str)
    data["bleeding"] = data["week"].isin([1, 4])
    noise = rng.normal(0, 0.2, len(data))
    return data.assign(y=0.5 * data["age"] - 0.005 * data["age2"] + data["male_week"] + noise)


@pytest.mark.parametrize("seed", range(3))
def test_which_columns_are_found(seed):
    formula = "y ~ age + age2 + root + wave + decade + male + height + town + visit + (1 | id)"
    fit = quietly(bq.lsmm, formula, cohort(seed), "~ week + male_week + bleeding", **TINY)
    design = fit._posterior.design
    assert functions_of(design, "age") == ["age2", "root", "wave", "decade"]
    assert functions_of(design, "week") == ["visit", "bleeding"]
    assert functions_of(design, "visit") == ["week", "bleeding"]
    assert functions_of(design, "height") == functions_of(design, "male") == []
    assert list(products_of(design, "week")) == list(products_of(design, "male")) == ["male_week"]
    assert not products_of(design, "height")


@pytest.fixture(scope="module")
def fit():
    return quietly(
        bq.lsmm, "y ~ age + age2 + male + week + male_week + (1 | id)", cohort(), **QUICK
    )


@pytest.mark.parametrize("average", [False, True])
def test_a_contrast_carries_a_square_and_a_product(fit, average):
    table = fit.contrast("age", average=average)
    ages = np.array([table["reference"], table["age"]], dtype=float)
    assert_allclose(table["estimate"], np.diff(0.5 * ages - 0.005 * ages**2, axis=0)[0], atol=0.15)
    by_sex = fit.contrast("week", values=[0, 3], given={"male": [0, 1]}, average=average)
    assert_allclose(by_sex["estimate"], [0, 3], atol=0.1)


def test_a_chart_carries_it(fit):
    age, median = fit.plot_centiles("age", 50, {"male": 0}).axes[0].lines[-1].get_data()
    assert_allclose(median, 0.5 * age - 0.005 * age**2, atol=0.15)


def test_where_it_is_not_known_or_is_held_the_error_names_it(fit):
    with pytest.raises(bq.PyBeQutError, match=r"'age2' is a function of 'age'.*I\(age\^2\)"):
        fit.contrast("age", values=[30.05, 60.05])
    with pytest.raises(bq.PyBeQutError, match="'age2' changes with 'age'"):
        fit.effect("age", given={"age2": 900})
