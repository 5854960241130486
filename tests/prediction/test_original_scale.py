"""Answers in the units of y, and a population's centiles, against SciPy and true values."""

import io

import numpy as np
import pandas as pd
import pytest
from helpers import BRISK, QUICK, design, quietly, scipy_al
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import pybequt as bq
from pybequt.cli import main
from pybequt.design.transformation import find_transformation

ROW = {"x": [0.5]}


def growth(subjects=60, seed=1):
    """log y has a random intercept of sd 0.4, and errors of sd 0.3."""
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(subjects), 5)
    x = rng.uniform(size=len(subject))
    log_y = 1 + x + 0.4 * rng.normal(size=subjects)[subject] + 0.3 * rng.normal(size=len(x))
    return pd.DataFrame({"id": subject, "x": x, "g": subject % 2, "y": np.exp(log_y)})


@pytest.fixture(scope="module")
def lognormal():
    return quietly(bq.lsmm, "log(y) ~ x + (1 | id)", growth(), **BRISK)


@pytest.mark.parametrize(
    "left",
    [
        "y",
        "I(y / 10 - 1)",
        "log(y)",
        "log10(2 * y + 1)",
        "log2(y)",
        "log(y, base = 3)",
        "log1p(y)",
        "sqrt(y + 3)",
        "qlogis((y + 1) / 102)",
        "I(100 * log(50 - y) - pi)",
    ],
)
def test_a_response_is_inverted_with_its_jacobian(left):
    built = design(f"{left} ~ x", growth())
    transformation, y = find_transformation(built), growth()["y"]
    assert_allclose(transformation.inverse(built.y), y)
    assert_allclose(transformation.forward(y), built.y)
    slope = (transformation.forward(y + 1e-6) - transformation.forward(y - 1e-6)) / 2e-6
    assert_allclose(
        transformation.jacobian(y), slope if transformation.is_increasing else -slope, rtol=1e-5
    )


@pytest.mark.parametrize(
    "left",
    ["abs(y)", "log(y / x)", "log(log(y + 1))", "I(y * y)", "I(1 / y)", "I(y + y %in% c(1, 2))"],
)
def test_others_are_refused(left):
    fit = quietly(bq.lqm, f"{left} ~ g", growth(8), **QUICK | {"iterations": 20})
    with pytest.raises(bq.PyBeQutError, match="cannot be inverted"):
        fit.predict(back_transform=True)


@pytest.mark.parametrize("subject", ["typical", "population"])
def test_a_normal_logarithm_gives_the_lognormal(lognormal, subject):
    modelled = lognormal.predict(ROW, subject=subject, predictive=False).iloc[0]
    theirs = stats.lognorm(np.sqrt(modelled["variance"]), scale=np.exp(modelled["mean"]))
    table = lognormal.predict(
        ROW, 0.9, subject=subject, predictive=False, at=4, between=(-1, 6), back_transform=True
    )
    expected = {"mean": theirs.mean(), "variance": theirs.var(), "median": theirs.median()}
    expected |= {"q0.9": theirs.ppf(0.9), "density": theirs.pdf(4), "cdf": theirs.cdf(4)}
    expected["probability"] = theirs.cdf(6)
    assert table.iloc[0][list(expected)].to_dict() == pytest.approx(expected)
    assert "mode" not in table
    assert subject in table.attrs["whose"]


def test_contrasts_draws_and_figures_follow(lognormal):
    ratio = lognormal.contrast("x", values=[0, 1], ratio=True, back_transform=True)
    difference = lognormal.contrast("x", values=[0, 1])
    assert_allclose(ratio[["lower", "upper"]], np.exp(difference[["lower", "upper"]]), rtol=1e-4)
    simulated = [lognormal.posterior_predictive(draws=3, seed=1, back_transform=b) for b in (0, 1)]
    assert_allclose(np.exp(simulated[0]), simulated[1])
    (ax,) = lognormal.plot_effect("x", "q0.9", back_transform=True).axes
    assert (ax.get_ylabel(), ax.get_title()) == (
        "0.9-quantile of y",
        "The typical subject's distribution",
    )
    plain, back = (
        lognormal.plot_trajectories("x", 3, back_transform=b).axes[0].lines for b in (False, True)
    )
    assert_allclose(back[0].get_ydata(), np.exp(plain[0].get_ydata()))
    assert_allclose(back[-1].get_ydata(), growth().query("id == 3")["y"])
    assert lognormal.plot_maps("x", 3, back_transform=True).axes[0].get_ylabel() == "y"


