"""Tests of terms, shares of variance, the priors' weight, tables and a comparison's verdict."""

import io
import re

import arviz_stats
import numpy as np
import openpyxl
import pandas as pd
import pytest
from compiled import built
from helpers import BRISK, MILK, QUICK, TINY, draws_of, few_cows, priors_named, quietly
from matplotlib import font_manager
from numpy.testing import assert_allclose
from scipy import special, stats

import pybequt as bq
from pybequt.cli import main
from pybequt.plots import fonts
from pybequt.priors import Gamma, InverseWishart, Normal
from pybequt.priors.density import log_priors
from pybequt.priors.draws import prior_draws


def wald(draws):
    mean = draws.mean(axis=0)
    return mean @ np.linalg.solve(np.atleast_2d(np.cov(draws.T)), mean)


def test_a_term_s_test_is_wald_s_on_its_draws(fit):
    table, draws = fit.term_tests(robust=False), draws_of(fit)
    assert list(table.index) == [
        ("location", "week10"), ("location", "diet"), ("scale", "week10"), ("skewness", "week10")
    ]  # fmt: skip
    statistic = wald(draws["beta"][:, 2:])
    expected = [2, statistic, stats.chi2.sf(statistic, 2), False]
    assert table.loc[("location", "diet")].tolist() == pytest.approx(expected)


def test_a_term_within_an_interaction_ignores_origins_and_reference_levels(milk):
    formula = "protein ~ week10 * diet + (1 | cow)"
    fit = bq.lsmm(formula, milk, **BRISK)
    beta = draws_of(fit)["beta"]
    table = fit.term_tests(robust=False).loc["location", "statistic"]
    assert table["week10:diet"] == pytest.approx(wald(beta[:, 4:]))
    assert table["diet"] == pytest.approx(wald(beta[:, 2:]) - wald(beta[:, 4:]))
    moved = milk.assign(week10=milk["week10"] + 2000, diet=milk["diet"].replace("lupins", "a"))
    assert_allclose(
        bq.lsmm(formula, moved, **BRISK).term_tests(robust=False)["statistic"], table, rtol=0.15
    )


def test_with_a_given_tau_a_test_agrees_with_the_robust_interval(fits):
    fit = fits("lqm")
    test = fit.term_tests().loc[("location", "week10")]
    row = fit.summary(1 - test["p_value"], robust=True).loc["beta[week10]"]
    assert test["robust"]
    assert row.iloc[-2:].abs().min() < 1e-6


def test_a_hazard_s_terms_are_tested(fits):
    fit = fits("qrjm")
    table, draws = fit.term_tests(robust=False).loc["survival", "statistic"], draws_of(fit)
    robust, row = fit.term_tests().loc["survival"], fit.summary().loc["gamma[age10]"]
    assert robust.loc["age10", "statistic"] == pytest.approx((row["estimate"] / row["sd"]) ** 2)
    assert list(table.index) == ["drug", "age10", "association[value]"]
    assert table["age10"] == pytest.approx(wald(draws["gamma"][:, 2:]))


@pytest.mark.parametrize(
    ("formula", "from_lme4"),
    [
        ("protein ~ week10 + diet + (1 | cow)", {"cow": 0.2724}),
        ("protein ~ diet + (1 | cow) + (1 | week10)", {"cow": 0.2794, "week10": 0.1218}),
    ],
)
def test_a_normal_model_s_icc_is_lme4_s(formula, from_lme4, milk):
    """By REML in lme4 2.0.6, and within about two thirds of a posterior sd."""
    table = bq.lsmm(formula, milk, **BRISK).icc()
    gaps = (table["estimate"] - pd.Series(from_lme4)).abs()
    assert (gaps < (table["upper"] - table["lower"]) / 6).all()


