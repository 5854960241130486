"""Penalised smooths, against mgcv, SciPy, closed forms and true curves."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import BRISK, DATA, QUICK, TINY, cohort, design, few_patients, quietly, wave
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import integrate, interpolate, stats

import pybequt as bq
from pybequt.design.knots import knot_counts
from pybequt.design.smooth_basis import learn_basis
from pybequt.priors import Gamma, Normal

MGCV = json.loads((DATA / "smooths.json").read_text())


def waves(rows=300, seed=1):
    """A sine in the group "a" and a line in "b", for twenty subjects."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.uniform(size=rows), "id": np.arange(rows) % 20})
    data["g"] = np.where(data["id"] < 10, "a", "b")
    data["true"] = np.where(data["g"] == "a", np.sin(2 * np.pi * data["x"]), 1 + data["x"])
    return data.assign(y=data["true"] + 0.4 * rng.normal(size=rows))


@pytest.fixture(scope="module")
def by_group():
    return bq.lsmm("y ~ s(x, by = g) + (1 | id)", waves(), **BRISK)


@pytest.mark.parametrize("name", MGCV)
def test_the_curves_are_mgcv_s(name):
    case = MGCV[name]
    data = bq.datasets.milk() if name == "milk" else cohort(name)
    fit = quietly(bq.lsmm, case["formula"], data, case["scale"], **BRISK | {"iterations": 4000})
    assert fit.summary()["r_hat"].max() <= 1.01
    grid = pd.DataFrame(case["grid"]).assign(**case["given"])
    curves = {"mu": fit.predict_draws(grid, "mu", subject="typical")}
    if "log_sigma" in case:
        curves["log_sigma"] = np.log(fit.predict_draws(grid, "sigma", subject="typical"))
    for key, draws in curves.items():
        errors = np.array(case[f"{key}_se"])
        assert np.abs((draws.mean("draw") - case[key]) / errors).max() < 1 + (name == "mcycle")
        assert 0.75 < (draws.std("draw") / errors).mean() < 1.33


@pytest.mark.parametrize("period", [None, 7.0])
def test_the_columns_are_centred_and_their_penalty_is_the_curvature(period):
    x = np.random.default_rng(1).gamma(2, size=200)
    basis = learn_basis(x, 8, period)
    assert_allclose(basis.columns(x).mean(axis=0), 0, atol=1e-8)
    grid = basis.origin + basis.span * np.linspace(0, 1, 20_001)
    second = np.diff(basis.columns(grid), 2, axis=0)
    penalty = second.T @ second
    expected = np.diag([0] * basis.n_lines + [1] * 6)
    assert_allclose(penalty / penalty[-1, -1], expected, atol=1e-3)
    if period:
        assert_allclose(basis.columns(x + 3 * period), basis.columns(x), atol=1e-9)
    else:
        knots = np.quantile(x, np.linspace(0, 1, 8))
        natural = interpolate.make_interp_spline(knots, basis.columns(knots), bc_type="natural")
        assert_allclose(basis.columns(x), natural(x), atol=1e-9)


@pytest.mark.slow
def test_the_sd_and_the_degrees_of_freedom_are_those_of_the_closed_form():
    """With σ known, the coefficients integrate out, and one integral over the sd is left."""
    data = waves(120).query("g == 'a'")
    priors = bq.Priors(beta=Normal(0, 2), xi=Normal(np.log(0.4), 1e-4))
    options = BRISK | {"iterations": 12_000}
    fit = quietly(bq.lsmm, "y ~ s(x, k = 6)", data, priors=priors, **options)
    columns = fit._posterior.design.rows["location"].fixed
    sds = np.geomspace(0.01, 100, 400)
    density, degrees = np.zeros((2, len(sds)))
    for k, sd in enumerate(sds):
        variances = np.array([2, 5 * data["y"].std(ddof=0), sd, sd, sd, sd]) ** 2
        marginal = columns * variances @ columns.T + 0.16 * np.eye(len(data))
        density[k] = stats.multivariate_normal(cov=marginal).pdf(data["y"])
        covariance = np.linalg.inv(columns.T @ columns / 0.16 + np.diag(1 / variances))
        degrees[k] = 5 - np.trace(covariance[2:, 2:]) / sd**2
    density *= stats.t.pdf(sds, 3, scale=2.5 * data["y"].std(ddof=0))
    density /= integrate.trapezoid(density, sds)
    row = fit.summary().loc["sd_beta[s(x)]"]
    assert abs(row["mean"] - integrate.trapezoid(sds * density, sds)) < 4 * row["mcse"]
    assert row["edf"] == pytest.approx(integrate.trapezoid(degrees * density, sds), abs=0.05)


