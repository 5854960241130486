import warnings

import numpy as np
import pytest
from helpers import (
    FROM_R,
    JOINT,
    MILK,
    QUICK,
    REFERENCE,
    TINY,
    USUAL_ENGINE,
    clustered,
    few_cows,
    model,
    reference_data,
    visits,
)
from numpy.testing import assert_allclose
from scipy import stats

import pybequt as bq
from pybequt.priors import Gamma, InverseWishart, Normal
from pybequt.priors.describe import describe_priors
from pybequt.priors.draws import prior_draws
from pybequt.priors.resolve import resolve_priors


def described(priors, *arguments, **keywords):
    built = model(*arguments, **keywords)
    return dict(describe_priors(built, resolve_priors(priors, built)))


def test_bequt_s_numbers(milk):
    parts = {"scale": "~ (week10 || cow)", "skewness": "~ (week10 | cow)"}
    assert described("bequt", MILK, milk, "aldrm", **parts) == {
        "beta": "Normal(mean 0, sd 3.16)",
        "xi": "Normal(mean 0, sd 3.16)",
        "alpha": "Normal(mean 0, sd 1)",
        "Sigma_b": "inverse-Wishart(scale diag(0.1), df 2)",
        "Sigma_u": "inverse-Gamma(shape 0.1, rate 0.1)",
        "Sigma_a": "inverse-Wishart(scale diag(1), df 2)",
    }
    assert described("bequt", "protein ~ 1", milk, "lqm") == {
        "beta": "Normal(mean 0, sd 31.6)",
        "sigma": "Gamma(shape 0.001, rate 0.001)",
    }


def test_the_joint_model_s_priors_sit_on_r_s_cox_fit():
    built = model("log_bili ~ year + (1 | id)", bq.datasets.pbc(), "qrjm", **JOINT)
    prior = resolve_priors("bequt", built).coefficients["survival"]
    assert_allclose(prior.mean, [0, *FROM_R["cox"]["mean"], 0], atol=1e-5)
    assert_allclose(prior.sd, np.sqrt(10) * np.array([1, *FROM_R["cox"]["se"], 1]), rtol=1e-4)


@pytest.mark.parametrize("effects", ["1", "week10", "week10 + I(week10^2)"])
def test_each_sd_on_orthonormal_columns_is_half_cauchy(milk, effects):
    built = model(f"protein ~ ({effects} | cow)", milk)
    draws = prior_draws(built, resolve_priors("auto", built), 4000, np.random.default_rng(1))
    columns = built.design.rows["location"].random
    root = np.linalg.cholesky(columns.T @ columns / len(columns))
    expected = stats.halfcauchy(scale=built.design.y.std() / 2)
    for variances in np.einsum("skk->ks", root.T @ draws["Sigma_b"] @ root):
        assert stats.kstest(np.sqrt(variances), expected.cdf).pvalue > 0.001


@pytest.mark.parametrize(
    ("unit", "message"), [(1, r"beta\[Intercept\] near 25\d"), (1e-6, "Sigma_b.*prior alone adds")]
)
def test_a_conflict_with_bequt_s_priors_warns(unit, message):
    data = bq.datasets.sleepstudy().assign(Reaction=lambda d: d["Reaction"] * unit)
    with pytest.warns(bq.PriorConflictWarning, match=message):
        bq.bugs_program("lqmm", "Reaction ~ Days + (Days | Subject)", data, priors="bequt")


@pytest.mark.parametrize("name", ["lqm_engel", "lqmm_pbc", "lslqmm_milk", "aldrm_small"])
def test_well_scaled_data_do_not_warn(name):
    case = REFERENCE[name]
    with warnings.catch_warnings(record=True, action="always") as caught:
        bq.bugs_program(
            case["model"],
            case["formula"],
            reference_data(name),
            priors="bequt",
            **case["arguments"],
        )
    assert [str(w.message) for w in caught if w.category is bq.PriorConflictWarning] == []