@pytest.mark.parametrize(
    ("left", "inverse"),
    [
        ("log(y)", np.exp),
        ("sqrt(y)", lambda z: max(z, 0) ** 2),
        ("qlogis(1 - y / 50)", lambda z: 50 * special.expit(-z)),
    ],
)
def test_an_al_s_moments_are_those_of_y(left, inverse):
    fit = quietly(bq.aldrm, f"{left} ~ x", growth(), "~ 1", "~ 1", **QUICK)
    mu, sigma, tau = fit.predict(ROW).iloc[0][["mu", "sigma", "tau"]]
    density = scipy_al(mu, sigma, tau).pdf
    first, second = (
        integrate.quad(lambda z, k=k: inverse(z) ** k * density(z), mu - 40, mu + 80, points=[mu])[
            0
        ]
        for k in (1, 2)
    )
    table = fit.predict(ROW, back_transform=True, predictive=False).iloc[0]
    assert table["mean"] == pytest.approx(first, rel=1e-3)
    assert table["variance"] == pytest.approx(second - first**2, rel=0.01)
    assert table["q0.1"] < table["q0.9"]


def test_a_population_s_bounded_mean_is_that_of_simulated_subjects():
    fit = quietly(bq.lsmm, "qlogis(y / 50) ~ x + (1 | id)", growth(), "~ (1 | id)", **QUICK)
    asked = {"subject": "population", "back_transform": True}
    simulated = fit.posterior_predictive(ROW, draws=100_000, seed=1, **asked).iloc[0]
    table = fit.predict(ROW, predictive=True, **asked).iloc[0]
    assert table["mean"] == pytest.approx(simulated.mean(), rel=0.01)
    assert table["variance"] == pytest.approx(simulated.var(), rel=0.05)


def test_a_mean_that_does_not_exist_says_so():
    fit = quietly(bq.drm, "log(y) ~ x", growth(), **QUICK)
    with pytest.warns(bq.PyBeQutWarning, match="'mean', 'variance' may not exist"):
        table = fit.predict(ROW, back_transform=True)
    assert table[["mean", "variance"]].isna().all(axis=None)
    assert_allclose(table["q0.9"], np.exp(fit.predict(ROW)["q0.9"]))


def test_a_robust_band_maps_through_a_decreasing_transformation():
    fit = quietly(bq.lqm, "log(50 - y) ~ x", growth(), 0.1, cluster="id", **QUICK)
    modelled = fit.effect("x", "q0.1")
    ours = fit.effect("x", "q0.9", back_transform=True)
    assert_allclose(ours.iloc[:, 1:], 50 - np.exp(modelled[["q0.1", "q0.1_upper", "q0.1_lower"]]))


def test_fits_on_different_scales_are_compared_as_densities_of_y(lognormal):
    fits = {"log": lognormal}
    for left in ("y", "log10(y)"):
        fits[left] = quietly(bq.lsmm, f"{left} ~ x + (1 | id)", growth()[::-1], **BRISK)
    table = quietly(bq.compare, fits, loo=False)
    waic = table.loc["WAIC", "value"]
    expected = lognormal.criteria(loo=False)["WAIC"] + 2 * np.log(growth()["y"]).sum()
    assert waic["log"] == pytest.approx(expected)
    assert waic["log10(y)"] == pytest.approx(waic["log"], abs=3)
    assert waic["y"] - waic["log"] > 2 * table.loc[("WAIC", "y"), "se"]
    assert "MSE mean" not in table.index


