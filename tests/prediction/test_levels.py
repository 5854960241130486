"""Prediction with several grouping factors and with tied parts, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from helpers import BRISK, clustered, draws_of, scipy_al
from numpy.testing import assert_allclose
from scipy import special, stats

import pybequt as bq


@pytest.fixture(scope="module")
def fit():
    return bq.lsmm("y ~ t + (1 | id/visit) + (1 | centre)", clustered(150), "~ 1", **BRISK)


@pytest.fixture(scope="module")
def at(fit):
    """The posterior means, with each variance as a number."""
    means = {name: own.mean(axis=0) for name, own in draws_of(fit).items()}
    variances = {name[8:] or "id": own.item() for name, own in means.items() if "Sigma" in name}
    return means | variances | {"error": np.exp(2 * means["xi"].item())}


def test_known_levels_count_and_unknown_ones_are_integrated_out(fit, at):
    rows = pd.DataFrame({"id": 7, "t": 0, "visit": [2, 9, None, 2], "centre": [1, 1, 1, 99]})
    subject, visit, centre = at["b"][7, 0], at["b_id:visit"][4 * 7 + 2, 0], at["b_centre"][1, 0]
    table = fit.predict(rows, [0.9], predictive=False)
    mean = at["beta"][0] + subject + np.array([visit + centre, centre, centre, visit])
    variance = at["error"] + np.array([0, at["id:visit"], at["id:visit"], at["centre"]])
    assert_allclose(table[["mean", "variance"]].T, [mean, variance])
    assert_allclose(table["q0.9"], stats.norm.ppf(0.9, mean, np.sqrt(variance)), atol=1e-6)
    assert_allclose(
        fit.predict(rows[["id", "t", "centre"]][:3], predictive=False)["variance"], variance[1]
    )


def test_a_new_subject_keeps_a_known_centre(fit, at):
    rows = pd.DataFrame({"id": 7, "t": 0, "visit": 2, "centre": [1, 99]})
    table, within = (
        fit.predict(rows, subject="population", predictive=False),
        at["error"] + at["id"] + at["id:visit"],
    )
    assert_allclose(table["mean"], at["beta"][0] + np.array([at["b_centre"][1, 0], 0]))
    assert_allclose(table["variance"], [within, within + at["centre"]])
    typical = fit.predict(rows, subject="typical", predictive=False)
    assert_allclose(typical[["mean", "variance"]], [[at["beta"][0], at["error"]]] * 2)


def test_simulated_rows_of_one_new_visit_share_its_effect(fit, at):
    rows = pd.DataFrame({"id": 7, "t": 0, "visit": [8, 8, 9], "centre": 1})
    covariance = np.cov(fit.posterior_predictive(rows, draws=6000, seed=1))
    assert covariance[0, 1] - covariance[0, 2] == pytest.approx(at["id:visit"], rel=0.12)
    assert covariance[0, 0] - covariance[0, 1] == pytest.approx(at["error"], rel=0.12)


@pytest.mark.parametrize("visits", [2, pytest.param(60, marks=pytest.mark.slow)])
def test_a_history_gives_the_normal_conditional(fit, at, visits):
    history = clustered(1, visits, seed=2).assign(id="new", centre="elsewhere")
    later = history[:2].assign(visit=[1, 999])
    both = pd.concat([history, later])
    same_visit = both["visit"].to_numpy()[:, None] == both["visit"].to_numpy()
    covariance = (
        at["centre"] + at["id"] + at["id:visit"] * same_visit + at["error"] * np.eye(len(both))
    )
    mean, gain = (
        at["beta"] @ [np.ones(len(both)), both["t"]],
        np.linalg.solve(covariance[:-2, :-2], covariance[:-2, -2:]),
    )
    variance = np.diag(covariance[-2:, -2:] - covariance[-2:, :-2] @ gain)
    table = fit.predict(later, history=history)
    assert_allclose(table["mean"], mean[-2:] + (history["y"] - mean[:-2]) @ gain, atol=0.06)
    assert_allclose(table["variance"], variance, rtol=0.1)


def test_a_history_must_say_which_rows_share_a_visit(fit):
    with pytest.raises(bq.PyBeQutError, match="no column 'visit'"):
        fit.predict(history=clustered(1).drop(columns="visit"))
    with pytest.raises(bq.PyBeQutError, match=r"101 unknown random effects.*limit is 80"):
        fit.predict(history=clustered(1, 100))


def test_held_out_residuals_of_new_visits_are_standard_normal():
    data = clustered(200, 5)
    fit = bq.lsmm("y ~ t + (1 | id/visit)", data.query("visit < 4"), "~ 1", **BRISK)
    residuals = fit.residuals(data.query("visit == 4")[::2])
    assert stats.kstest(residuals, "norm").pvalue > 0.01


@pytest.mark.parametrize("family", ["normal", "al"])
def test_the_population_of_tied_parts_is_that_of_a_simulation(family):
    tied, rng = "~ 1 + (1 |p| id)", np.random.default_rng(1)
    truth = {"beta": [1], "xi": [-1], "Sigma_b": 1, "Sigma_u": 0.3, "Sigma_bu": 0.4}
    parts, model = {"scale": tied}, "lsmm"
    if family == "al":
        truth |= {"alpha": [0.5], "Sigma_a": 0.4, "Sigma_ba": -0.3, "Sigma_ua": 0}
        parts, model = parts | {"skewness": tied}, "aldrm"
    data = bq.simulate(model, f"y {tied}", clustered(150, 10), truth, **parts, seed=1)
    fit = getattr(bq, model)(f"y {tied}", data, **parts, **BRISK | {"iterations": 600})
    table = fit.summary()
    assert (
        np.abs(table["mean"] - [np.ravel(truth[n.split("[")[0]])[0] for n in table.index])
        < 3.5 * table["sd"]
    ).all()

    at, symbols = {n: own.mean() for n, own in draws_of(fit).items()}, "bua"[: 1 + len(parts)]
    covariance = [
        [at["Sigma_" + "".join(sorted({r, c}, key="bua".index))] for c in symbols] for r in symbols
    ]
    centre = [at[name] for name in ("beta", "xi", "alpha")[: len(symbols)]]
    mu, log_sigma, *logit = rng.multivariate_normal(centre, covariance, 1_000_000).T
    each = (
        scipy_al(mu, np.exp(log_sigma), special.expit(*logit))
        if logit
        else stats.norm(mu, np.exp(log_sigma))
    )
    y, row = (
        each.rvs(random_state=rng),
        fit.predict({"t": 0}, [0.05, 0.95], subject="population", predictive=False).iloc[0],
    )
    assert_allclose(row[["q0.05", "median", "q0.95"]], np.quantile(y, [0.05, 0.5, 0.95]), atol=0.02)
    assert_allclose(row[["mean", "variance"]], [y.mean(), y.var()], atol=0.01, rtol=0.02)
    # One high value says that this subject varies more.
    high, low = (fit.predict(history={"y": value})["sigma"].iloc[0] for value in (3.0, -1.0))
    assert high > 1.5 * low
