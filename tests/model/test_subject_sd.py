"""Covariates on the sd between subjects."""

import numpy as np
import pandas as pd
import pytest
from helpers import BRISK, QUICK, TINY, assert_same_draws, cohort, draws_of, quietly
from numpy.testing import assert_allclose

import pybequt as bq

FORMULA = "y ~ t + arm + (1 | id)"
TRUTH = {"beta": [1, 0.5, 0], "Sigma_b": [1], "xi": [0], "delta": [0.7]}
PLANNED = pd.DataFrame({"id": np.arange(1200) // 6, "t": np.arange(1200) % 6}).eval("arm = id % 2")
DATA = bq.simulate("lsmm", FORMULA, PLANNED, TRUTH, subject_sd="~ arm", seed=1)
ARMS = {"t": [0, 0], "arm": [0, 1]}


@pytest.fixture(scope="module")
def fit():
    return bq.lsmm(FORMULA, DATA, subject_sd="~ arm", **BRISK)


def test_simulation_follows_it_with_the_true_covariance_at_zero():
    many = pd.DataFrame({"id": np.arange(40_000) // 2, "t": [0, 1] * 20_000}).eval("arm = id % 2")
    data = bq.simulate("lsmm", FORMULA, many, TRUTH, subject_sd="~ arm", seed=1).query("t == 0")
    assert_allclose(data.groupby("arm")["y"].var(), [2, 1 + np.exp(1.4)], rtol=0.04)


def test_the_truth_is_recovered(fit):
    table = fit.summary(0.99)
    for name, truth in (("delta[arm]", 0.7), ("Sigma_b[Intercept, Intercept]", 1)):
        assert table.loc[name, "0.5%"] < truth < table.loc[name, "99.5%"]
    robust = fit.summary(robust=True).dropna(subset="robust_sd")
    assert "delta[arm]" in robust.index
    assert_allclose(robust["robust_sd"], robust["sd"], rtol=0.25)


def test_the_draws_that_users_see_give_the_model_s_own_numbers(fit):
    draws = draws_of(fit)
    multiplier = np.exp(draws["delta"] * [0, 1])
    between = draws["Sigma_b"][:, 0] * multiplier**2
    total = between + np.exp(2 * draws["xi"])
    variance = fit.predict_draws(ARMS, "variance", subject="population")
    assert_allclose(variance.mean("draw"), total.mean(axis=0), rtol=0.02)
    icc = fit.icc({"t": [0], "arm": [1]})["estimate"].item()
    assert icc == pytest.approx(np.median(between[:, 1] / total[:, 1]), abs=0.01)
    mu = draws["beta"] @ [1, 0, 1] + multiplier[:, 1] * draws["b"][:, 1, 0]
    assert fit.predict({"id": 1, "t": 0, "arm": 1})["mean"].item() == pytest.approx(
        mu.mean(), abs=0.03
    )
    assert fit.ranef().loc[("location", 1, "Intercept"), "mean"] == pytest.approx(
        draws["b"][:, 1].mean()
    )


def test_a_history_is_shrunk_by_its_own_arm_s_variance(fit):
    draws = draws_of(fit)
    for arm in (0, 1):
        history = {"id": [-1], "t": [0], "arm": [arm], "y": [5.0]}
        between = draws["Sigma_b"][:, 0, 0] * np.exp(2 * arm * draws["delta"][:, 0])
        mean = draws["beta"] @ [1, 0, arm]
        expected = mean + (5 - mean) * between / (between + np.exp(2 * draws["xi"][:, 0]))
        assert fit.predict(history=history)["mean"].item() == pytest.approx(
            expected.mean(), abs=0.08
        )


def test_no_answer_depends_on_the_origin_or_the_unit(tmp_path):
    def answers(w):
        fit = quietly(bq.lsmm, FORMULA, DATA.assign(w=w), subject_sd="~ w", **QUICK)
        fit = bq.load(fit.save(tmp_path / "fit.nc"))
        rows = pd.DataFrame(ARMS).assign(w=np.unique(w))
        return np.append(fit.predict(rows, subject="population"), fit.summary()["r_hat"])

    assert_allclose(answers(10 * DATA["arm"] + 20_000), answers(DATA["arm"]), rtol=1e-4)


def test_the_check_finds_it_and_its_advice_mends_it(fit):
    with pytest.warns(bq.ModelCheckWarning, match="subject_sd='~ arm'"):
        bq.lsmm(FORMULA, DATA, **BRISK)
    assert fit.check()["passes"].all()


def test_it_reaches_the_tests_the_tables_and_cross_validation(fit, tmp_path):
    assert fit.term_tests().loc[("subject_sd", "arm"), "p_value"] < 0.001
    assert "sd between subjects" in fit.methods()
    assert any(part.startswith("Subject sd") for part, _ in bq.coefficient_table(fit).index)
    assert_same_draws(bq.load(fit.save(tmp_path / "fit.nc")), fit)
    options = {"folds": 2, "iterations": 300, "cores": 1, "progress": False}
    scores = quietly(fit.cross_validate, "subjects", **options).assign(arm=DATA["arm"])
    widths = scores.eval("`q0.9` - `q0.1`").groupby(scores["arm"]).mean()
    assert widths[1] / widths[0] == pytest.approx(np.sqrt((1 + np.exp(1.4)) / 2), rel=0.15)


@pytest.mark.parametrize(
    ("formula", "subject_sd", "message"),
    [
        ("y ~ t", "~ arm", "has none"),
        (FORMULA, "~ 1", "needs covariates"),
        (FORMULA, "~ arm + (1 | id)", "neither random effects"),
        (FORMULA, "y ~ arm", "takes no response"),
        (FORMULA, "~ arm + I(1 - arm)", "collinear"),
    ],
)
def test_bad_input_is_refused_with_its_cause(formula, subject_sd, message):
    with pytest.raises(bq.PyBeQutError, match=message):
        bq.lsmm(formula, DATA, subject_sd=subject_sd, **TINY)


@pytest.mark.slow
def test_the_advice_on_a_trial_leads_to_the_difference_in_sd_that_gls_finds():
    trial = cohort("depression_trial").astype({"VISIT": str})
    model = ("CHANGE ~ (BASVAL + THERAPY) * VISIT + (1 | PATIENT)", trial, "~ THERAPY + VISIT")
    assert "subject_sd='~ THERAPY'" in quietly(bq.lsmm, *model, **BRISK).check()["advice"]["trend"]
    long_run = BRISK | {"iterations": 40_000}
    fit = quietly(bq.lsmm, *model, subject_sd="~ THERAPY", autocorrelation="week", **long_run)
    asked = {"subject": "population", "given": {"VISIT": "4"}}
    placebo = fit.contrast("THERAPY", "sd", **asked).iloc[0]
    assert placebo["lower"] < -1.47 < placebo["upper"]
    # Only the credible interval excludes 0, and so narrowly that it takes many draws to tell.
    credible = fit.contrast("THERAPY", "sd", **asked, robust=False, draws=20_000).iloc[0]
    assert credible["lower"] < -1.47 < credible["upper"] < 0
