"""A population's quantiles from clustered and weighted rows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from compiled import narrow_priors, position_for
from helpers import BRISK, QUICK, assert_same_draws, assert_same_posterior, cohort, design, quietly
from helpers import model as described_by
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from small_models import ragged

import pybequt as bq
from pybequt.cli import main

WEIGHTED = "log_bili | weights(w) ~ year + drug + age10"


def visits():
    pbc = bq.datasets.pbc()
    return pbc.assign(w=1 / pbc.groupby("id")["id"].transform("size"))


def informative(rows=4000):
    """High values of y = 1 + x + N(0, 1) are sampled more often."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=rows)
    error = rng.normal(size=rows)
    chance = np.where(error > 0, 0.8, 0.2)
    return pd.DataFrame({"x": x, "y": 1 + x + error, "w": 1 / chance})[rng.random(rows) < chance]


@pytest.fixture(scope="module")
def weighted():
    return quietly(bq.lqm, WEIGHTED, visits(), cluster="id", **BRISK)


def assert_agrees_with_quantreg(fit, estimates, errors):
    """The errors are from 1,000 resamples of the subjects."""
    table = fit.summary()[:4]
    assert np.abs((table["mean"] - estimates) / errors).max() < 0.5
    assert (table["sd"] / errors).between(0.75, 1.33).all()


def test_weighted_and_clustered_estimates_are_quantreg_s(weighted):
    estimates, errors = [0.743, -0.0481, -0.060, 0.000], [0.187, 0.0257, 0.200, 0.0834]
    assert_agrees_with_quantreg(weighted, estimates, errors)
    assert "intervals are robust" in repr(weighted)


def test_clustered_estimates_are_quantreg_s():
    data = cohort("cholesterol")
    fit = quietly(bq.lqm, "cholst ~ year + sex + age", data, 0.9, cluster="id", **BRISK)
    assert_agrees_with_quantreg(fit, [168.7, 3.939, -2.36, 2.424], [38.3, 0.764, 14.7, 0.920])


def test_bands_contrasts_and_folds_go_by_cluster(weighted):
    row = weighted.summary().loc["beta[age10]"]
    change = weighted.contrast("age10", values=[0, 1]).iloc[0]
    assert_allclose(change[["lower", "upper"]].tolist(), row[["2.5%", "97.5%"]].tolist(), 1e-2)
    band = weighted.effect("year", values=[0], given={"drug": 0, "age10": 0}).iloc[0]
    intercept = weighted.summary().loc["beta[Intercept]"]
    assert band["q0.5_upper"] == pytest.approx(intercept["97.5%"])
    scores = quietly(weighted.cross_validate, folds=2, iterations=200, cores=1, progress=False)
    assert scores["fold"].groupby(visits()["id"]).nunique().max() == 1
    mean = np.average(scores["log_density"], weights=visits()["w"])
    assert scores.summary().loc[("log density", "mean"), "held out"] == pytest.approx(mean)


def test_weights_undo_informative_sampling_in_every_answer():
    data = informative()
    fit = bq.lsmm("y | weights(w) ~ x", data, **BRISK)
    theirs = smf.wls("y ~ x", data, weights=data["w"]).fit(cov_type="HC3")
    table = fit.summary(robust=True)
    assert_allclose(table["mean"][:2], theirs.params, atol=0.005)
    assert_allclose(table["robust_sd"][:2], theirs.bse, rtol=0.12)
    assert (
        table.loc["xi[Intercept]", "robust_2.5%"] < 0 < table.loc["xi[Intercept]", "robust_97.5%"]
    )
    draws = fit.predict_draws({"x": [0]}, "mean", draws=3000)
    assert draws.std().item() == pytest.approx(table.loc["beta[Intercept]", "robust_sd"], rel=0.02)
    assert draws.std().item() > 1.15 * table.loc["beta[Intercept]", "sd"]
    shares = fit.calibration()
    assert np.abs((shares["observed"] - shares.index) / shares["se"]).max() < 3
    assert fit.c_gamma() < 0.02
    assert quietly(bq.lsmm, "y ~ x", data, **QUICK).summary().loc["beta[Intercept]", "2.5%"] > 1.3


