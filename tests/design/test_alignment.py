"""A Series goes by its index, and a list by position."""

import numpy as np
import pandas as pd
import pytest
from helpers import MILK, design, few_cows, model
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import pybequt as bq
from pybequt.priors.resolve import resolve_priors

SLEEP = bq.datasets.sleepstudy().assign(id=lambda d: pd.factorize(d["Subject"])[0] + 1)
SLEEP["q"] = SLEEP["id"] / 20
BY_SUBJECT = SLEEP.groupby("id")["q"].first()


@pytest.mark.parametrize(
    ("data", "tau"),
    [
        (SLEEP, SLEEP["q"]),
        (SLEEP[::-1], SLEEP["q"]),
        (SLEEP.set_index("id"), SLEEP.set_index("id")["q"]),
        (SLEEP[50:], SLEEP["q"][50:]),
        (SLEEP, BY_SUBJECT[::-1]),
        (SLEEP, BY_SUBJECT.rename_axis(None)),
    ],
)
def test_tau_by_row_or_by_subject(data, tau):
    built = design("Reaction ~ Days + (1 | id)", data, tau=tau)
    assert_allclose(built.table["(tau)"], data["q"])


def test_an_index_that_could_be_of_rows_or_of_subjects_is_refused():
    with pytest.raises(bq.PyBeQutError, match="rows or of subjects"):
        design("Reaction ~ Days + (1 | id)", SLEEP[:100], tau=SLEEP["q"])


def test_at_and_between_go_by_index(fit):
    rows = fit.data[::20]
    y = rows["protein"]
    expected = fit.predict(rows, at=y.to_numpy(), between=(list(y - 1), y.to_numpy()))
    assert_frame_equal(
        fit.predict(rows, at=y[::-1], between=(y[::-1] - 1, fit.data["protein"])), expected
    )
    with pytest.raises(bq.PyBeQutError, match=r"matched to the rows by index.*to_numpy"):
        fit.predict(rows, at=y.reset_index(drop=True))


def test_each_subject_has_its_own_landmark(fits):
    history = (
        bq.datasets.pbc()
        .query("id in (70, 73) and year < 1.5")[::-1]
        .assign(until=lambda d: np.where(d["id"] == 70, 2.0, 6.0))
    )
    forms = ([6, 2], {70: 2, 73: 6}, pd.Series({70: 2, 73: 6}), history["until"], "until")
    tables = [fits("qrjm").predict_survival([2, 6], history, landmark=f, draws=20) for f in forms]
    assert (tables[0]["survival"] == 1).to_dict() == {
        (73, 2): True, (73, 6): True, (70, 2): True, (70, 6): False,
    }  # fmt: skip
    for table in tables[1:]:
        assert_frame_equal(table, tables[0])
    with pytest.raises(bq.PyBeQutError, match="2 numbers, one for each subject"):
        fits("qrjm").predict_survival(7, history, landmark=[2, 3, 4])


def test_given_may_be_a_series_or_a_whole_row(fit):
    expected = fit.effect("week10", given={"diet": "lupins"})["median"]
    for given in (pd.Series({"diet": "lupins"}), few_cows().iloc[-1]):
        assert_allclose(fit.effect("week10", given=given)["median"], expected)
        assert fit.plot_effect("week10", given=given).axes


def test_subject_is_one_word(fit):
    for method in (fit.predict, fit.posterior_predictive):
        with pytest.raises(bq.PyBeQutError, match="name them in the new data"):
            method(subject=np.array([4, 8]))


def test_one_row_as_a_series_or_a_dict(fit):
    expected = fit.predict(fit.data[5:6])
    assert_frame_equal(fit.predict(fit.data.iloc[5]), expected)
    assert_allclose(fit.predict(fit.data.iloc[5].to_dict()), expected)


def test_a_series_of_prior_means_goes_by_term():
    built = model(MILK, few_cows())
    means = pd.Series([4.0, 3, 2, 1], built.parameters[0].terms[::-1])
    priors = resolve_priors(bq.Priors(beta=bq.priors.Normal(means, 1)), built)
    assert_allclose(priors.coefficients["location"].mean, [1, 2, 3, 4])
