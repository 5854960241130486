"""Draws of a quantity and their contrasts, against a separate computation and known truths."""

import numpy as np
import pandas as pd
import pytest
from helpers import draws_of, quietly, scipy_al
from numpy.testing import assert_allclose
from scipy.special import expit

import pybequt as bq
from pybequt.support import arrays

DIETS = ["barley", "barley+lupins", "lupins"]


def by_scipy(fit, week10, diet):
    """The typical cow's AL under each draw, for the ALDRM of `conftest.py`."""
    draws = draws_of(fit)
    mu = draws["beta"] @ [1, week10, diet == DIETS[1], diet == DIETS[2]]
    return scipy_al(mu, np.exp(draws["xi"] @ [1, week10]), expit(draws["alpha"] @ [1, week10]))


QUANTITIES = {
    "median": lambda al: al.median(),
    "q0.9": lambda al: al.ppf(0.9),
    "sd": lambda al: al.std(),
    "iqr": lambda al: al.ppf(0.75) - al.ppf(0.25),
    "probability": lambda al: al.cdf(3),
}


@pytest.mark.parametrize("quantity", QUANTITIES)
def test_draws_effects_and_contrasts_are_scipy_s(fit, quantity):
    bounds = {"between": (None, 3)}
    expected = np.column_stack(
        [QUANTITIES[quantity](by_scipy(fit, w, "lupins")) for w in (0.2, 1.5)]
    )
    rows = pd.DataFrame({"week10": [0.2, np.nan, 1.5], "diet": "lupins"}, list("abc"))
    draws = quietly(fit.predict_draws, rows, quantity, subject="typical", **bounds)
    assert draws.dims == ("draw", "row")
    assert_allclose(draws.sel(row=["a", "c"]), expected)
    assert draws.sel(row="b").isnull().all()

    grid = {"values": [0.2, 1.5], "given": {"diet": "lupins"}, "robust": False} | bounds
    effect = fit.effect("week10", quantity, **grid)
    assert_allclose(effect.iloc[:, -2:].T, np.quantile(expected, [0.025, 0.975], axis=0))
    difference, ratio = expected[:, 1] - expected[:, 0], expected[:, 1] / expected[:, 0]
    usual = np.median if quantity == "sd" else np.mean
    for is_ratio, of_draws, centre in ((False, difference, usual), (True, ratio, np.median)):
        (row,) = fit.contrast("week10", quantity, ratio=is_ratio, **grid).to_dict("records")
        assert (row["week10"], row["reference"]) == (1.5, 0.2)
        summary = [
            centre(of_draws),
            *np.quantile(of_draws, [0.025, 0.975]),
            np.mean(difference > 0),
        ]
        assert_allclose(
            [row[name] for name in ("estimate", "lower", "upper", "p_greater")], summary
        )


def test_an_average_is_over_the_fitted_rows_in_chunks_of_any_size(fit, monkeypatch):
    weeks = fit.data["week10"].value_counts(normalize=True)
    barley, lupins = (
        sum(share * by_scipy(fit, week, diet).cdf(3) for week, share in weeks.items())
        for diet in DIETS[::2]
    )
    monkeypatch.setattr(arrays, "CHUNK_CELLS", 10_000)
    table = fit.contrast("diet", "cdf", at=3, average=True, ratio=True)
    assert table["diet"].tolist() == DIETS[1:]
    assert table["estimate"].iloc[1] == pytest.approx(np.median(lupins / barley))


def test_each_given_value_has_its_own_reference(fit):
    table = fit.contrast("diet", "sd", values=DIETS[::-1], given={"week10": [0.2, 1.5]})
    assert table[["diet", "week10"]].to_numpy().tolist() == [
        [diet, week] for week in (0.2, 1.5) for diet in DIETS[1::-1]
    ]
    assert_allclose(table["estimate"], 0, atol=1e-12)


def test_the_population_s_sd_counts_the_random_effects(fits):
    fit, draws = fits("lsmm"), draws_of(fits("lsmm"))
    z = np.array([1, 1.5])
    within = np.exp(2 * draws["xi"] @ z + 2 * draws["Sigma_u"][:, 0, 0])
    ours = fit.predict_draws(
        {"week10": 1.5, "diet": "lupins"}, "sd", subject="population", draws=600
    )
    assert_allclose(ours[:, 0], np.sqrt(z @ draws["Sigma_b"] @ z + within))


@pytest.mark.parametrize(
    "name", ["lqm", "lqmm", "lslqmm", "lsmm", "aldrm", "beta", "serial", "qrjm"]
)
def test_every_model_answers(fits, name):
    any_fit = fits(name)
    time = "year" if name == "qrjm" else "week10"
    for subject in ("typical", "population", "fitted"):
        table = quietly(
            any_fit.contrast,
            time,
            "iqr",
            values=[0.2, 1],
            subject=subject,
            average=subject == "fitted",
            draws=20,
        )
        assert (table["lower"] <= table["upper"]).all()
    assert (quietly(any_fit.term_tests)["p_value"] <= 1).all()
    assert "We analysed" in any_fit.methods()


def test_with_a_given_tau_the_interval_is_the_summary_s_robust_one(fits):
    fit = fits("lslqmm")
    table = quietly(fit.summary, robust=True)
    robust = table[["robust_2.5%", "robust_97.5%"]]
    slope = fit.contrast("week10", "q0.3", values=[0, 1]).iloc[0]
    assert_allclose(slope[["lower", "upper"]].astype(float), robust.loc["beta[week10]"])
    spread = fit.contrast("week10", "sigma", values=[0, 1], ratio=True).iloc[0]
    assert_allclose(
        np.log(spread[["lower", "upper"]].astype(float)), robust.loc["xi[week10]"], atol=0.01
    )
    band = fit.effect("week10", "sigma", values=[0]).iloc[0]
    assert_allclose(np.log(band[-2:].astype(float)), robust.loc["xi[Intercept]"])

    level = 2 * max(slope["p_greater"], 1 - slope["p_greater"]) - 1
    touching = fit.contrast("week10", "q0.3", values=[0, 1], interval=level)
    assert touching[["lower", "upper"]].abs().min(axis=None) < 1e-3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"column": "food"}, "no covariate 'food'.*'week10', 'diet'"),
        ({"values": ["barley", "hay"]}, "'hay'.*'lupins'"),
        ({"quantity": "range"}, "'sd', 'iqr'.*got 'range'"),
        ({"values": ["barley"]}, "two or more values"),
        ({"subject": "history"}, "'typical', 'population', 'fitted'"),
        ({"given": {"weak": 1}}, "no covariate 'weak'"),
        ({"interval": 95}, "between 0 and 1"),
    ],
)
def test_bad_input(fit, arguments, message):
    with pytest.raises(bq.PyBeQutError, match=message):
        fit.contrast(**{"column": "diet"} | arguments)


def test_a_ratio_of_quantities_that_can_be_negative_is_refused(fits):
    with pytest.raises(bq.PyBeQutError, match="can be zero or negative"):
        fits("qrjm").contrast("year", values=[-5, 5], ratio=True)


@pytest.mark.slow
def test_contrasts_cover_and_null_terms_are_rejected_at_their_rate():
    """Skewed errors, whose spread is the same in all arms; `benchmarks/answers.py` has more."""
    from benchmarks.answers import replicate

    shares = pd.DataFrame([quietly(replicate, "lqmm", 30, number) for number in range(60)]).mean()
    # The 99.9% limits of a binomial share of 60.
    assert shares["covered"] >= 0.85
    assert shares["null rejected"] <= 0.15
    assert shares["true rejected"] > 0.8
