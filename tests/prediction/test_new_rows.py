"""New rows that spell a level, a column or the response otherwise than the fitted ones."""

import numpy as np
import pandas as pd
import pytest
from helpers import QUICK, clustered
from numpy.testing import assert_allclose

import pybequt as bq


@pytest.fixture(scope="module")
def fit():
    data = clustered(20)
    data["site"] = np.array(["Bern", "Graz", "Lyon", "Oslo"])[data["centre"]]
    data["day"] = pd.Timestamp("2021-03-01") + pd.to_timedelta(7 * data["visit"], "D")
    data["size"] = np.exp(data["y"] + data["centre"])
    return bq.lsmm("log(size) ~ t + (1 | id) + (1 | site) + (1 | day)", data, **QUICK)


def test_a_date_is_the_same_level_in_any_iso_spelling(fit):
    rows = fit.data[:8]
    for spelling in ("%Y-%m-%d", "%Y-%m-%dT%H:%M"):
        respelt = rows.assign(day=pd.to_datetime(rows["day"]).dt.strftime(spelling))
        assert_allclose(fit.predict(respelt), fit.predict(rows))


def test_a_lookalike_level_or_column_gets_a_warning(fit):
    rows = fit.data[:2]
    with pytest.warns(bq.PyBeQutWarning, match="'bern ' is taken for a new level"):
        fit.predict(rows.assign(site="bern "))
    with pytest.warns(bq.PyBeQutWarning, match="It is read as"):
        renamed = fit.predict(rows.rename(columns={"id": "ID", "site": "Site"}))
    assert_allclose(renamed, fit.predict(rows))


def test_a_fitted_subject_keeps_its_only_site(fit):
    rows = fit.data[-2:]
    assert_allclose(fit.predict(rows.drop(columns="site")), fit.predict(rows))


def test_several_subjects_without_their_column_are_noticed(fits):
    fit = fits("lsmm")
    with pytest.warns(bq.PyBeQutWarning, match="a value of 'week10' twice"):
        fit.predict(history=fit.data.query("cow <= 8").drop(columns="cow"), draws=10)
    on_two_diets = fit.data.drop_duplicates("diet").drop(columns="cow").assign(week10=[1, 2, 3])
    with pytest.raises(bq.PyBeQutError, match="several values of 'diet'"):
        fit.predict(history=on_two_diets, draws=10)
    assert len(fit.predict(history=on_two_diets.assign(cow="new"), draws=10)) == 3


def test_the_response_s_own_column_is_transformed_as_the_response_is(fit):
    rows = fit.data[:10]
    expected = fit.predict(rows, at=np.log(rows["size"]))["cdf"]
    assert_allclose(fit.predict(rows, at="size")["cdf"], expected)
    assert_allclose(fit.predict(rows, at=rows["size"])["cdf"], expected)
    assert_allclose(fit.predict(rows, between=(None, "size"))["probability"], expected)


MILLION = np.linspace(0.01, 0.99, 10**6)


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.predict(quantiles=MILLION),
        lambda fit: fit.c_gamma(MILLION),
        lambda fit: fit.calibration(MILLION),
        lambda fit: fit.plot_trajectories("t", quantiles=MILLION),
        lambda fit: fit.plot_trajectories("t", points=10**9),
        lambda fit: fit.effect(
            "t", values=range(2000), given={"id": range(2000)}, subject="fitted"
        ),
        lambda fit: fit.posterior_predictive(draws=10**9),
        lambda fit: fit.prior_predictive(draws=10**9),
        lambda fit: fit.extend(10, target_ess=10**6, max_iterations=10**12),
        lambda fit: bq.lqm("t ~ 1", fit.data, MILLION),
        lambda fit: bq.lqm("t ~ 1", fit.data, iterations=10**12, thin=10**9),
    ],
)
def test_an_absurd_request_is_refused_with_its_limit(fit, ask):
    with pytest.raises(bq.PyBeQutError, match="limit"):
        ask(fit)
