"""Forecasts from a series' last rows, against the normal's closed form and against simulation."""

import numpy as np
import pandas as pd
import pytest
from helpers import JOINT, QUICK, clustered, draws_of, few_patients, serial_correlation, series
from numpy.testing import assert_allclose
from scipy import stats

import pybequt as bq

FORMULA = "y ~ hour + (1 | id)"
HISTORY = pd.DataFrame({"id": 99, "hour": [3, 0, 1, 4, 4], "y": [5.5, 4.0, 5.0, 8.0, 7.5]})
LATER = pd.DataFrame({"hour": [4.1, 6, 60]})


@pytest.fixture(scope="module")
def normal_fit():
    return bq.lsmm(FORMULA, series(family="normal"), autocorrelation="hour", **QUICK)


@pytest.fixture(scope="module")
def t_fit():
    data = series(20, 30)
    return bq.drm(data=data, **data.attrs["arguments"], **QUICK)


def kriged(fit):
    """For each draw: the mean and covariance of LATER given HISTORY, with any intercept unknown."""
    draws = draws_of(fit)
    time = np.append(HISTORY["hour"], LATER["hour"])
    for k, beta in enumerate(draws["beta"]):
        correlation = serial_correlation(time, draws["ar_range"][k], draws["ar_nugget"][k])
        covariance = np.exp(2 * draws["xi"][k]) * correlation
        covariance += draws["Sigma_b"][k] if "Sigma_b" in draws else 0
        weights = np.linalg.solve(covariance[:5, :5], covariance[:5, 5:]).T
        mean = beta[0] + beta[1] * time
        yield (
            mean[5:] + weights @ (HISTORY["y"] - mean[:5]),
            covariance[5:, 5:] - weights @ covariance[:5, 5:],
        )


def test_a_normal_forecast_is_the_kriging_one(normal_fit):
    means, covariances = map(np.array, zip(*kriged(normal_fit), strict=True))
    covariance = covariances.mean(axis=0) + np.cov(means.T)
    table = normal_fit.predict(LATER, [0.9], history=HISTORY)
    assert_allclose(table["mean"], means.mean(axis=0), atol=0.06)
    assert_allclose(table["variance"], np.diag(covariance), rtol=0.06)
    assert_allclose(table["mode"], table["mean"], atol=0.1)
    assert_allclose(
        table["q0.9"], stats.norm.ppf(0.9, table["mean"], table["variance"] ** 0.5), atol=0.03
    )
    simulated = normal_fit.posterior_predictive(LATER, history=HISTORY, draws=3000, seed=1)
    assert_allclose(simulated.mean(axis=1), means.mean(axis=0), atol=0.1)
    assert_allclose(simulated.T.cov(), covariance, atol=0.12)


def test_one_series_needs_no_random_effects():
    data = series(2, 200, "normal").query("id == 0")
    fit = bq.lsmm("y ~ hour", data, autocorrelation="hour", **QUICK)
    means = np.mean([mean for mean, _ in kriged(fit)], axis=0)
    assert_allclose(fit.predict(LATER, history=HISTORY)["mean"], means)
    with pytest.raises(bq.PyBeQutError, match="need several series"):
        fit.summary(robust=True)


@pytest.mark.slow
def test_a_skewed_forecast_s_columns_are_those_of_its_simulated_rows(t_fit):
    table = t_fit.predict(LATER, [0.1, 0.9], history=HISTORY, between=(7, None))
    simulated = t_fit.posterior_predictive(LATER, history=HISTORY, draws=4000, seed=1)
    for name, order in (("q0.1", 0.1), ("median", 0.5), ("q0.9", 0.9)):
        assert_allclose(simulated.lt(table[name], axis=0).mean(axis=1), order, atol=0.03)
    assert_allclose((simulated > 7).mean(axis=1), table["probability"], atol=0.03)
    assert_allclose(simulated.mean(axis=1), table["mean"], atol=0.12)

    at_means = {"history": HISTORY, "predictive": False}
    grid = np.linspace(-10, 40, 2001)
    density = t_fit.predict(LATER.iloc[[0] * len(grid)], [], at=grid, **at_means)["density"]
    row = t_fit.predict(LATER[:1], interval=0.9, **at_means).iloc[0]
    assert np.trapezoid(density, grid) == pytest.approx(1, abs=1e-3)
    assert np.average(grid, weights=density) == pytest.approx(row["mean"], abs=2e-3)
    assert np.average((grid - row["mean"]) ** 2, weights=density) == pytest.approx(
        row["variance"], rel=0.01
    )
    assert grid[density.argmax()] == pytest.approx(row["mode"], abs=0.03)
    assert row["median_lower"] < row["median"] < row["median_upper"]


