import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import MILK, QUICK, few_cows, quietly, scipy_al, scipy_family
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from scipy.special import expit

import pybequt as bq
from pybequt.support import arrays

ROW = pd.DataFrame({"cow": [12], "week10": [1.5], "diet": ["lupins"]})
X, Z = np.array([1, 1.5, 0, 1]), np.array([1, 1.5])


def flat(fit, name, **selection):
    return (
        fit.idata["posterior"][name]
        .sel(**selection)
        .stack(s=("chain", "draw"))
        .transpose("s", ...)
        .to_numpy()
    )


def by_hand(fit):
    """μ, log σ and logit τ of ROW in each draw, straight from the DataTree."""
    return (
        flat(fit, "beta") @ X + flat(fit, "b", subject=12) @ Z,
        flat(fit, "xi") @ Z + flat(fit, "u", subject=12)[:, 0],
        flat(fit, "alpha") @ Z + flat(fit, "a", subject=12)[:, 0],
    )


def test_every_quantity_is_scipy_s(any_fit):
    response = any_fit.data.iloc[:, 0]
    table = any_fit.predict(
        quantiles=[0.9, 0.025], at=response.name, between=(0.5, 3.4), predictive=False
    )
    theirs = scipy_family(table)
    expected = {
        "mode": table["mu"],
        "mean": theirs.mean(),
        "median": theirs.median(),
        "variance": theirs.var(),
        "q0.9": theirs.ppf(0.9),
        "q0.025": theirs.ppf(0.025),
        "density": theirs.pdf(response),
        "cdf": theirs.cdf(response),
        "probability": theirs.cdf(3.4) - theirs.cdf(0.5),
    }
    if "tau" in any_fit.info:
        expected = {n: v for n, v in expected.items() if n not in ("mean", "median", "variance")}
    for name, values in expected.items():
        assert_allclose(table[name], values, atol=1e-12, err_msg=name)
    assert ("tau" in table) == (any_fit.info["model"] != "lsmm")


def test_means_bands_and_the_predictive_distribution_come_from_the_draws(fit):
    mu, log_sigma, logit_tau = by_hand(fit)
    each = scipy_al(mu, np.exp(log_sigma), expit(logit_tau))
    row = fit.predict(ROW, 0.9, interval=0.8, robust=False).iloc[0]
    assert_allclose(
        row[["mu", "sigma", "tau"]], [mu.mean(), np.exp(log_sigma.mean()), expit(logit_tau.mean())]
    )
    assert_allclose(row[["q0.9_lower", "q0.9_upper"]], np.quantile(each.ppf(0.9), [0.1, 0.9]))
    row = fit.predict(ROW, 0.9, at=3.0, between=(3.3, None)).iloc[0]
    assert_allclose(
        [0.9, *row[["density", "probability", "variance"]]],
        [
            each.cdf(row["q0.9"]).mean(),
            each.pdf(3.0).mean(),
            each.sf(3.3).mean(),
            each.var().mean() + each.mean().var(),
        ],
        rtol=1e-6,
    )


def test_new_rows_reuse_the_training_encoding_in_their_own_order(any_fit):
    rows = any_fit.data.sample(9, random_state=1)
    for some in (rows, rows[:1], any_fit.data[:3]):
        assert_frame_equal(any_fit.predict(some), any_fit.predict().loc[some.index])


def test_an_incomplete_new_row_keeps_its_place(fit):
    rows = pd.concat([ROW, ROW.assign(week10=np.nan), ROW])
    with pytest.warns(bq.PyBeQutWarning, match="1 of 3 new rows.*'week10'"):
        assert fit.predict(rows)["mu"].isna().tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (ROW.assign(diet="hay"), {}, "level 'hay'"),
        (ROW.assign(cow=999), {}, "cow 999.*typical.*marginal.*history"),
        (ROW.drop(columns="cow"), {}, "no column 'cow'.*typical"),
        (ROW.drop(columns="diet"), {}, "no column 'diet'"),
        (ROW.assign(week10="soon"), {}, "'soon'"),
        (ROW, {"subject": "history"}, "go together"),
        (ROW, {"history": few_cows().query("cow == 8")}, "no measurements of cow 12"),
        (ROW, {"quantiles": [90]}, "quantiles"),
        (ROW, {"between": (4, 3)}, "lower bound first"),
        (ROW, {"interval": 95}, "interval"),
    ],
)
def test_bad_requests_are_named(fit, rows, options, message):
    with pytest.raises(bq.PyBeQutError, match=message):
        fit.predict(rows, **options)


