"""A subject's outcome, in one likelihood with its measurements."""

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import BRISK, QUICK, TINY, assert_same_draws, diary, draws_of, quietly
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import pybequt as bq
from pybequt.cli import main

DATA = diary(200)
FORMULA = "latent ~ x + arm + (1 | id)"
SCALE = "~ (1 | id)"
REFITS = {"folds": 2, "iterations": 300, "cores": 1, "progress": False}


@pytest.fixture(scope="module")
def binary():
    return bq.lsmm(FORMULA, DATA, SCALE, outcome="relapse ~ age", **BRISK)


@pytest.fixture(scope="module")
def continuous():
    return bq.lsmm(FORMULA, DATA, outcome="later ~ age", **BRISK | {"iterations": 1500})


def test_the_true_associations_are_recovered(binary, continuous):
    for fit, name, truth in (
        (binary, "association[u[Intercept]]", 1.2 / 0.3),
        (binary, "association[b[Intercept]]", 0),
        (continuous, "association[b[Intercept]]", 2),
        (continuous, "outcome_sd", 1),
    ):
        row = fit.summary(0.99).loc[name]
        assert row["0.5%"] < truth < row["99.5%"], name
    robust = binary.summary(robust=True).filter(regex="^(gamma|association)", axis=0)
    assert_allclose(robust["robust_sd"], robust["sd"], rtol=0.3)


def test_with_precise_effects_it_is_a_regression_on_the_true_ones():
    data = DATA.assign(latent=DATA["b"] + 0.01 * DATA["x"])
    table = quietly(bq.lsmm, "latent ~ (1 | id)", data, outcome="relapse ~ age", **BRISK).summary()
    first = data.groupby("id").first()
    by_likelihood = sm.Logit(first["relapse"], sm.add_constant(first[["age", "b"]])).fit(disp=0)
    ours = table.loc[["gamma[age]", "association[b[Intercept]]"]]
    assert_allclose(ours["estimate"], by_likelihood.params[1:], atol=0.04)
    assert_allclose(ours["sd"], by_likelihood.bse[1:], rtol=0.12)


def test_the_associations_have_the_documented_prior(binary):
    """A wider one inflates their estimates where subjects have few rows."""
    residual_sd = sm.OLS.from_formula("latent ~ x + arm", DATA).fit().resid.std()
    sds = binary._record.priors.coefficients["outcome"].sd[-2:]
    assert_allclose(sds, [1.5 / residual_sd, 1.5 / 0.5], rtol=0.1)


def test_each_association_is_given_for_one_sd(binary):
    draws = draws_of(binary)
    per_sd = draws["association"][:, 1] * np.sqrt(draws["Sigma_u"][:, 0, 0])
    row = binary.outcome_effects().loc["association[u[Intercept]]"]
    assert row["per_sd"] == pytest.approx(np.exp(per_sd.mean()))
    assert row["per_sd_97.5%"] == pytest.approx(np.exp(np.quantile(per_sd, 0.975)))
    assert "Odds ratios" in repr(binary)
    assert ("Outcome (odds ratio for one sd)", row.name) in bq.coefficient_table(binary).index
    assert binary.term_tests().loc[("outcome", row.name), "p_value"] < 0.001
    assert "logistic regression" in binary.methods()


def test_a_prediction_is_that_of_the_conjugate_formula(continuous):
    draws = draws_of(continuous)
    history = {"id": [-1], "x": [0], "arm": [0], "age": [1], "latent": [4.0]}
    between = draws["Sigma_b"][:, 0, 0]
    share = between / (between + np.exp(2 * draws["xi"][:, 0]))
    eta = draws["association"][:, 0]
    mean = draws["gamma"].sum(axis=1) + eta * share * (4 - draws["beta"][:, 0])
    variance = mean.var() + (eta**2 * between * (1 - share) + draws["outcome_sd"] ** 2).mean()
    row = continuous.predict_outcome(history).loc[-1]
    assert row["mean"] == pytest.approx(mean.mean(), abs=0.15)
    assert row["sd"] == pytest.approx(np.sqrt(variance), rel=0.07)


