"""A design that would rest on a guess is refused, with a remedy that then works."""

import pandas as pd
import pytest
from helpers import TINY, few_patients, quietly

import pybequt as bq


def events_of(outcome, /, **columns):
    data = few_patients().assign(**columns)
    survival = f"Surv(years, {outcome}) ~ 1"
    fit = quietly(bq.joint_model, "log_bili ~ year + (1 | id)", data, survival, "year", **TINY)
    return fit._posterior.design.survival.event.tolist()


def labelled(*labels):
    return lambda data: pd.Series(labels).astype("category")[data["death"]].array


DEATHS = few_patients().groupby("id")["death"].first().tolist()


@pytest.mark.parametrize(
    ("column", "values", "remedy"),
    [
        ("CNSR", lambda data: 1 - data["death"], "CNSR == 0"),
        ("os_censored", lambda data: data["death"] == 0, "os_censored == 0"),
        ("alive", labelled("yes", "no"), "alive == 'no'"),
        ("outcome", labelled("survived", "died"), "outcome == 'died'"),
    ],
)
def test_an_event_that_may_be_backwards(column, values, remedy):
    with pytest.raises(bq.PyBeQutError, match=remedy):
        events_of(column, **{column: values})
    assert events_of(remedy, **{column: values}) == DEATHS


def test_labels_that_say_which_is_censoring_are_taken():
    assert events_of("status", status=labelled("alive", "dead")) == DEATHS


def test_competing_causes_must_say_which_is_censoring():
    codes = few_patients().eval("death * (1 + id % 2)")
    cause = pd.Series(["well", "cancer", "heart"]).astype("category")[codes].array
    with pytest.raises(bq.PyBeQutError, match=r"factor\(cause, levels = c\('cancer', "):
        events_of("cause", cause=cause)
    stated = "factor(cause, levels = c('well', 'cancer', 'heart'))"
    assert events_of(stated, cause=cause) == events_of("code", code=codes)
    with pytest.raises(bq.PyBeQutError, match=r"never 0.*I\(code - 1\)"):
        events_of("code", code=codes + 1)
    assert events_of("I(code - 1)", code=codes + 1) == events_of("code", code=codes)
    assert min(events_of("factor(code, levels = c(0, 1, 2, 3))", code=codes + 1)) == 1


def test_rows_without_spread_that_have_a_sigma_of_their_own():
    data = bq.datasets.orthodont()
    data["change"] = data["distance"] - data.groupby("child")["distance"].transform("first")
    model = {"formula": "change ~ factor(age11) + (1 | child)", "scale": "~ factor(age11)"}
    with pytest.raises(bq.PyBeQutError, match="a sigma of their own"):
        bq.lsmm(data=data, **model, **TINY)
    assert quietly(bq.lsmm, data=data.query("age11 > -3"), **model, **TINY).info["rows"] == 81
