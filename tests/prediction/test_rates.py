"""Default predictions keep their stated rates. The truth is known, so no rows are held out."""

import numpy as np
import pytest
from helpers import BRISK, QUICK, quietly, visits
from scipy import stats

import pybequt as bq

ONE_CHAIN = QUICK | {"chains": 1, "iterations": 1000}


def share_below(data, quantile):
    return stats.norm.cdf(quantile, data["mean"], data["sd"]).mean()


def test_an_80_percent_range_holds_80_percent_with_three_rows():
    data = visits(1, 600, 3, slope_sd=1)
    fit = bq.lsmm("y ~ t + g + (t | id)", data, **ONE_CHAIN)
    default, plugged_in = (
        share_below(data, table["q0.9"]) - share_below(data, table["q0.1"])
        for table in (fit.predict(), fit.predict(predictive=False))
    )
    assert default == pytest.approx(0.8, abs=0.02)
    assert plugged_in < 0.76


@pytest.mark.parametrize(("tau", "effects"), [(0.9, "1"), (0.1, "t")])
def test_a_subject_s_own_quantile_and_its_band_with_five_rows(tau, effects):
    data = visits(1, 400, slope_sd=effects == "t")
    fit = quietly(bq.lqmm, f"y ~ t + g + ({effects} | id)", data, tau, **ONE_CHAIN)
    table = fit.predict(interval=0.95)
    assert share_below(data, table["mu"]) == pytest.approx(tau, abs=0.018)
    assert abs(share_below(data, fit.predict(predictive=False)["mu"]) - tau) > 0.035
    truth = data["mean"] + stats.norm.ppf(tau)
    assert truth.between(table["mu_lower"], table["mu_upper"]).mean() > 0.91
    needed = 3.92 * np.sqrt(np.mean((table["mu"] - truth) ** 2))
    assert (table["mu_upper"] - table["mu_lower"]).mean() / needed < 1.2


def test_a_quantile_from_a_history_keeps_its_rate():
    fit = quietly(bq.lqmm, "y ~ t + g + (1 | id)", visits(1, 400), 0.9, **ONE_CHAIN)
    new = visits(2, 300, 3)
    predicted = fit.predict(history=new, draws=200)["q0.9"]
    assert share_below(new, predicted) == pytest.approx(0.9, abs=0.025)


def test_a_given_tau_predicts_its_quantile_alone(fits):
    fit = fits("lslqmm")
    assert list(fit.predict()) == ["mu", "mode", "q0.3"]
    assert "q0.3" in fit.effect("week10")
    assert fit.contrast("diet").equals(fit.contrast("diet", "q0.3"))
    with pytest.warns(bq.PyBeQutWarning, match="only the quantile 'q0.3' is fitted"):
        table = fit.predict(quantiles=[0.29, 0.3, 0.31])
    assert (np.diff(table.filter(like="q0."), axis=1) > 0).all()
    with pytest.warns(bq.PyBeQutWarning, match="Fit it by lqm with cluster='cow'"):
        fit.predict(fit.data[:1], subject="population")


def test_a_population_s_contrast_has_the_limits_of_all_the_draws():
    fit = bq.lsmm("y ~ t + g + (1 | id)", visits(1, 40, fanning=1), "~ g", **BRISK | {"thin": 1})
    usual, full = (
        fit.contrast("g", "q0.9", subject="population", draws=draws).iloc[0]
        for draws in (None, 10_000)
    )
    sd = (full["upper"] - full["lower"]) / 3.92
    assert (usual - full)[["lower", "upper"]].abs().max() < 0.12 * sd