def test_each_level_gets_its_curve_and_one_row_of_the_summary(by_group):
    table = by_group.summary()
    curves = ["sd_beta[s(x):g[a]]", "sd_beta[s(x):g[b]]"]
    assert list(table.index[:4]) == ["beta[Intercept]", "beta[g[b]]", *curves]
    assert list(table["edf"].dropna().index) == curves
    assert table.loc[curves[0], "edf"] > 5 > table.loc[curves[1], "edf"]
    assert by_group.info["engine"] == "numba"
    band = by_group.predict(waves(), subject="typical", interval=0.99)
    assert waves()["true"].between(band["mu_lower"], band["mu_upper"]).mean() > 0.9
    tests = by_group.term_tests().loc["location"]
    assert list(tests.index) == ["g", "s(x):g[a]", "s(x):g[b]"]
    assert tests["p_value"].max() < 1e-4
    change = by_group.contrast("x", values=[0.25, 0.75], given={"g": "a"}).iloc[0]
    assert change["lower"] < -2 < change["upper"]


def fit_with_a_flat_curve(seed):
    data = waves(600, seed).assign(z=np.random.default_rng(seed + 1).uniform(size=600))
    return bq.lsmm("y ~ s(x, by = g) + s(z)", data, **BRISK | {"iterations": 10_000})


def robust_by_posterior_variances(fit):
    """Of the flat curve's penalised coefficients."""
    sandwich = fit._sandwich
    penalised = sandwich.on_all("location", sandwich.blocks["location"].basis[-8:])
    of_posterior = np.diag(penalised @ sandwich.posterior_covariance @ penalised.T)
    return sandwich.interval(penalised, 0.95).sd ** 2 / of_posterior


@pytest.mark.slow
def test_a_flat_curve_is_not_found_and_a_right_model_s_robust_bands_are_the_posterior_s():
    fits = [fit_with_a_flat_curve(seed) for seed in range(1, 6)]
    assert fits[0].term_tests().loc[("location", "s(z)"), "p_value"] > 0.05
    assert fits[0].term_tests(robust=True).loc[("location", "s(z)"), "p_value"] > 0.05
    # They agree on average. In one data set, a coefficient that is large by chance gets more.
    ratios = np.mean([robust_by_posterior_variances(fit) for fit in fits], axis=0)
    assert 0.7 < ratios.min() < ratios.max() < 1.3


def test_beyond_the_data_a_curve_is_a_line_with_a_warning(by_group):
    with pytest.warns(bq.PyBeQutWarning, match=r"s\(x\):g\[a\] was fitted from .* straight line"):
        mu = by_group.effect("x", "mu", values=[1.5, 2, 2.5], interval=None)["mu"]
    assert np.diff(mu, 2) == pytest.approx(0, abs=1e-9)
    assert np.ptp(mu) > 1


def test_a_stored_fit_keeps_its_basis(by_group, tmp_path):
    loaded = bq.load(by_group.save(tmp_path / "fit.nc"))
    rows = waves(seed=2).query("0.1 < x < 0.9")
    assert repr(loaded) == repr(by_group)
    assert_frame_equal(loaded.predict(rows), by_group.predict(rows))
    assert quietly(loaded.extend, 10, progress=False).info["iterations"] == 2010


def test_units_origins_and_orders_change_nothing(by_group):
    data = waves()[::-1].assign(x=lambda d: 2000 + 365 * d["x"], y=lambda d: 1e4 * d["y"])
    data["g"] = pd.Categorical(data["g"], ["b", "a"])
    ours = bq.lsmm("y ~ s(x, by = g) + (1 | id)", data, **BRISK).predict()["mu"] / 1e4
    theirs = by_group.predict_draws(quantity="mu")
    assert np.abs((ours[::-1] - theirs.mean("draw").data) / theirs.std("draw").data).max() < 0.25


def test_the_trend_check_asks_for_a_smooth_and_a_stiff_one_for_more_knots():
    data = waves().query("g == 'a'").assign(y=lambda rows: rows["y"] + 6 * rows["true"])
    assert "s(x)" in quietly(bq.lsmm, "y ~ x", data, **QUICK).check().loc["trend", "advice"]
    with pytest.warns(bq.PyBeQutWarning) as caught:
        bq.lsmm("y ~ s(x, k = 4)", data, **QUICK)
    assert any("Raise k, to 8" in str(warning.message) for warning in caught)