def test_an_average_contrast_is_weighted():
    data = informative(600).assign(g=lambda rows: rows["y"] - rows["x"] > 1)
    fit = quietly(bq.lqm, "y | weights(w) ~ x * g", data, **QUICK)
    beta = fit.summary()["mean"]
    expected = beta["beta[x]"] + beta.iloc[3] * np.average(data["g"], weights=data["w"])
    ours = fit.contrast("x", values=[0, 1], average=True)["estimate"].item()
    assert ours == pytest.approx(expected)


SKEWED = {"scale": "~ z", "skewness": "~ x"}
FAMILIES = [("lqm", {"tau": 0.3}), ("lsmm", {"scale": "~ z"}), ("aldrm", SKEWED), ("drm", SKEWED)]


def counted():
    """With weights of 2 and of a half."""
    data = ragged()[:84]
    return data.assign(w=np.resize([2, 0.5, 0.5], len(data)))


@pytest.mark.parametrize(("model", "arguments"), FAMILIES)
def test_a_weight_multiplies_the_log_likelihood_and_its_gradient(model, arguments):

    def log_posterior(formula, data):
        described = described_by(formula, data, model, **arguments)
        priors = narrow_priors(
            described_by("y | cens(side) ~ x", counted(), model, **arguments), ""
        )
        position = position_for(described, priors, 20)
        point = {
            p.key: np.full(p.shape, 4.0 if p.name == "nu" else 0.0) for p in described.parameters
        }
        moved = {name: value + 0.3 for name, value in point.items()}
        return position, position.place(moved) - position.place(point)

    data = counted()
    position, ours = log_posterior("y | cens(side) + weights(w) ~ x", data)
    heavy, light = data[data["w"] > 1], data[data["w"] < 1]
    once, twice, whole = (
        log_posterior("y | cens(side) ~ x", pd.concat(rows))[1]
        for rows in ([heavy], [heavy, heavy], [heavy, heavy, light])
    )
    assert once != twice
    assert ours == pytest.approx((twice + whole) / 2, abs=1e-6)
    (factor,) = position.factors
    theta = factor.at.theta.values.copy()
    steps = 1e-6 * np.eye(len(theta))
    values = position.evaluate(factor, np.vstack([theta + steps, theta - steps]))[1]
    gradient = position.evaluate(factor, theta[None])[0][0]
    assert_allclose(gradient, np.subtract(*np.split(values, 2)) / 2e-6, atol=1e-4, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "arguments"), FAMILIES)
def test_jags_has_the_same_weighted_posterior(model, arguments):
    left = "y | weights(w)" if model == "aldrm" else "y | cens(side) + weights(w)"
    options = BRISK | arguments | {"chains": 2, "iterations": 5000}
    by_engine = (
        quietly(getattr(bq, model), f"{left} ~ x", counted(), **options | {"engine": engine})
        for engine in ("jags", "numba")
    )
    assert_same_posterior(*(fit.summary(robust=False) for fit in by_engine))


def test_zero_weights_the_scale_of_the_weights_and_the_rows_order_change_nothing():
    data = informative(300)
    unwanted = pd.DataFrame({"x": [50, 1], "y": [np.nan, 1e6], "w": 0})
    other = pd.concat([unwanted, data[::-1].assign(w=8 * data["w"][::-1])])
    fits = [quietly(bq.lqm, "y | weights(w) ~ x", rows, **QUICK) for rows in (data, other)]
    assert fits[1].info["dropped"] == 0
    assert_allclose(*(fit.summary(robust=True).dropna() for fit in fits), rtol=1e-4)


def test_clusters_leave_the_posterior_alone():
    fits = [quietly(bq.lqm, "y ~ x", ragged(), cluster=name, **QUICK) for name in (None, "id")]
    assert_same_draws(*fits)
    assert fits[1].summary()["sd"].iloc[0] > fits[0].summary(robust=True)["robust_sd"].iloc[0]