def test_the_typical_subject_has_no_effects(fit):
    row = fit.predict(ROW.assign(cow="new"), subject="typical")
    assert_allclose(row["mu"], flat(fit, "beta").mean(axis=0) @ X)


@pytest.mark.parametrize("name", ["aldrm", "lsmm", "lslqmm", "beta"])
def test_the_population_is_the_true_marginal(fits, name):
    fit, rng, count = fits(name), np.random.default_rng(1), 400_000
    mean = {key: flat(fit, key).mean(axis=0) for key in fit.idata["posterior"].data_vars}
    mu = rng.normal(mean["beta"] @ X, np.sqrt(Z @ mean["Sigma_b"] @ Z), count)
    sigma = np.exp(rng.normal(mean["xi"] @ Z, np.sqrt(mean["Sigma_u"][0, 0]), count))
    tau = rng.uniform(size=count) if name == "beta" else 0.3
    if name == "aldrm":
        tau = expit(rng.normal(mean["alpha"] @ Z, np.sqrt(mean["Sigma_a"][0, 0]), count))
    y = (stats.norm(mu, sigma) if name == "lsmm" else scipy_al(mu, sigma, tau)).rvs(
        random_state=rng
    )
    row = quietly(
        fit.predict, ROW, [0.05, 0.5, 0.9], subject="population", at=3.2, predictive=False
    ).iloc[0]
    below = [(y < row[key]).mean() for key in ("q0.05", "q0.5", "q0.9")]
    assert_allclose([*below, (y < 3.2).mean()], [0.05, 0.5, 0.9, row["cdf"]], atol=0.003)
    assert row["density"] == pytest.approx((np.abs(y - 3.2) < 0.02).mean() / 0.04, rel=0.04)
    near = pd.concat([ROW] * 3)
    peak = quietly(
        fit.predict,
        near,
        subject="population",
        at=row["mode"] + np.array([-0.01, 0, 0.01]),
        predictive=False,
    )
    assert peak["density"].to_numpy().argmax() == 1
    if name in ("aldrm", "lsmm"):
        assert_allclose(row[["mean", "variance"]], [y.mean(), y.var()], rtol=0.02)


@pytest.mark.parametrize("options", [{}, {"subject": "population"}, {"predictive": True}])
def test_quantiles_never_cross(any_fit, options):
    orders = [0.001, 0.25, 0.5, 0.5000001, 0.75, 0.999]
    table = quietly(any_fit.predict, any_fit.data[::60], orders, **options)
    assert (np.diff(table.filter(regex="^q"), axis=1) >= 0).all()


def test_a_history_gives_the_exact_conditional_posterior_in_a_normal_model():
    fit = bq.lsmm(MILK, few_cows(), "~ 1", **QUICK)
    history = bq.datasets.milk().query("cow == 79").drop(columns="cow")[:6]
    z = np.column_stack([np.ones(6), history["week10"]])
    beta, variance = flat(fit, "beta"), np.exp(2 * flat(fit, "xi"))[..., None]
    residual = history["protein"].to_numpy() - beta[:, :2] @ z.T - beta[:, 3:]
    covariance = np.linalg.inv(np.linalg.inv(flat(fit, "Sigma_b")) + z.T @ z / variance)
    mean = beta @ X + np.einsum("a,sab,sb->s", Z, covariance, residual @ z / variance[:, 0])
    spread = mean.var() + (Z @ covariance @ Z).mean()
    row = fit.predict(ROW.drop(columns="cow"), history=history).iloc[0]
    assert row["mean"] == pytest.approx(mean.mean(), abs=4 * np.sqrt(spread / 600))
    assert row["variance"] - variance.mean() == pytest.approx(spread, rel=4 * np.sqrt(2 / 600))


