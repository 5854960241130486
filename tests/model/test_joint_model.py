import numpy as np
import pandas as pd
import pytest
from helpers import BRISK, JOINT, few_patients
from numpy.testing import assert_allclose
from scipy.integrate import quad

import pybequt as bq
from pybequt.design.quadrature import NODES, hazard_times
from pybequt.model import hazard

MARKER = "log_bili ~ year + (year | id)"


@pytest.mark.parametrize("shape", [0.5, 0.8, 1, 1.12, 2.5])
@pytest.mark.parametrize("slope", [-0.3, 0, 0.4])
@pytest.mark.parametrize("entry", [0, 1e-4, 5, 11.99])
def test_the_quadrature_matches_an_adaptive_integral(shape, slope, entry):
    def from_zero(end):
        weight = {"weight": "alg", "wvar": (shape - 1, 0)}
        return quad(lambda t: shape * np.exp(slope * t - 3), 0, end, **weight)[0] if end else 0

    span = np.array([[entry], [12.0]])
    ours = hazard.cumulative_hazard(*span, np.array([shape]), slope * hazard_times(*span) - 3)
    assert_allclose(ours, from_zero(12) - from_zero(entry), rtol=2e-4)


@pytest.mark.parametrize("shape", [3.9, 4.1, 6.5, 10, 17, 25])
def test_a_risk_that_falls_steeply_cannot_make_the_cumulative_hazard_negative(shape):
    """A negative one is a false peak of the likelihood, from which a chain never returns."""
    risk = -300 * np.append(1.0, NODES)
    assert hazard.cumulative_hazard(np.zeros(1), np.ones(1), np.array([shape]), risk[None]) > 0
    assert (hazard.node_weights(np.array([shape])) > 0).all()


def in_one_row(column, value):
    return lambda d: d.assign(**{column: d[column].mask(d.index == 3, value)})


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (in_one_row("age10", 9), {}, "'age10' varies within subject 2"),
        (in_one_row("years", 9), {}, "'years' varies within subject 2"),
        (in_one_row("year", 99), {}, "after the event.*subject 2"),
        (lambda d: d.assign(years=d["years"] * (d["id"] != 3)), {}, "years must be positive.*3"),
        (lambda d: d.assign(death=d["death"] + 1), {}, "death must be 0/1 or boolean.*2"),
        (lambda d: d.assign(death="dead"), {}, "death must hold numbers"),
        (lambda d: d.assign(death=0), {}, "never 1"),
        (lambda d: d, {"survival": "years ~ drug"}, r"Surv\(time, event\)"),
        (lambda d: d, {"association": "slope"}, "'value', 'shared'"),
        (lambda d: d, {"formula": f"{MARKER} + albumin"}, "'albumin' varies"),
    ],
)
def test_bad_survival_data_are_refused_by_name(change, options, message):
    with pytest.raises(bq.PyBeQutError, match=message):
        bq.qrjm(data=change(few_patients()), **{"formula": MARKER} | JOINT | options)


def cumulative(values, row, b, end):
    """By the midpoint rule on a fine grid, for draws of b."""
    t = end * (np.arange(400) + 0.5) / 400
    marker = (values["beta"] + b) @ np.array([np.ones(400), t])
    risk = values["gamma"] @ [1, row["drug"], row["age10"]] + values["association"] * marker
    return (values["shape"] * t ** (values["shape"] - 1) * np.exp(risk)).mean(axis=-1) * end


def marker_weights(values, rows, b):
    mu = (values["beta"] + b) @ np.array([np.ones(len(rows)), rows["year"]])
    return np.exp(-np.abs(rows["log_bili"].to_numpy() - mu).sum(axis=1) / (2 * values["sigma"]))


def draw(fit, **position):
    posterior = fit.idata["posterior"].to_dataset()
    posterior = posterior.isel(position) if position else posterior.mean(["chain", "draw"])
    return {name: posterior[name].to_numpy() for name in posterior}


def test_a_fitted_subject_s_curve_integrates_its_hazard(fits):
    fit, row = fits("qrjm"), few_patients().query("id == 2").iloc[0]
    draws = [draw(fit, chain=c, draw=d) for c in range(2) for d in range(0, 300, 10)]
    expected = np.mean([np.exp(-cumulative(values, row, values["b"][1], 8)) for values in draws])
    curve = fit.predict_survival([0, 8], draws=60, robust=False).loc[2, "survival"]
    assert_allclose(curve, [1, expected], rtol=2e-3)


