import arviz_stats
import numpy as np
import pandas as pd
import pytest
from helpers import DATA, MILK, QUICK, TINY, few_cows, quietly, scipy_al, scipy_family
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

import pybequt as bq
from pybequt.assessment.point_criteria import Scored, c_gamma_by_subject
from pybequt.design import Response
from pybequt.simulation.presets import PAPER


def test_c_gamma_of_a_case_worked_out_on_paper():
    # AL(0, 1, 1/2) has the quartiles −1.386, 0 and 1.386. Strictly below them lie 1/4, 1/4 and
    # 3/4 of subject a (its 0 is not below 0), and 0, 0 and 1/2 of subject b.
    y, subject = np.array([-2, 0, 1, 3, 0.5, 2]), np.array([0, 0, 0, 0, 1, 1])
    scored = Scored(Response.measured(y), bq.AsymmetricLaplace(), subject, pd.Index(["a", "b"]))
    absolute = c_gamma_by_subject(scored, "quartiles", "absolute")
    assert absolute.to_dict() == pytest.approx({"a": 1 / 12, "b": 1 / 3})
    assert_allclose(c_gamma_by_subject(scored, [0.25, 0.5, 0.75], "squared"), [1 / 48, 1 / 8])


def test_c_gamma_weights_subjects_equally_also_on_held_out_rows(fit):
    rows = fit.data.sample(60, random_state=1)
    quantiles = fit.predict(rows, [0.1, 0.5, 0.9], predictive=False).filter(regex="^q")
    shares = quantiles.gt(rows["protein"], axis=0).groupby(rows["cow"]).mean()
    expected = (shares - [0.1, 0.5, 0.9]).abs().mean(axis=1)
    assert_allclose(fit.c_gamma("tails", by_subject=True, newdata=rows), expected)
    assert fit.c_gamma("tails", newdata=rows) == pytest.approx(expected.mean())
    with pytest.raises(bq.PyBeQutError, match="'deciles', 'quartiles', 'tails'"):
        fit.c_gamma("decile")


def test_criteria_against_direct_sums(any_fit):
    ours = quietly(any_fit.criteria, loo=False)
    y = any_fit.data.iloc[:, 0].to_numpy()
    tree, at_means = any_fit.idata_with(log_likelihood=True), any_fit.predict(predictive=False)
    # A joint model's events are further terms.
    terms = np.concatenate([draws.to_numpy() for draws in tree["log_likelihood"].values()], axis=2)
    pointwise = terms.reshape(-1, terms.shape[2])
    deviance = -2 * pointwise.sum(axis=1)
    of_means = scipy_family(at_means).logpdf(y).sum()
    if events := any_fit._posterior.model.events:
        of_means += events.log_likelihood(any_fit._posterior.means()).sum()
    lppd = logsumexp(pointwise, axis=0, b=1 / len(pointwise)).sum()
    expected = {
        "MSE mean": ((y - scipy_family(at_means).mean()) ** 2).mean(),
        "MAE median": np.abs(y - scipy_family(at_means).median()).mean(),
        "MAE mode": np.abs(y - at_means["mu"]).mean(),
        "MMSE tails": any_fit.c_gamma("tails", "squared"),
        "DIC": 2 * deviance.mean() + 2 * of_means,
        "DIC (variance)": deviance.mean() + deviance.var(ddof=1) / 2,
        "WAIC": -2 * (lppd - pointwise.var(axis=0, ddof=1).sum()),
    }
    assert ours[list(expected)].to_dict() == pytest.approx(expected)
    assert "log_likelihood" not in any_fit.idata.children


@pytest.mark.filterwarnings("ignore:.*Pareto")
def test_loo_and_the_pointwise_groups(fits):
    fit = fits("lslqmm")
    tree = fit.idata_with(log_likelihood=True, posterior_predictive=True)
    assert fit.criteria()["LOOIC"] == pytest.approx(-2 * arviz_stats.loo(tree).elpd, abs=0.5)
    draw, row = (
        tree["posterior"].to_dataset().isel(chain=1, draw=17).sel(subject=4),
        fit.data.iloc[0],
    )
    z = np.array([1, row["week10"]])
    mu, log_sigma = (
        (draw["beta"].values[:2] + draw["b"].values) @ z,
        draw["xi"].values @ z + draw["u"].item(),
    )
    assert tree["log_likelihood"]["y"][1, 17, 0] == pytest.approx(
        scipy_al(mu, np.exp(log_sigma), 0.3).logpdf(row["protein"])
    )
    assert tree["posterior_predictive"]["y"].shape == (2, 300, len(fit.data))
    assert fit.idata_with(log_likelihood=True, draws=100)["posterior"].sizes["draw"] == 50


def test_arviz_s_loo_warning_reaches_the_user():
    data = few_cows(10).assign(protein=lambda d: d["protein"].mask(d.index == d.index[0], 9))
    with pytest.warns(bq.PyBeQutWarning, match="unreliable for.*ArviZ says.*Pareto"):
        bq.lsmm(MILK, data, "~ 1", **QUICK).criteria()


def test_compare_gives_differences_with_errors_over_subjects(fits):
    named = {"ALDRM": fits("aldrm"), "LSMM": fits("lsmm")}
    table = bq.compare(named, loo=False)
    gaps = np.subtract(*(fit.c_gamma(by_subject=True) for fit in named.values()))
    worse = table.loc["MMAE deciles"].max()
    assert_allclose(worse[["difference", "se"]], [abs(gaps.mean()), stats.sem(gaps)])
    assert (
        table["value"].unstack(sort=False).loc["WAIC", "LSMM"]
        == quietly(fits("lsmm").criteria)["WAIC"]
    )