def test_centiles_are_the_population_s(lognormal):
    rows = growth(4, seed=2).drop(columns="id")
    modelled = lognormal.predict(rows, subject="population", predictive=False)
    z = (np.log(rows["y"]) - modelled["mean"]) / np.sqrt(modelled["variance"])
    assert_allclose(lognormal.centiles(rows), np.column_stack([100 * stats.norm.cdf(z), z]), 1e-6)
    assert lognormal.centiles({"x": 0.5, "y": 1e4})["z"].item() > 10


@pytest.mark.parametrize(
    "family", ["normal", *(pytest.param(name, marks=pytest.mark.slow) for name in ("al", "t"))]
)
def test_new_subjects_fall_below_the_centiles_at_the_stated_rates(family):
    planned = growth(1000).drop(columns="y")
    truth = {"beta": [0, 1], "Sigma_b": [0.5], "xi": [-1], "Sigma_u": [0.1]}
    truth |= {"al": {"alpha": [-1]}, "t": {"alpha": [-1], "nu": 5}}.get(family, {})
    parts = {"scale": "~ (1 | id)", "family": family} | (
        {"skewness": "~ 1"} if "alpha" in truth else {}
    )
    data, new = (
        bq.simulate("drm", "y ~ sin(5 * x) + (1 | id)", planned, truth, seed=seed, **parts)
        for seed in (1, 2)
    )
    fit = quietly(bq.drm, "y ~ s(x) + (1 | id)", data, **parts, **QUICK)
    centile = fit.centiles(new.groupby("id").head(1).drop(columns="id"))["centile"]
    for order in (0.03, 0.25, 0.5, 0.9, 0.97):
        # Both cohorts have a binomial error.
        assert abs((centile < 100 * order).mean() - order) < 3.5 * np.sqrt(
            order * (1 - order) / 500
        )


def test_the_chart_has_the_curves_and_the_shares_of_its_rows():
    fit = quietly(bq.lsmm, "log(y) ~ x + g + (1 | id)", growth(), **QUICK)
    (ax,) = fit.plot_centiles("x", [3, 90], {"g": 1}, back_transform=True).axes
    points, upper, _ = ax.lines
    rows = growth().query("g == 1")
    assert sorted(points.get_ydata()) == sorted(rows["y"])
    asked = {"quantiles": 0.9, "subject": "population", "back_transform": True, "predictive": False}
    assert_allclose(
        upper.get_ydata(), fit.predict({"x": upper.get_xdata(), "g": 1}, **asked)["q0.9"]
    )
    assert (
        upper.get_label() == f"90th ({(rows['y'] < fit.predict(rows, **asked)['q0.9']).mean():.1%})"
    )
    assert ax.get_title() == "The population's centiles\ng = 1"
    with pytest.raises(bq.PyBeQutError, match="between 0 and 100"):
        fit.plot_centiles("x", [50, 100])
    with pytest.raises(bq.PyBeQutError, match="several of 'g'"):
        fit.plot_centiles("x", given={"g": [0, 1]})


def test_several_orders_of_lqm_give_the_chart_and_those_of_lqmm_do_not():
    fits = quietly(bq.lqm, "y ~ x", growth(), [0.9, 0.1], cluster="id", **QUICK)
    _, upper, lower = fits.plot_centiles("x").axes[0].lines
    assert_allclose(lower.get_ydata(), fits[0.1].predict({"x": lower.get_xdata()})["q0.1"])
    assert float(upper.get_label()[6:-2]) == pytest.approx(90, abs=1.5)
    mixed = quietly(bq.lqmm, "y ~ x + (1 | id)", growth(), **QUICK)
    with pytest.raises(bq.PyBeQutError, match=r"each subject's quantile.*cluster='id'"):
        mixed.plot_centiles("x")


def test_centiles_on_the_command_line(lognormal, tmp_path, capsys):
    fit = str(lognormal.save(tmp_path / "fit.nc"))
    growth(3, seed=2).to_csv(file := tmp_path / "new.csv", index=False)
    chart = tmp_path / "chart.svg"
    assert main(["centiles", fit, str(file), "--plot", str(chart), "--centiles", "5", "95"]) == 0
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert_allclose(printed["z"], lognormal.centiles(growth(3, seed=2))["z"])
    assert "95th" in chart.read_text()