@pytest.mark.slow
def test_dynamic_prediction_agrees_with_importance_sampling(fits):
    fit, rng = fits("qrjm"), np.random.default_rng(1)
    history = bq.datasets.pbc().query("id == 70 and year < 1.5").drop(columns=["years", "death"])
    chances = []
    for values in (draw(fit, chain=c, draw=d) for c in range(2) for d in range(0, 300, 6)):
        b = rng.multivariate_normal([0, 0], values["Sigma_b"], 1500)
        at_3, at_7 = (cumulative(values, history.iloc[0], b, end) for end in (3, 7))
        weights = marker_weights(values, history, b)
        chances.append((weights * np.exp(-at_7)).sum() / (weights * np.exp(-at_3)).sum())
    ours = fit.predict_survival([2, 7], history, landmark=3).loc[70, "survival"]
    assert_allclose(ours, [1, np.mean(chances)], atol=0.03)
    with pytest.raises(bq.PyBeQutError, match="after the landmark"):
        fit.predict_survival(7, history, landmark=0.1)


@pytest.mark.slow
def test_a_long_survival_tells_of_a_low_marker(fits):
    fit, rng = fits("qrjm"), np.random.default_rng(1)
    history = bq.datasets.pbc().query("id == 70")[:1].assign(log_bili=1.5)
    chances = []
    for values in (draw(fit, chain=c, draw=d) for c in range(2) for d in range(0, 300, 6)):
        b = rng.multivariate_normal([0, 0], values["Sigma_b"], 3000)
        at_9, at_12 = (cumulative(values, history.iloc[0], b, end) for end in (9, 12))
        weights = marker_weights(values, history, b)
        chances.append((weights * np.exp(-at_12)).sum() / (weights * np.exp(-at_9)).sum())
    ours = fit.predict_survival(12, history, landmark=9)["survival"].item()
    assert ours == pytest.approx(np.mean(chances), abs=0.04)


@pytest.mark.slow
def test_the_survival_deviance_agrees_with_numerical_integration(fits):
    fit, total = fits("qrjm"), 0
    values = draw(fit)
    for number, (_, rows) in enumerate(few_patients().groupby("id")):
        own = fit.idata["posterior"]["b"].to_numpy()[:, :, number].reshape(-1, 2)
        grid = np.stack(np.meshgrid(*[np.linspace(-7, 7, 45)] * 2), axis=-1).reshape(-1, 2)
        b, row = own.mean(axis=0) + grid @ np.linalg.cholesky(np.cov(own.T)).T, rows.iloc[0]
        prior = np.exp(-np.einsum("sa,ab,sb->s", b, np.linalg.inv(values["Sigma_b"]), b) / 2)
        risk = values["gamma"] @ [1, row["drug"], row["age10"]]
        risk = risk + values["association"] * (values["beta"] + b) @ [1, row["years"]]
        rate = values["shape"] * row["years"] ** (values["shape"] - 1) * np.exp(risk)
        likelihood = rate ** row["death"] * np.exp(-cumulative(values, row, b, row["years"]))
        total += np.log(np.average(likelihood, weights=prior * marker_weights(values, rows, b)))
    assert bq.compat.deviance(fit, M=500) == pytest.approx(-2 * total, abs=1.5)


def test_the_fitted_curve_follows_kaplan_meier(fits):
    kaplan_meier, fitted = fits("qrjm").plot_survival().axes[0].lines
    assert_allclose(
        np.interp([3, 6, 10], *fitted.get_data()),
        np.interp([3, 6, 10], *kaplan_meier.get_data()),
        atol=0.08,
    )
    with pytest.raises(bq.PyBeQutError, match="joint model"):
        fits("lqmm").plot_survival()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("association", "true", "random", "covariates"),
    [("value", [0.6], "(t | id)", [0.5]), ("shared", [0.7, -0.8], "(t || id)", [])],
)
def test_true_values_are_recovered(association, true, random, covariates):
    visits = pd.DataFrame({"id": np.repeat(np.arange(200), 8), "t": np.tile(np.arange(8) / 2, 200)})
    visits = visits.assign(x=visits["id"] % 2, end=5.0)
    survival = f"Surv(end, dead) ~ {'x' if covariates else 1}"
    model = {"formula": f"y ~ t + {random}", "survival": survival, "time": "t", "tau": 0.3}
    model["association"] = association
    truth = {"beta": [1, 0.3], "Sigma_b": [1, 0.2], "sigma": 0.15, "gamma": [-2.5, *covariates]}
    truth |= {"association": true, "shape": 1.3}
    data = bq.simulate("qrjm", data=visits, truth=truth, seed=1, **model)
    table = bq.qrjm(data=data, **model, **BRISK).summary(robust=False)
    table = table.drop("Sigma_b[t, Intercept]", errors="ignore")
    assert (np.abs(table["mean"] - np.hstack(list(truth.values()))) < 3.3 * table["sd"]).all()
    assert (table.filter(like="association", axis=0)["sd"] < np.abs(true) / 2).all()