def test_a_subject_s_own_outcome_never_reaches_its_prediction(binary):
    rows = DATA[DATA["id"] < 4]
    expected = binary.predict_outcome(rows, draws=200)
    for other in (rows.assign(relapse=1 - rows["relapse"]), rows.drop(columns="relapse")):
        assert_frame_equal(binary.predict_outcome(other, draws=200), expected)
    as_new = binary.predict_outcome(rows.assign(id=rows["id"] + 900), draws=200)
    assert_allclose(as_new, expected)


def test_cross_validation_scores_it_by_subject(binary, continuous):
    figures = quietly(binary.cross_validate, **REFITS).summary().loc["outcome", "held out"]
    assert 0.62 < figures["AUC"] < 0.85
    assert figures["Brier"] < figures["null Brier"]
    figures = quietly(continuous.cross_validate, **REFITS).summary().loc["outcome", "held out"]
    assert 0.95 < figures["RMSE"] < 1.35 < figures["null RMSE"]


def test_a_subject_without_an_outcome_keeps_its_rows(tmp_path):
    words = DATA["relapse"].map({0: "no", 1: "yes"})
    data = DATA.assign(relapse=words.where((DATA["id"] >= 20) & (DATA.index % 20 == 3)))
    fit = quietly(bq.lsmm, FORMULA, data, SCALE, outcome="relapse ~ age", **QUICK)
    assert (fit.info["rows"], fit.info["dropped"]) == (4000, 0)
    assert f"relapse is yes in {DATA['relapse'][400::20].sum()} of 180 subjects" in repr(fit)
    assert fit.idata_with(log_likelihood=True)["log_likelihood"]["outcome"].shape[-1] == 180
    assert_same_draws(bq.load(fit.save(tmp_path / "fit.nc")), fit)
    assert len(fit.plot_outcome().axes) == 2
    crude = quietly(bq.lsmm, FORMULA, data, outcome="relapse ~ 1", **QUICK)
    table = quietly(bq.compare, {"full": fit, "crude": crude}, loo=False)
    assert table.loc["WAIC", "value"].idxmin() == "full"


def test_it_goes_with_a_rating_scale_a_subject_sd_and_nested_factors():
    data = DATA[:1200].assign(week=lambda rows: rows.index % 20 // 5)
    formula = "score | ordinal() ~ x + (1 | id/week)"
    fit = quietly(bq.lsmm, formula, data, subject_sd="~ arm", outcome="later ~ age", **BRISK)
    assert fit.summary(robust=True).loc["association[b[Intercept]]", "robust_2.5%"] > 1
    assert fit.summary()["r_hat"].max() < 1.03
    predicted = fit.predict_outcome(data, draws=100)["mean"]
    assert np.corrcoef(predicted, data["later"][::20])[0, 1] > 0.6


@pytest.mark.parametrize(
    ("formula", "outcome", "message"),
    [
        (FORMULA, "score ~ 1", "varies within subject"),
        (FORMULA, "relapse ~ x", "varies within subject"),
        (FORMULA, "I(age > 99) ~ 1", "is constant"),
        (FORMULA, "factor(id %% 3) ~ 1", "has the categories"),
        (FORMULA, "I(age > 0) ~ age", "separate"),
        (FORMULA, "later ~ I(2 * later)", "separate"),
        (FORMULA, "arm ~ 1", "cannot also stand"),
        (FORMULA, "~ age", "must look like"),
        ("latent ~ x", "relapse ~ 1", "has none"),
    ],
)
def test_bad_input_is_refused_with_its_cause(formula, outcome, message):
    with pytest.raises(bq.PyBeQutError, match=message):
        bq.lsmm(formula, DATA, outcome=outcome, **TINY)


@pytest.mark.slow
def test_the_command_line_fits_and_predicts_it(tmp_path, capsys):
    DATA[:1000].to_csv(file := tmp_path / "diary.csv")
    flags = ["--formula", FORMULA, "--outcome", "relapse ~ age", "--iterations", "600", "--quiet"]
    assert main(["fit", str(file), *flags, "--scale", SCALE, "--out", str(tmp_path / "out")]) == 0
    assert {"outcome.png", "outcome_effects.csv"} <= {f.name for f in (tmp_path / "out").iterdir()}
    capsys.readouterr()
    assert main(["predict-outcome", str(tmp_path / "out" / "fit.nc"), str(file)]) == 0
    assert capsys.readouterr().out.startswith("id,risk,lower,upper")