@pytest.mark.slow
def test_levels_with_few_values_and_many_columns_are_fitted():
    """Thirty levels have four values of x each, for nine columns."""
    data = waves(120).assign(level=np.arange(120) % 30)
    fit = quietly(bq.lqm, "y ~ s(x, by = factor(level))", data, **TINY | {"iterations": 400})
    assert fit.idata["posterior"]["beta"].shape[-1] == 300
    # Curves that start through every point would leave σ near 0.
    assert fit.summary().loc["sigma", "mean"] > 0.1
    assert np.corrcoef(fit.predict()["mu"], data["y"])[0, 1] > 0.5


def test_a_hazard_sees_the_curve_and_its_slope():
    arguments = {"survival": "Surv(years, death) ~ 1", "time": "year", "family": "normal"}
    formula = "log_bili ~ s(year, k = 5) + (year | id)"
    fit = quietly(
        bq.joint_model,
        formula,
        few_patients(),
        **arguments,
        association=["value", "slope"],
        **QUICK,
    )
    assert fit.summary().loc["association[value]", "2.5%"] > 0
    value, slope = fit._posterior.design.survival.features
    part, subjects = fit._posterior.design.parts["location"], fit._posterior.design.one_row_each
    at_exit = [part.encode(subjects.assign(year=subjects["years"] + h)).fixed for h in (0, 1e-6)]
    step = len(slope.rows.fixed) // len(subjects)
    assert_allclose(value.rows.fixed[::step], at_exit[0])
    assert_allclose(slope.rows.fixed[::step], (at_exit[1] - at_exit[0]) / 1e-6, atol=1e-4)


@pytest.mark.slow
def test_the_rest_of_an_analysis_works(by_group, tmp_path):
    scores = quietly(by_group.cross_validate, folds=3, cores=1, progress=False)
    line = quietly(bq.lsmm, "y ~ x * g + (1 | id)", waves(), **BRISK)
    assert scores["log_density"].mean() == pytest.approx(stats.norm(0, 0.4).entropy() * -1, abs=0.1)
    assert quietly(bq.compare, {"s": by_group, "line": line}).loc["WAIC", "value"].idxmin() == "s"
    assert "s(x):g[a]" in quietly(by_group.report, tmp_path / "fit.html").read_text()
    assert bq.coefficient_table(by_group).loc[("Location", "s(x):g[a]")].item().startswith("edf")
    assert "sd_beta[s(x):g[a]]" in by_group.prior_sensitivity().index
    assert np.isfinite(by_group.prior_predictive(draws=20, seed=1)).all(axis=None)
    priors = bq.Priors(Sigma_b=Gamma(2, 0.1)).centred_on(by_group)
    again = quietly(
        bq.lsmm, by_group.info["formula"], waves(), priors=priors, start=by_group, **TINY
    )
    assert list(again.summary().index) == list(by_group.summary().index)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ s(id, k = 21)", "only 20 distinct values. Set k = 20"),
        ("y ~ s(id, k = 6, period = 5)", "only 5 distinct values within its period"),
        ("y ~ s(g)", "categories or text"),
        ("y ~ s(factor(id))", "categories or text"),
        ("y ~ x + (s(x) | id)", "inside the random term"),
        ("y ~ s(x, id)", "two variables is not supported"),
        ("y ~ te(x, id)", "two variables is not supported"),
        ("y ~ s(x) * g", r"s\(x, by = group\)"),
        ("y ~ I(2 * s(x))", "a term of its own"),
        ("y ~ s(x, by = id)", r"by = factor\(id\)"),
        ("y ~ s(x, k = 2.5)", "whole number from 3"),
        ("y ~ s(x, period = -1)", "period must be a positive number"),
        ("y ~ s(x, k = id)", "k must be a positive number"),
        ("y ~ s(x, bs = 'tp')", r"takes \(x, k, by, period\)"),
        ("y ~ s(x) + s(x, by = g)", "two smooths of x"),
        ("y ~ x + s(x)", "collinear with .*'x'"),
    ],
)
def test_mistakes_are_named(formula, message):
    with pytest.raises(bq.PyBeQutError, match=message):
        design(formula, waves())


def test_a_smooth_takes_the_knots_that_its_curve_needs():
    def knots(formula, data):
        fit = quietly(bq.lsmm, formula, data, **QUICK)
        return fit, knot_counts(fit._posterior.design)

    fit, (count,) = knots("y ~ s(x) + (1 | id)", wave(600, cycles=6))
    assert count >= 30
    curve = fit.effect("x", "mean")
    errors = curve["mean"] - np.sin(12 * np.pi * curve["x"])
    assert errors.std() < 0.1
    assert knots("y ~ s(x) + (1 | id)", wave(cycles=0.5))[1] == [10]
    assert knots("y ~ s(x, k = 6) + (1 | id)", wave())[1] == [6]
    assert knots("y ~ s(x) + (1 | id)", wave().eval("x = (4 * x) // 1"))[1] == [4]