def test_few_clusters_in_the_tail_widen_the_interval_beyond_their_leverage():
    """Twenty equal clusters have 19 degrees of freedom, but about two lie above this quantile."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"id": np.arange(200) // 10})
    data["y"] = rng.normal(size=20)[data["id"]] + 0.1 * rng.normal(size=200)
    row = quietly(bq.lqm, "y ~ 1", data, 0.9, cluster="id", **BRISK).summary().iloc[0]
    multiple = (row["97.5%"] - row["mean"]) / row["sd"]
    assert stats.t.ppf(0.975, 5) < multiple < stats.t.ppf(0.975, 1.5)


def test_a_stored_fit_is_the_same_and_has_no_information_criteria(weighted, tmp_path):
    loaded = bq.load(weighted.save(tmp_path / "fit.nc"))
    assert_frame_equal(loaded.summary(), weighted.summary())
    assert "weighted by w" in loaded.methods()
    for refused in (loaded.criteria, lambda: bq.compare({"a": loaded, "b": weighted})):
        with pytest.raises(bq.PyBeQutError, match="information criteria do not apply"):
            refused()


@pytest.mark.slow
def test_the_command_line_and_the_report(tmp_path, capsys):
    visits().assign(bili=np.exp(visits()["log_bili"])).to_csv(file := tmp_path / "d.csv")
    command = ["fit", str(file), "--formula", "log(bili) | weights(w) ~ s(year, k = 4) + drug"]
    command += ["--cluster", "id", "--tau", "0.5", "0.9", "--iterations", "600", "--thin", "1"]
    assert main([*command, "--quiet", "--seed", "1", "--out", str(tmp_path)]) == 0
    assert "312" in capsys.readouterr().out
    assert (tmp_path / "centiles.png").exists()
    page = (tmp_path / "tau0.9" / "report.html").read_text()
    assert "312 clusters (id)" in page
    assert "WAIC" not in page
    fit = tmp_path / "tau0.9" / "fit.nc"
    assert main(["predict", str(fit), "--back-transform", "--out", str(tmp_path / "p.csv")]) == 0
    ours = pd.read_csv(tmp_path / "p.csv")["q0.9"]
    assert_allclose(ours, np.exp(bq.load(fit).predict()["q0.9"]))
    assert main(["contrast", str(fit), "drug", "--back-transform", "--ratio"]) == 0
    assert "Ratios of the population's q0.9 of bili" in capsys.readouterr().out


def test_a_tail_of_few_clusters_gets_a_warning():
    data = informative().assign(id=lambda rows: rows.index % 26)
    with pytest.warns(bq.PyBeQutWarning, match="26 clusters.*only about 0.8 of them"):
        bq.lqm("y ~ x", data, 0.97, cluster="id", **QUICK | {"iterations": 20})


def test_a_few_heavy_weights_get_a_warning():
    with pytest.warns(bq.PyBeQutWarning, match="Half of the total weight rests on 2 of the 85"):
        design("y | weights(w) ~ x", ragged().assign(w=[100] * 3 + [1] * 82), "lqm")


@pytest.mark.parametrize(
    ("formula", "arguments", "message"),
    [
        ("y ~ x", {"cluster": "gaps"}, "cluster 'gaps' is missing in rows 0"),
        ("y ~ x", {"cluster": "zero"}, "a single cluster"),
        ("y ~ x", {"cluster": "ward"}, "no column 'ward'"),
        ("y ~ x", {"cluster": ["id"]}, "must be the name"),
        ("y | weights(x) ~ z", {}, "cannot be negative"),
        ("y | weights(gaps) ~ x", {}, "weight is missing in rows 0"),
        ("y | weights(zero) ~ x", {}, "all weights are zero"),
        ("y | weights(1 / zero) ~ x", {}, "infinite"),
        ("y | weights(t, t) ~ x", {}, r"Write y \| weights\(w\)"),
        ("y | weights(t) + weights(t) ~ x", {}, "Cannot read"),
        ("y ~ x + weights(t)", {}, "belongs after the response"),
        ("y | weights(t) ~ x + (1 | id)", {}, "bias.*as cluster"),
    ],
)
def test_mistakes_are_named(formula, arguments, message):
    data = ragged().assign(zero=0, gaps=lambda rows: rows["id"].where(rows["id"] > 0))
    with pytest.raises(bq.PyBeQutError, match=message):
        bq.lqm(formula, data, **arguments)


def test_clusters_do_not_go_with_random_effects():
    with pytest.raises(bq.PyBeQutError, match="without random effects"):
        bq.lqmm("y ~ x + (1 | id)", ragged(), cluster="centre")