def test_errors_of_the_criteria_that_add_up_over_subjects(fits):
    named, by_row = {"ALDRM": fits("aldrm"), "LSMM": fits("lsmm")}, []
    for fit in named.values():
        y, tree = fit.data["protein"], fit.idata_with(log_likelihood=True)
        pointwise = tree["log_likelihood"]["y"].to_numpy().reshape(-1, len(y))
        lppd = logsumexp(pointwise, axis=0, b=1 / len(pointwise))
        shares = {
            "WAIC": 2 * (pointwise.var(axis=0, ddof=1) - lppd),
            "DIC": 2 * scipy_family(fit.predict(predictive=False)).logpdf(y)
            - 4 * pointwise.mean(axis=0),
            "MSE mean": (y - fit.predict(predictive=False)["mean"]) ** 2 / len(y),
        }
        by_row.append(pd.DataFrame(shares))
    gaps = (by_row[0] - by_row[1]).groupby(fit.data["cow"]).sum()
    errors = quietly(bq.compare, named)["se"].groupby("criterion").max()
    assert_allclose(errors[list(gaps)], gaps.std() * np.sqrt(len(gaps)))
    assert errors["LOOIC"] == pytest.approx(errors["WAIC"], rel=0.2)


def test_an_lqm_is_compared_over_the_subjects_of_a_mixed_model(fits):
    lqm = bq.lqm("protein ~ week10", few_cows()[::-1], **TINY)
    table = bq.compare({"LQM": lqm, "LSMM": fits("lsmm")}, loo=False)
    below = (
        lqm.predict(quantiles=[0.1, 0.5, 0.9]).filter(regex="^q").gt(lqm.data["protein"], axis=0)
    )
    expected = (below.groupby(few_cows()["cow"]).mean() - [0.1, 0.5, 0.9]).abs().mean(axis=None)
    assert table.loc[("MMAE tails", "LQM"), "value"] == pytest.approx(expected)
    assert table.loc[("WAIC", "LQM"), "se"] > 0


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        (f"abs(protein - 3){MILK[7:]}", lambda d: d, "different responses"),
        (MILK, lambda d: d[1:], "different rows"),
        (MILK, lambda d: d.assign(protein=d["protein"] * 10), "different rows or values"),
    ],
)
def test_fits_of_other_rows_or_responses_are_refused(fit, formula, change, message):
    with pytest.raises(bq.PyBeQutError, match=message):
        bq.compare({"one": fit, "other": bq.lqmm(formula, change(few_cows()), **TINY)})


def test_residuals_expose_a_normal_model_of_skewed_data_and_pass_the_right_one():
    rows = pd.DataFrame({"id": np.repeat(np.arange(25), 24)})
    parts = {"formula": "y ~ (1 | id)", "scale": "~ 1"}
    truth = {"beta": 2, "Sigma_b": 1, "xi": -1, "alpha": -1.4}
    data = bq.simulate("aldrm", data=rows, truth=truth, skewness="~ 1", seed=1, **parts)
    right, wrong = (
        bq.aldrm(data=data, skewness="~ 1", **parts, **QUICK),
        bq.lsmm(data=data, **parts, **QUICK),
    )
    assert stats.shapiro(wrong.residuals()).pvalue < 1e-8
    assert stats.shapiro(right.residuals()).pvalue > 0.01
    assert stats.kstest(right.residuals(), "norm").pvalue > 0.01
    cdf = right.predict(at="y", predictive=False)["cdf"]
    assert_allclose(right.residuals(at_means=True), stats.norm.ppf(cdf))


@pytest.mark.slow
def test_on_the_paper_s_design_the_aldrm_wins_and_covers_held_out_rows():
    data = pd.read_csv(DATA / "paper_n200_m50.csv")
    options = {"iterations": 1000, "thin": 2, "chains": 2, "seed": 1, "progress": False}
    arguments = {"formula": PAPER.formula, "scale": PAPER.scale, "engine": "numba", **options}
    table = bq.compare(
        {
            "ALDRM": bq.aldrm(data=data, skewness=PAPER.skewness, **arguments),
            "LSLQMM": bq.lslqmm(data=data, **arguments),
            "LSMM": bq.lsmm(data=data, **arguments),
        },
        loo=False,
    )
    assert set(table["value"].unstack().filter(like="MM", axis=0).idxmin(axis=1)) == {"ALDRM"}

    new = data[data["id"] > 150]
    held_out = data.drop(new.index).sample(frac=0.2, random_state=1)
    fit = bq.aldrm(
        data=data.drop(new.index).drop(held_out.index), skewness=PAPER.skewness, **arguments
    )
    later = new[new["time"] > 5]
    for rows, how in (
        (held_out, {"predictive": True}),
        (later, {"history": new.drop(later.index)}),
    ):
        bounds = fit.predict(rows, [0.05, 0.25, 0.75, 0.95], draws=400, **how)
        for low, high in ((0.05, 0.95), (0.25, 0.75)):
            covered = (
                rows["y"].between(bounds[f"q{low}"], bounds[f"q{high}"]).groupby(rows["id"]).mean()
            )
            assert abs(covered.mean() - (high - low)) < 3 * covered.sem()