def test_a_row_is_forecast_from_the_rows_before_it_alone(t_fit):
    table = t_fit.predict(history=HISTORY, predictive=False)
    marginal = stats.t.ppf(0.1 / (2 * table["tau"]), table["nu"]) * 2 * table["tau"]
    is_unchanged = np.isclose(table["q0.1"], table["mu"] + table["sigma"] * marginal)
    assert is_unchanged.tolist() == [False, True, False, False, False]
    assert_allclose(table.iloc[3], table.iloc[4])


def test_a_forecast_needs_times():
    fit = bq.lsmm(
        "y ~ (1 | id)", series(5, 8, "normal"), autocorrelation="hour", nugget=False, **QUICK
    )
    with pytest.raises(bq.PyBeQutError, match="no column 'hour'"):
        fit.predict({"id": 1}, history=HISTORY[:3])
    with pytest.raises(bq.PyBeQutError, match="tied times"):
        fit.predict(LATER, history=HISTORY)
    assert len(fit.predict({"id": 1})) == 1


def test_a_new_visit_starts_a_new_series():
    data = clustered(20).assign(hour=lambda d: np.arange(len(d)) % 2)
    fit = bq.lsmm("y ~ (1 | id/visit)", data, autocorrelation="hour", **QUICK)
    history = data[data["id"] == 0].assign(y=lambda d: d["y"] + 4 * (d["visit"] == 0))
    table = fit.predict({"id": 0, "visit": [0, 9], "hour": 1.001}, history=history)
    assert table["mean"][0] > table["mu"][0] + 0.05
    assert table["mean"][1] == pytest.approx(table["mu"][1])


def test_a_joint_model_s_risk_takes_the_dependence_into_account():
    model = {"family": "t", "autocorrelation": "year"}
    fit = bq.joint_model("log_bili ~ year + (1 | id)", few_patients(), **JOINT, **model, **QUICK)
    history = few_patients().query("id == 2 and year < 3")
    low, high = (
        fit.predict_survival(8, history.assign(log_bili=history["log_bili"] + shift), draws=200)
        for shift in (2, 0)
    )
    assert low["survival"].item() < high["survival"].item()
    assert len(fit.plot_risk(history).axes) >= 2


@pytest.fixture(scope="module")
def future(t_fit):
    return t_fit.cross_validate("future", 2, cores=1, progress=False)


def test_the_future_s_folds_follow_each_other_in_time(t_fit, future):
    in_time = future["fold"][t_fit.data.sort_values(["id", "hour"]).index]
    assert in_time.tolist() == ([-1] * 15 + [0] * 8 + [1] * 7) * 20
    assert future["log_density"].isna().equals(future["fold"] < 0)


def test_forecasts_are_calibrated_and_beat_those_of_independent_rows(t_fit, future):
    assert stats.kstest(future["cdf"].dropna(), "uniform").pvalue > 0.01
    independent = bq.drm(FORMULA, t_fit.data, "~ (1 | id)", "~ (1 | id)", **QUICK)
    theirs = independent.cross_validate("future", 2, time="hour", cores=1, progress=False)
    assert future["log_density"].mean() > theirs["log_density"].mean() + 0.15
    with pytest.raises(bq.PyBeQutError, match="needs time"):
        independent.cross_validate("future")
    with pytest.raises(bq.PyBeQutError, match="goes with leave='future'"):
        independent.cross_validate(time="hour")


@pytest.mark.slow
def test_no_forecast_has_seen_its_own_row_or_a_later_one():
    """BeQut's priors do not depend on the response, so the refits have the very same draws."""
    data = series(8, 12)
    is_last = data["hour"] == data.groupby("id")["hour"].transform("max")
    medians = []
    for shift in (0, 1):
        shifted = data.assign(y=data["y"] + shift * is_last)
        fit = bq.drm(FORMULA, shifted, autocorrelation="hour", priors="bequt", **QUICK)
        medians.append(fit.cross_validate("future", 2, cores=1, progress=False)["q0.5"])
    assert medians[0][is_last].notna().all()
    assert_allclose(*medians, rtol=1e-10)


def test_new_rows_innovations_go_on_from_the_fitted_ones(normal_fit):
    last = normal_fit.data.sort_values("hour").groupby("id").tail(1)
    repeated = last.assign(hour=last["hour"] + 1e-6)
    residuals, innovations = (normal_fit.residuals(repeated, innovations=i) for i in (False, True))
    assert innovations.std() < 0.6 * residuals.std()
