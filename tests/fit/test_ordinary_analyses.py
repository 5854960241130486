"""Ordinary requests whose answer must be right, or else an error that names the cause."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import BRISK, QUICK, TINY, quietly
from numpy.testing import assert_allclose
from scipy import stats

import pybequt as bq


def panel(subjects=60, rows=4):
    rng = np.random.default_rng(1)
    subject, t = np.divmod(np.arange(subjects * rows), rows)
    data = pd.DataFrame({"id": subject, "t": t * 1.0, "arm": np.array(["a", "b"])[subject % 2]})
    data["visit"] = "V" + data["t"].astype(int).astype(str)
    data["site"] = np.array(list("ABCDEF"))[subject % 6]
    return data.assign(b=rng.normal(size=subjects)[subject], e=rng.normal(size=len(t)))


@pytest.mark.parametrize("response", ["sqrt(30 - y)", "log(30 - y)", "I(1 / y)"])
def test_a_centile_is_of_the_measured_column(response):
    data = panel().eval("y = 20 + b + e")
    fit = quietly(bq.lsmm, f"{response} ~ t + (1 | id)", data, **QUICK)
    assert_allclose(fit.centiles()["centile"], 100 * data["y"].rank(pct=True), atol=9)
    ax = fit.plot_centiles("t", [10, 90]).axes[0]
    assert "centiles of y" in ax.get_title()
    high, low = ax.lines[-2:]
    assert high.get_label().startswith("90th")
    assert (high.get_ydata() < low.get_ydata()).all()
    assert float(high.get_label()[6:-2]) == pytest.approx(90, abs=4)


def test_a_chart_gives_its_worst_band():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"age": np.linspace(0, 1, 4000), "y": rng.normal(size=4000)})
    data.loc[2000:2199, "y"] -= 1
    fit = quietly(bq.lsmm, "y ~ age", data, **QUICK)
    label = fit.plot_centiles("age", 50).axes[0].lines[-1].get_label()
    assert float(label[6:-2]) == pytest.approx(100 * stats.norm.cdf(0.95), abs=6)


def test_a_given_centre_counts_or_is_refused():
    data = panel().assign(y=lambda d: d["b"] + d["e"] + 6 * (d["site"] == "F"))
    fit = quietly(bq.lsmm, "y ~ t + (1 | id) + (1 | site)", data, **QUICK)
    points, median = fit.plot_centiles("t", 50, {"site": "F"}).axes[0].lines
    assert len(points.get_xdata()) == 40
    assert_allclose(median.get_ydata(), data.query("site == 'F'")["y"].mean(), atol=0.6)
    for call, cause in [
        (lambda: fit.plot_centiles("t", given={"site": "Z"}), "no fitted site"),
        (lambda: fit.plot_centiles("t", given={"id": 1}), "do not count"),
        (lambda: fit.contrast("t", given={"site": "F"}), "do not count"),
        (lambda: fit.effect("t", subject="history"), "must be one of"),
    ]:
        with pytest.raises(bq.PyBeQutError, match=cause):
            call()


@pytest.mark.parametrize("terms", ["arm:visit", "arm * visit", "0 + arm:visit"])
def test_an_interaction_with_an_empty_cell_gives_the_cells_means(terms, tmp_path):
    data = panel().eval("y = t * (arm == 'b') + e").query("arm == 'a' or t > 0")
    fit = bq.load(quietly(bq.lsmm, f"y ~ {terms}", data, **BRISK).save(tmp_path / "fit.nc"))
    means = data.groupby(["arm", "visit"])["y"].transform("mean")
    assert_allclose(fit.predict(predictive=False)["mu"], means, atol=0.04)
    assert fit.term_tests()["df"].sum() == 6
    assert list(fit.effect("visit", given={"arm": "b"})["visit"]) == ["V1", "V2", "V3"]
    with pytest.raises(bq.PyBeQutError, match="arm = b, visit = V0"):
        fit.predict({"arm": "b", "visit": "V0"})


def test_a_factor_is_tested_alike_with_and_without_an_intercept():
    data = panel().eval("y = 100 + e")
    tests = [quietly(bq.lsmm, f"y ~ {k} + site", data, **BRISK).term_tests() for k in (0, 1)]
    assert [table["df"].item() for table in tests] == [5, 5]
    assert_allclose(
        [t["p_value"].item() for t in tests], smf.ols("y ~ site", data).fit().f_pvalue, atol=0.1
    )


def test_a_weighted_mean_with_clusters_has_the_cluster_robust_error():
    data = panel(120).eval("y = b + e").eval("w = 1 + id % 3")
    row = quietly(bq.lsmm, "y | weights(w) ~ arm", data, cluster="id", **BRISK).summary().iloc[1]
    by_cluster = {"cov_type": "cluster", "cov_kwds": {"groups": data["id"]}}
    reference = smf.wls("y ~ arm", data, weights=data["w"]).fit(**by_cluster)
    assert row["estimate"] == pytest.approx(reference.params.iloc[1], abs=0.02)
    assert row["sd"] == pytest.approx(reference.bse.iloc[1], rel=0.15)


@pytest.mark.parametrize(
    ("model", "arguments"),
    [(bq.drm, {}), (bq.lslqmm, {"scale": "~ t"}), (bq.aldrm, {"scale": "~ 1", "skewness": "~ 1"})],
)
def test_every_model_takes_clusters_in_place_of_random_effects(model, arguments):
    data = panel().eval("y = b + e")
    fit = quietly(model, "y ~ arm", data, cluster="id", **arguments, **QUICK)
    row = fit.summary().loc["beta[arm[b]]"]
    assert row["sd"] > 1.2 * fit.summary(robust=False).loc["beta[arm[b]]", "sd"]
    with pytest.raises(bq.PyBeQutError, match="without random effects"):
        model("y ~ arm + (1 | id)", data, cluster="site", **arguments, **TINY)


def test_a_trend_and_a_cycle_of_one_time():
    data = panel(10, 96).eval("mean = cos(t * 0.2618) + ((t - 48) / 40) ** 2")
    fit = quietly(bq.lsmm, "y ~ s(t) + s(t, period = 24)", data.eval("y = mean + e / 3"), **QUICK)
    assert_allclose(fit.predict(predictive=False)["mu"], data["mean"], atol=0.25)
    assert list(fit.term_tests().loc["location"].index) == ["s(t)", "s(t, period = 24)"]


@pytest.mark.parametrize("precision", [np.float64, np.float32])
def test_times_that_differ_by_rounding_errors_are_one_knot(precision):
    data = panel().eval("y = t + e")
    entry = (20 + 5 * data["b"]).astype(precision)
    data["years"] = (entry + (0.3 * data["t"]).astype(precision)) - entry
    assert data["years"].nunique() > 4
    with pytest.raises(bq.PyBeQutError, match="only 4 distinct"):
        bq.lsmm("y ~ s(years, k = 5)", data, **TINY)


def test_a_curve_warns_beyond_its_own_group():
    data = panel(20, 12).eval("y = e").query("arm == 'a' or t < 5")
    fit = quietly(bq.lsmm, "y ~ s(t, by = arm)", data, **TINY)
    with pytest.warns(bq.PyBeQutWarning, match=r"arm\[b\] was fitted from 0 to 4"):
        fit.predict({"t": 11, "arm": "b"})


def test_a_truth_goes_by_its_labels():
    design = panel(400)
    truth = {"beta": {"arm[b]": 5, "Intercept": 0, "t": 0}, "xi": [-3]}
    terms = ["t", "Intercept"]
    truth["Sigma_b"] = pd.DataFrame(np.diag([1e-6, 4]), terms, terms)
    data = bq.simulate("lsmm", "y ~ t + arm + (t | id)", design, truth, seed=1)
    assert_allclose(data.groupby("arm")["y"].agg(["mean", "std"]), [[0, 2], [5, 2]], atol=0.4)
    other_reference = pd.Series({"Intercept": 5, "t": 0, "arm[a]": -5}).to_xarray()
    with pytest.raises(bq.PyBeQutError, match="same reference level"):
        bq.simulate("lsmm", "y ~ t + arm + (t | id)", design, truth | {"beta": other_reference})


def test_a_normal_marker_takes_no_tau():
    marker = ("log_bili ~ (1 | id)", bq.datasets.pbc(), "Surv(years, death) ~ 1", "year")
    with pytest.raises(bq.PyBeQutError, match="Leave it out"):
        bq.joint_model(*marker, family="normal", tau=0.5)


@pytest.mark.parametrize(
    ("term", "remedy"),
    [("ar(t, id)", "autocorrelation"), ("pb(t)", r"s\(x\)"), ("`a dose`", r"factor\(`a dose`\)")],
)
def test_an_error_has_our_spelling(term, remedy):
    data = panel().assign(y=lambda d: d["e"], **{"a dose": ["1", "2"] * 119 + ["3", "none"]})
    with pytest.raises(bq.PyBeQutError, match=remedy):
        bq.lsmm(f"y ~ {term}", data)


def test_several_orders_answer_together():
    data = panel(100).eval("y = t + e")
    fits = quietly(bq.lqm, "y ~ t + arm", data, [0.25, 0.75], **QUICK)
    assert_allclose(fits.contrast("t", values=[0, 1])["estimate"], 1, atol=0.2)
    assert fits.term_tests().loc[0.75].equals(fits[0.75].term_tests())
    effect = fits.effect("t", values=[0, 3])
    assert_allclose(effect[["q0.25", "q0.75"]], [[-0.67, 0.67], [2.33, 3.67]], atol=0.35)
    assert "each of the orders 0.25 and 0.75" in fits.methods()


def test_huge_weights_are_as_any_equal_weights():
    fit = quietly(bq.lqm, "e | weights(w) ~ t", panel().assign(w=1e307), **TINY)
    assert_allclose(fit._posterior.design.response.weight, 1)
