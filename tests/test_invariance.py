"""No answer depends on the rows' order, on labels, or on a covariate's origin and units.

Such changes give other draws of the same posterior, so each answer is compared within its Monte
Carlo error.
"""

import functools

import numpy as np
import pandas as pd
import pytest
from helpers import QUICK, design, model, quietly
from numpy.testing import assert_allclose

import pybequt as bq
from pybequt.assessment.held_out import deal_folds
from pybequt.priors.draws import prior_draws
from pybequt.priors.resolve import resolve_priors

LENGTH = QUICK | {"iterations": 1600, "burnin": 400}
MODELS = {
    "lqmm": functools.partial(bq.lqmm, "y ~ x + arm + t + I(t^2) + (t + I(t^2) | id)", tau=0.7),
    "aldrm": functools.partial(
        bq.aldrm, "y ~ x + arm + (t | id) + t + (1 | site)", scale="~ arm", skewness="~ t"
    ),
    "joint": functools.partial(
        bq.joint_model,
        "y ~ x + since + (1 | id)",
        survival="Surv(entry, exit, cause) ~ arm + x",
        time="since",
        family="normal",
    ),
}


def cohort():
    rng, subject = np.random.default_rng(1), np.repeat(np.arange(90), 6)
    b, slope, x = rng.normal(size=(3, 90))[:, subject]
    entry = rng.uniform(0, 1, 90)[subject]
    end = entry + rng.exponential(4, 90)[subject] * np.exp(-0.5 * b)
    data = pd.DataFrame({"id": subject, "x": x, "entry": entry, "exit": np.minimum(end, 5)})
    data["t"] = np.tile(np.arange(6) / 2, 90)
    data["since"] = entry + (data["exit"] - entry) * data["t"] / 3
    data["arm"] = np.array(["a", "b", "c"])[subject % 3]
    data["site"] = subject % 5
    cause = np.where(end > 5, "none", np.where(subject % 4, "death", "other"))
    data["cause"] = pd.Categorical(cause, ["none", "death", "other"])
    noise = rng.laplace(0, 0.4, len(data))
    return data.assign(y=0.5 * x + b + 0.3 * slope * data["t"] + 0.3 * data["site"] + noise)


def relabelled_and_moved(data):
    """Time on the hazard's scale has a meaningful origin, and changes only its unit."""
    return data.assign(
        id="subject " + (1000 - data["id"]).astype(str),
        site=pd.Categorical(data["site"], [3, 1, 4, 0, 2]),
        arm=pd.Categorical(data["arm"].str.upper(), ["C", "A", "B"]),
        cause=data["cause"].cat.reorder_categories(["none", "other", "death"]),
        x=1e4 + 100 * data["x"],
        t=2020 + data["t"],
        **{name: 365.25 * data[name] for name in ("since", "entry", "exit")},
    )


def answers(name, data, unit_of_x=1, unit_of_time=1):
    """Each with the Monte Carlo error that it may have."""
    fit = MODELS[name](data=data, **LENGTH)
    data = data.sort_index()
    rows, history = data.iloc[[2, 8, 14]], data.iloc[[0, 1, 6, 7, 12, 13]]
    slope = fit.summary().loc["beta[x]", ["estimate", "sd", "2.5%", "97.5%"]].astype(float)
    results = {
        "summary": (slope * unit_of_x, 0.06),
        "c_gamma": (fit.c_gamma(), 0.01),
        "criteria": (fit.criteria(loo=False)[["MSE mean", "MAE median"]], 0.02),
        "residuals": (fit.residuals(at_means=True).sort_index()[:30], 0.35),
        "calibration": (fit.calibration("quartiles")["observed"], 0.07),
        "held-out residuals": (fit.residuals(rows.assign(y=rows["y"] + 0.3)), 0.25),
        "simulated": (fit.posterior_predictive(rows, draws=1000, seed=1).median(axis=1), 0.15),
        "effect": (fit.effect("x", "mu", values=rows["x"], given=rows.iloc[0]).iloc[:, -3:], 0.3),
    }
    for subject in ("fitted", "typical", "population", "history"):
        given = {"subject": subject, "history": history if subject == "history" else None}
        table = fit.predict(rows, 0.7, **given, predictive=True, draws=400)
        results[subject] = table.filter(["mean", "q0.7"]), 0.2
    results["bands"] = fit.predict(rows, 0.7, interval=0.9).filter(like="q0.7"), 0.2
    if name == "joint":
        per_sd = fit.hazard_ratios().loc[["association[death, value]", "gamma[death, x]"]]
        curves = fit.predict_survival(4 * unit_of_time, history, draws=400)
        scores = fit.survival_accuracy(1.5 * unit_of_time, 4 * unit_of_time, data).loc["death"]
        results["hazard ratios"] = per_sd.filter(regex="^(hazard_ratio_)?per_sd$"), 0.1
        results["survival"] = curves.loc[rows["id"], ["survival", "incidence_death"]], 0.03
        results["accuracy"] = scores[["auc", "brier", "at_risk"]], 0.03
    else:
        results["WAIC"] = fit.criteria(loo=False)["WAIC"], 12
        results["sd of the last effect"] = fit.varcorr()["mean"].filter(like="sd_b[").iloc[-1], 0.03
    return results


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_every_answer_is_invariant(name):
    data = cohort()
    usual = quietly(answers, name, data)
    changed = relabelled_and_moved(data).sample(frac=1, random_state=1)
    for answer, (values, error) in quietly(answers, name, changed, 100, 365.25).items():
        assert np.size(values)
        assert_allclose(values, usual[answer][0], atol=error, err_msg=answer)


@pytest.mark.parametrize("leave", ["rows", "subjects"])
def test_reordered_rows_get_the_same_folds(leave):
    folds = []
    for rows in (cohort(), cohort().sample(frac=1, random_state=1)):
        fold = deal_folds(design("y ~ t + (1 | id)", rows), leave, 3, np.random.default_rng(1))
        folds.append(pd.Series(fold, rows.index).sort_index())
    assert folds[0].equals(folds[1])


@pytest.mark.parametrize("slope", ["t", "arm"])
def test_the_prior_of_few_levels_ignores_origins_and_the_order_of_categories(slope):
    """By the prior's draws of the variance that the centres add to some rows."""
    quantiles = []
    for data in (cohort(), relabelled_and_moved(cohort())):
        described = model(f"y ~ 1 + ({slope} | site)", data)
        rng = np.random.default_rng(1)
        draws = prior_draws(described, resolve_priors("auto", described), 20_000, rng)["Sigma_b"]
        z = described.design.rows["location"].random[:18:5]
        quantiles.append(np.quantile(np.einsum("ja,sab,jb->sj", z, draws, z), [0.25, 0.5], axis=0))
    assert_allclose(*quantiles, rtol=0.08)
