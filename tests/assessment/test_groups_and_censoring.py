"""Residuals, criteria, folds and robust errors, for censored rows and for several factors."""

import numpy as np
import pandas as pd
import pytest
from helpers import BRISK, clustered, draws_of, quietly
from numpy.testing import assert_allclose
from scipy import stats

import pybequt as bq
from pybequt.assessment.point_criteria import Scored, c_gamma_by_subject
from pybequt.design import Response
from pybequt.model.families.normal import NormalDistribution

SHORT = {"engine": "numba", "iterations": 200, "cores": 1, "progress": False}


@pytest.fixture(scope="module")
def whole():
    return clustered(200).assign(
        y=lambda d: (
            d["y"].groupby(d["id"]).transform("mean")
            + d["t"]
            + np.random.default_rng(2).normal(size=len(d))
        )
    )


@pytest.fixture(scope="module")
def censored(whole):
    data = whole.assign(
        y=whole["y"].clip(0, 3), side=np.select([whole["y"] < 0, whole["y"] > 3], [-1, 1])
    )
    return bq.lsmm("y | cens(side) ~ t + (1 | id)", data, "~ 1", **BRISK)


def test_a_censored_row_s_likelihood_is_its_chance(censored):
    tree, data = censored.idata_with(log_likelihood=True, draws=3), censored.data
    draw = {name: own.to_numpy()[0, 0] for name, own in tree["posterior"].items()}
    normal = stats.norm(
        draw["beta"][0] + draw["beta"][1] * data["t"] + draw["b"][data["id"], 0], np.exp(draw["xi"])
    )
    expected = np.select(
        [data["side"] < 0, data["side"] > 0],
        [normal.logcdf(0), normal.logsf(3)],
        normal.logpdf(data["y"]),
    )
    assert_allclose(tree["log_likelihood"]["y"][0, 0], expected)
    assert censored.criteria(loo=False, draws=300)["pD"] == pytest.approx(170, abs=30)


def test_residuals_are_drawn_within_their_intervals(censored):
    # They are under one posterior draw, so a user is told to look at a few.
    tests = [stats.kstest(censored.residuals(seed=seed), "norm") for seed in range(5)]
    assert np.median([own.pvalue for own in tests]) > 0.01
    side, residuals = censored.data["side"], censored.residuals(at_means=True)
    at_limit = stats.norm.ppf(censored.predict(at="y", predictive=False)["cdf"])
    assert_allclose(residuals[side == 0], at_limit[side == 0], atol=1e-6)
    assert ((residuals - at_limit) * side > 0)[side != 0].all()


def test_c_gamma_counts_a_hidden_side_by_its_chance():
    # Under N(0, 1), a value below 0 is below the lower quartile with the chance 1/2, and one above
    # 0 never. One above the 0.1-quantile is below the quartile with the chance 0.15 / 0.9.
    y, side = np.array([0, 0, stats.norm.ppf(0.1), -3]), np.array([-1, 1, 1, -1])
    normal = NormalDistribution()
    scored = Scored(Response(y, side), normal, np.arange(4), pd.RangeIndex(4))
    assert_allclose(
        c_gamma_by_subject(scored, 0.25, "absolute"), np.abs(np.array([1 / 2, 0, 1 / 6, 1]) - 0.25)
    )


def test_held_out_censored_rows_are_calibrated(censored):
    scores = quietly(censored.cross_validate, folds=4, quantiles=[0.1, 0.9], **SHORT)
    assert_allclose(
        scores.summary().loc["share below, predictive", "held out"], [0.1, 0.9], atol=0.025
    )
    side = censored.data["side"]
    chance = scores["cdf"].where(side < 0, 1 - scores["cdf"])
    assert_allclose(scores["log_density"][side != 0], np.log(chance[side != 0]), atol=1e-6)