@pytest.mark.parametrize("family", ["al", "t"])
@pytest.mark.slow
def test_a_skewed_model_s_icc_is_the_correlation_of_simulated_rows(family):
    """All three parts' effects are correlated, and two factors move the mean."""
    planned = pd.DataFrame({"id": np.arange(360) // 6, "centre": np.arange(360) // 18})
    formula = "y ~ (1 |p| id) + (1 | centre)"
    parts = {"scale": "~ (1 |p| id)", "skewness": "~ (1 |p| id) + (1 | centre)", "family": family}
    truth = {"beta": [0], "xi": [0], "alpha": [-1], "Sigma_b": [1], "Sigma_u": [0.15]}
    truth |= {"Sigma_a": [0.3], "Sigma_bu": [0.2], "Sigma_ba": [-0.3], "Sigma_ua": [-0.1]}
    truth |= {"Sigma_b_centre": [0.5], "Sigma_a_centre": [0.2]} | (
        {"nu": 9} if family == "t" else {}
    )
    data = bq.simulate("drm", formula, planned, truth, **parts, seed=1)
    fit = quietly(bq.drm, formula, data, **parts, **TINY)
    for name, draws in fit._posterior.draws.population.items():
        draws[...] = truth[name]

    rows = {"id": ["a", "a", "b"], "centre": ["x", "y", "x"]}
    simulated = fit.posterior_predictive(rows, subject="population", draws=100_000, seed=1)
    assert_allclose(fit.icc()["estimate"], np.corrcoef(simulated)[0, 1:], atol=0.015)


def test_the_icc_says_what_it_cannot_know(fits):
    refusals = {"lqmm": "only tune a working likelihood", "beta": "has no variance"}
    for name, message in refusals.items():
        with pytest.raises(bq.PyBeQutError, match=message):
            fits(name).icc()
    with pytest.raises(bq.PyBeQutError, match="no random effects"):
        quietly(bq.lsmm, "income ~ 1", bq.datasets.engel(), **TINY).icc()


def test_the_log_prior_is_scipy_s():
    own = bq.Priors(
        beta=Normal(1, 2), Sigma_b=InverseWishart([[2, 0.5], [0.5, 1]], 4), ar_range=Gamma(2, 3)
    )
    formula = "protein ~ week10 + (week10 | cow)"
    fit = bq.drm(formula, few_cows(), "~ (1 | cow)", autocorrelation="week10", priors=own, **TINY)
    ours, draws = fit.idata_with(log_prior=True)["log_prior"].sel(chain=0), draws_of(fit)
    assert_allclose(ours["beta"], stats.norm(1, 2).logpdf(draws["beta"]).sum(axis=1))
    assert_allclose(
        ours["Sigma_b"], stats.invwishart(4, [[2, 0.5], [0.5, 1]]).logpdf(draws["Sigma_b"].T)
    )
    assert_allclose(ours["ar_range"], stats.gamma(2, scale=1 / 3).logpdf(draws["ar_range"]))
    assert_allclose(ours["nu"], -np.log(0.495 * draws["nu"] ** 2))
    sd = np.sqrt(draws["Sigma_u"][:, 0, 0])
    assert_allclose(ours["Sigma_u"], stats.halfcauchy(scale=0.5).logpdf(sd) - np.log(2 * sd))


@pytest.mark.parametrize("priors", ["auto", "shrinkage"])
@pytest.mark.slow
def test_an_uncertain_wishart_scale_is_integrated_out(priors):
    """Over draws of the prior, any other density's ratio to it averages 1."""
    described = built("lqmm correlated")
    resolved = priors_named(priors, described)
    values = prior_draws(described, resolved, 20_000, np.random.default_rng(1))
    other = stats.invwishart(6, 4 * np.median(values["Sigma_b"], axis=0))
    log_ratios = (
        other.logpdf(values["Sigma_b"].T) - log_priors(described, resolved, values)["Sigma_b"]
    )
    assert special.logsumexp(log_ratios) - np.log(20_000) == pytest.approx(0, abs=0.08)


def test_a_tight_prior_shows_and_a_weak_one_does_not(milk):
    formula = "protein ~ week10 + diet + (1 | cow)"
    assert (bq.lsmm(formula, milk, **BRISK).prior_sensitivity()["diagnosis"] == "").all()
    fit = quietly(
        bq.lsmm, formula, milk, priors=bq.Priors(beta={"week10": Normal(0.1, 0.02)}), **BRISK
    )
    table = fit.prior_sensitivity()
    assert table["prior"].idxmax() == "beta[week10]"
    assert table.loc["beta[week10]", "diagnosis"] == "prior and data both matter"
    tree = fit.idata_with(log_prior=True, log_likelihood=True)
    theirs = arviz_stats.psense(tree, var_names="beta")["beta"].sel(beta_term="week10")
    assert table.loc["beta[week10]", "prior"] == pytest.approx(theirs.item(), rel=0.05)


def test_a_joint_model_has_a_prior_sensitivity(fits):
    assert np.isfinite(fits("qrjm").prior_sensitivity()[["prior", "likelihood"]]).all(axis=None)


def test_the_table_quotes_each_fit_s_own_intervals(fits):
    table = quietly(bq.coefficient_table, {"Mean": fits("lsmm"), "Quantile": fits("lslqmm")})
    for name, fit in (("Mean", "lsmm"), ("Quantile", "lslqmm")):
        numbers = re.findall(r"-?[\d.]+", table.loc[("Location", "week10"), name])
        row = fits(fit).summary().loc["beta[week10]"]
        assert_allclose(
            np.array(numbers, float), row[["estimate", "2.5%", "97.5%"]].astype(float), atol=0.005
        )
    assert table.loc[("Data", "location is the")].tolist() == ["mean", "0.3-quantile"]
    assert table.loc[("Scale (log sd)", "week10"), "Quantile"] == ""
    assert "SD, scale: Intercept" in table.loc["Random effects (cow)"].index
    with pytest.raises(bq.PyBeQutError, match="Give a fit"):
        bq.coefficient_table({"a": 1})


def test_labels_stay_text_in_every_format():
    label = r"=a_b|<i>\x&5%"
    data = few_cows().rename(columns={"week10": label})
    table = bq.coefficient_table({label: bq.lsmm(f"protein ~ `{label}`", data, **TINY)})[:2]
    escaped = r"=a\_b\textbar{}\textless{}i\textgreater{}\textbackslash{}x\&5\%"
    assert table.to_latex().count(escaped) == 2
    assert table.to_html().count(r"=a_b|&lt;i&gt;\x&amp;5%") == 2
    assert table.to_markdown().count(r"=a\_b\|&lt;i&gt;\\x&amp;5%") == 2
    table.to_excel(workbook := io.BytesIO())
    cells = [cell for row in openpyxl.load_workbook(workbook).active.rows for cell in row]
    assert [cell.data_type for cell in cells if label in str(cell.value)] == ["s", "s"]


def test_a_printed_comparison_leads_with_one_criterion_and_names_what_is_unreliable(milk):
    curve = "protein ~ ns(week10, 5) + (1 | cow)"
    fits = {
        "curve": bq.lsmm(curve, milk, **BRISK),
        "line": bq.lsmm("protein ~ week10", milk, **BRISK),
    }
    fits["brief"] = bq.lsmm(curve, milk, **QUICK | {"iterations": 100})
    with pytest.warns(bq.ConvergenceWarning, match="'brief'"):
        table = bq.compare(fits, loo=False, draws=400)
    lead, *rest = repr(table).split("\n\n")
    assert lead.startswith("By WAIC")
    assert re.search(r"line .* worse", lead)
    assert "within error of the best" in lead
    assert any(text.startswith("brief: its chains have not converged") for text in rest)
    assert "Leave out the future" in " ".join(repr(table).split())
    assert list(table) == ["value", "difference", "se"]


def test_headings_and_methods_say_what_the_numbers_mean(fits):
    for words in ("Location (mode)", "Scale (log sigma)", "Skewness (logit tau)", "are robust"):
        assert words in repr(fits("aldrm"))
    paragraph, references = fits("lslqmm").methods().split("\n\n")
    assert f"{MILK} for the 0.3-quantile" in paragraph
    assert "from a sandwich" in paragraph
    assert len(references.splitlines()) == 4
    assert "Gaussian copula" in fits("serial").methods()


def test_the_mended_figures(fit):
    forest = fit.plot_forest()
    assert len(forest.axes) == 7
    assert any(sum("diet" in t.get_text() for t in ax.get_yticklabels()) == 2 for ax in forest.axes)
    assert len(fit.plot_trajectories("week10", 8, interval=0.9, points=5).axes[0].collections) == 2


def test_a_label_in_another_script_gets_a_font_that_has_it():
    """Matplotlib brings a font with this letter, and its default font lacks it."""
    letter = "\N{MATHEMATICAL BOLD CAPITAL A}"
    data = few_cows(20).assign(cow=lambda d: letter + d["cow"].astype(str))
    title = (
        bq.lsmm("protein ~ week10 + (1 | cow)", data, **TINY)
        .plot_measurements("week10")
        .axes[0]
        .title
    )
    paths = [
        font_manager.findfont(font_manager.FontProperties(family=[n]))
        for n in title.get_fontfamily()
    ]
    assert [fonts._has(path, letter) for path in paths] == [False, True]


@pytest.mark.slow
def test_the_command_line(fits, tmp_path, capsys):
    one, other = (str(fits(name).save(tmp_path / f"{name}.nc")) for name in ("aldrm", "lsmm"))
    assert main(["summary", one, "--priors"]) == 0
    shown = capsys.readouterr().out
    assert all(
        w in shown for w in ("Tests of terms", "between groups", "We analysed", "Sensitivity")
    )
    for ending in ("tex", "html", "md", "xlsx", "csv"):
        assert main(["summary", one, other, "--out", str(tmp_path / f"table.{ending}")]) == 0
    assert pd.read_excel(tmp_path / "table.xlsx").columns[-2:].tolist() == ["aldrm", "lsmm"]

    files = ["--out", str(tmp_path / "contrast.csv"), "--plot", str(tmp_path / "effect.pdf")]
    assert main(["contrast", one, "diet", "--quantity", "q0.9", "--given", "week10=1", *files]) == 0
    expected = fits("aldrm").contrast("diet", "q0.9", given={"week10": 1})
    assert_allclose(pd.read_csv(tmp_path / "contrast.csv")["lower"], expected["lower"])
    assert (tmp_path / "effect.pdf").read_bytes().startswith(b"%PDF")

    assert main(["compare", one, other]) == 0
    assert "\nBy " in capsys.readouterr().out
    assert main(["compare", one]) == main(["contrast", one, "week10", "--values", "a", "b"]) == 1