@pytest.mark.parametrize("formulation", ["collapsed", "mixture"])
def test_tight_priors_of_one_s_own_decide_the_posterior(formulation):
    target = np.array([[0.09, -0.03], [-0.03, 0.04]])
    priors = bq.Priors(
        beta={"diet[lupins]": Normal(-0.1, 0.001)},
        Sigma_b=InverseWishart(1e5 * target, 1e5),
        sigma=Gamma(1e6, 1e7),
    )
    options = QUICK | USUAL_ENGINE | {"chains": 1, "formulation": formulation}
    fit = bq.lqmm(MILK, few_cows(), priors=priors, **options)
    assert_allclose(fit.summary()["mean"][3:], [-0.1, 0.09, -0.03, 0.04, 0.1], rtol=0.01)
    assert fit.summary().loc["beta[Intercept]", "sd"] > 0.03
    assert "own priors for beta, Sigma_b, sigma" in repr(fit)


def test_an_earlier_fit_gives_priors_and_starts(fits):
    earlier = fits("lslqmm")
    priors = bq.Priors().centred_on(earlier, widen=2)
    fit = bq.aldrm(
        MILK, few_cows(), "~ week10 + (1 | cow)", "~ 1", priors=priors, start=earlier, **TINY
    )
    prior, table = (
        fit._record.priors.coefficients["scale"],
        earlier.summary(robust=False).filter(like="xi", axis=0),
    )
    assert_allclose([prior.mean, prior.sd], [table["mean"], 2 * table["sd"]], rtol=0.01)
    with pytest.raises(bq.PyBeQutError, match="another response"):
        bq.lqmm("log(protein) ~ (1 | cow)", few_cows(), start=earlier)


@pytest.mark.parametrize(
    ("stated", "message"),
    [
        ({"xi": Normal(0, 1)}, "prior for xi, which this model does not have"),
        ({"beta": {"week": Normal(0, 1)}}, "Did you mean 'week10'"),
        ({"beta": Normal([0, 1], 1)}, "one for each"),
        ({"beta": Normal(0, -1)}, "positive sds"),
        ({"beta": (0, 1)}, "must be a pybequt.priors.Normal"),
        ({"Sigma_b": Gamma(1, 1)}, "correlated"),
        ({"Sigma_b": InverseWishart(1, 1)}, "df of at least 2"),
        ({"Sigma_b": InverseWishart([[1, 2], [2, 1]], 3)}, "positive-definite"),
        ({"precision": 0.5}, "preset='bequt'"),
    ],
)
def test_bad_priors_are_named(milk, stated, message):
    with pytest.raises(bq.PyBeQutError, match=message):
        bq.lqmm(MILK, milk, priors=bq.Priors(**stated))


def test_the_prior_of_an_sd_ignores_the_fixed_part():
    data = clustered(25)
    priors = []
    for slope in (0, 30):
        described = model(
            "y ~ t + (1 | id) + (1 | centre)", data.assign(y=data["y"] + slope * data["t"])
        )
        priors.append(resolve_priors("auto", described))
    assert_allclose(*(prior.covariances["location_centre"].basis for prior in priors))
    variances = prior_draws(described, priors[1], 4000, np.random.default_rng(1))["Sigma_b_centre"]
    residual_sd = np.std(data["y"] - np.polyval(np.polyfit(data["t"], data["y"], 1), data["t"]))
    expected = stats.halfcauchy(scale=residual_sd / 2)
    assert stats.kstest(np.sqrt(variances.ravel()), expected.cdf).pvalue > 0.01


def test_a_random_slope_that_is_not_there_is_not_found():
    options = QUICK | {"chains": 1, "iterations": 1200}
    fits = [bq.lsmm("y ~ t + g + (t | id)", visits(seed), **options) for seed in range(8)]
    assert np.median([fit.varcorr().loc["sd_b[t]", "2.5%"] for fit in fits]) < 0.06
    # In the Cholesky factor's own coordinates, the chains stall near 0 and reach about 15.
    assert np.median([fit.summary().loc["Sigma_b[t, t]", "ess_bulk"] for fit in fits]) > 50