def test_a_history_s_censored_rows_are_only_bounds(censored):
    history = pd.DataFrame({"t": 0, "y": [3.0] * 6})
    bound, exact = (
        censored.predict(history=history.assign(side=s))["mu"].iloc[0] for s in ("right", "none")
    )
    at = {name: own.mean(axis=0).ravel()[0] for name, own in draws_of(censored).items()}
    grid = np.linspace(-5, 10, 2000)
    weight = (
        stats.norm.pdf(grid, at["beta"], at["Sigma_b"] ** 0.5)
        * stats.norm.sf(3, grid, np.exp(at["xi"])) ** 6
    )
    assert bound == pytest.approx(np.average(grid, weights=weight), abs=0.08)
    assert exact < 3 < bound


def test_fits_that_censor_differently_are_not_compared(censored):
    plain = bq.lsmm("y ~ t + (1 | id)", censored.data, "~ 1", **SHORT)
    with pytest.raises(bq.PyBeQutError, match="censor them differently"):
        bq.compare({"censored": censored, "plain": plain})


def test_simulation_censors_where_a_value_passes_its_limit():
    planned = pd.DataFrame({"y": 0.0, "side": ["left", "right", "none"] * 3000})
    data = bq.simulate(
        "lqm", "y | cens(side) ~ 1", planned, {"beta": 0, "sigma": 1}, tau=0.2, seed=1
    )
    shares = (data["side"] != "none").groupby(planned["side"]).mean()
    assert shares.to_dict() == pytest.approx({"left": 0.2, "right": 0.8, "none": 0}, abs=0.025)
    assert (data["y"][data["side"] != "none"] == 0).all()


@pytest.mark.slow
def test_robust_errors_follow_the_outermost_factor():
    """The model leaves out the centres' slopes, which only a count by centre can see."""
    data = clustered(200)
    data["y"] += np.random.default_rng(3).normal(size=40)[data["centre"]] * data["t"]
    by_centre, by_subject = (
        bq.lqmm(f"y ~ t + (1 | id/visit){more}", data, **BRISK).summary(robust=True).loc["beta[t]"]
        for more in (" + (1 | centre)", "")
    )
    assert by_subject["robust_sd"] < 0.8 / np.sqrt(40) < by_centre["robust_sd"] < 1.6 / np.sqrt(40)


@pytest.mark.slow
def test_where_the_al_is_true_the_sandwich_is_the_posterior_sd():
    formula, scale = "y | cens(side) ~ t + (1 |p| id) + (1 | id:visit)", "~ t + (1 |p| id)"
    truth = {"beta": [1, 1], "xi": [-1, 0], "Sigma_b": 1, "Sigma_u": 0.2, "Sigma_bu": 0.3}
    truth["Sigma_b_id:visit"] = 0.3
    planned = clustered(500).assign(y=0.0, side="left")
    data = bq.simulate("lslqmm", formula, planned, truth, scale=scale, seed=1)
    table = (
        bq.lslqmm(formula, data, scale, **BRISK | {"chains": 1, "iterations": 4000})
        .summary(robust=True)
        .dropna()
    )
    assert_allclose(table["robust_sd"] / table["sd"], [1] * 4, atol=0.2)


@pytest.mark.slow
def test_folds_follow_the_outermost_factor_and_crossed_ones_say_why_not():
    data = clustered(30)
    nested = bq.lqmm("y ~ t + (1 | id) + (1 | centre)", data, **BRISK | SHORT)
    folds = quietly(nested.cross_validate, "subjects", 3, **SHORT)["fold"]
    assert (folds.groupby(data["centre"]).nunique() == 1).all()
    with pytest.raises(bq.PyBeQutError, match="at most 6, the number of levels of 'centre'"):
        nested.cross_validate("subjects", 7)
    crossed = bq.lqmm("rated ~ t + (1 | id) + (1 | rater)", data, **BRISK)
    for call in (lambda: crossed.summary(robust=True), lambda: crossed.cross_validate("subjects")):
        with pytest.raises(bq.PyBeQutError, match="'id', 'rater' are crossed"):
            call()
    assert "There are none, since the grouping factors" in " ".join(repr(crossed).split())
    assert quietly(crossed.cross_validate, "rows", 2, **SHORT).notna().all(axis=None)