@pytest.mark.slow
def test_a_history_agrees_with_a_refit_that_includes_the_subject():
    data = bq.simulate(n=60, m=25, seed=2)
    options = data.attrs["arguments"] | {
        "engine": "numba",
        "iterations": 2000,
        "thin": 3,
        "seed": 1,
        "progress": False,
    }
    own = data[data["id"] <= 2]
    refit = bq.aldrm(data=data, **options).predict(own, interval=0.95)
    ours = bq.aldrm(data=data.drop(own.index), **options).predict(
        own, history=own, interval=0.95, predictive=False
    )
    for name in ("mu", "sigma", "tau", "q0.9"):
        widths = [table[f"{name}_upper"] - table[f"{name}_lower"] for table in (ours, refit)]
        assert (np.abs(ours[name] - refit[name]) / widths[1]).max() < 0.125
        assert 0.75 < (widths[0] / widths[1]).mean() < 1.33


def test_predictive_draws_follow_the_predictive_distribution(fit):
    for subject in ("fitted", "population"):
        draws = fit.posterior_predictive(ROW, subject=subject, draws=6000, seed=1)
        row = fit.predict(ROW, [0.1, 0.8], subject=subject, predictive=True).iloc[0]
        assert draws.shape == (1, 6000)
        assert_allclose(
            [(draws.iloc[0] < row[q]).mean() for q in ("q0.1", "q0.8")], [0.1, 0.8], atol=0.025
        )


def test_prior_predictive_draws_have_the_priors_moments():
    priors = bq.Priors(
        beta=bq.priors.Normal(3, 0.5), xi=bq.priors.Normal(-1, 0.3), Sigma_b=bq.priors.Gamma(9, 4)
    )
    fit = bq.lsmm(
        "protein ~ (1 | cow)", few_cows(10), "~ 1", priors=priors, **QUICK | {"chains": 1}
    )
    draws = fit.prior_predictive(
        pd.DataFrame({"cow": ["a", "a", "b"]}), draws=20_000, seed=1
    ).to_numpy()
    same = np.array([[1, 1, 0], [1, 1, 0], [0, 0, 1]])
    assert_allclose(draws.mean(axis=1), 3, atol=0.03)
    assert_allclose(np.cov(draws), 0.25 + 0.5 * same + np.exp(-2 + 0.18) * np.eye(3), atol=0.04)


def test_every_model_simulates_and_predicts_from_a_history(any_fit):
    assert np.isfinite(any_fit.prior_predictive(draws=20, seed=1)).all(axis=None)
    assert any_fit.posterior_predictive(draws=7).shape == (len(any_fit.data), 7)
    if any_fit.info["model"] != "lqm":
        own = (
            any_fit.data[2:11]
            if any_fit.info["model"] == "qrjm"
            else any_fit.data.query("cow == 4")
        )
        fitted = any_fit.predict(own, interval=0.95)
        gap = any_fit.predict(history=own, draws=100)["mu"] - fitted["mu"]
        assert (gap.abs() / (fitted["mu_upper"] - fitted["mu_lower"])).max() < 0.25


def test_effects_over_a_grid(fit):
    table = fit.effect("week10", "q0.9", values=[0.5, 1.5], given={"diet": ["barley", "lupins"]})
    assert list(table) == ["week10", "diet", "q0.9", "q0.9_lower", "q0.9_upper"]
    assert table["q0.9"].iloc[3] == pytest.approx(
        fit.predict(ROW, subject="typical", predictive=False)["q0.9"][0]
    )
    by_diet = fit.effect(
        "diet", "probability", between=(3.5, None), subject="population", interval=None
    )
    expected = fit.predict(by_diet, subject="population", between=(3.5, None), predictive=False)
    assert_allclose(by_diet["probability"], expected["probability"])
    with pytest.raises(bq.PyBeQutError, match="with at="):
        fit.effect("week10", "cdf")


@pytest.mark.slow
def test_no_array_of_draws_by_rows_is_built(fit, monkeypatch):
    rows = pd.concat([fit.data] * 12)
    expected = fit.predict(rows[:5], 0.9, interval=0.9)
    monkeypatch.setattr(arrays, "CHUNK_CELLS", 100_000)
    tracemalloc.start()
    table = fit.predict(rows, 0.9, interval=0.9)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 600 * len(rows) / 2
    assert_frame_equal(table[:5], expected)
