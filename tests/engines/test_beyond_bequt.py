"""The models that BeQut lacks, against likelihood estimates and between the engines."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import (
    BRISK,
    ESTIMATES,
    assert_agrees_with_estimates,
    assert_same_draws,
    assert_same_posterior,
    clustered,
    cohort,
    needs_pyjags,
    quietly,
    scipy_al,
)
from numpy.testing import assert_allclose
from scipy import optimize, stats
from small_models import EXTENDED, JOINT_MODELS, SEVERAL, ragged

import pybequt as bq
from pybequt.priors import Gamma, InverseWishart, Normal
from pybequt.priors.describe import prior_name
from pybequt.sampling import runner

EVERY = EXTENDED | JOINT_MODELS | SEVERAL
SLOWEST_ON_JAGS = (
    "aldrm everything",
    "lsmm subject_sd",
    "responses correlated",
    "responses in a hazard",
)


def fitted(name, **options):
    kind, formula, arguments = EVERY[name]
    return quietly(
        getattr(bq, kind), formula, ragged(), **arguments, seed=1, progress=False, **options
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ESTIMATES)
def test_real_data_agree_with_likelihood_estimates(name):
    assert_agrees_with_estimates(name)


@pytest.mark.slow
def test_three_nested_factors_agree_with_statsmodels():
    data = clustered(150).assign(session=lambda d: 4 * d["id"] + d["visit"])
    inner = {"id": "0 + C(id)", "session": "0 + C(session)"}
    with warnings.catch_warnings(action="ignore"):
        theirs = smf.mixedlm("y ~ t", data, "1", inner, groups="centre").fit()
    for formula, order in (
        ("(1 | id/visit) + (1 | centre)", [2, 0, 1]),
        ("(1 | centre/id/visit)", [0, 1, 2]),
    ):
        table = bq.lsmm(f"y ~ t + {formula}", data, "~ 1", **BRISK).summary(0.6)
        assert_allclose(
            (table["mean"][:2] - theirs.fe_params.to_numpy()) / table["sd"][:2], 0, atol=0.15
        )
        assert_allclose(table["sd"][:2], theirs.bse_fe, rtol=0.12)
        variances = table[2:5].iloc[order]
        expected = [theirs.cov_re.iloc[0, 0], *theirs.vcomp]
        assert ((variances["20%"] < expected) & (variances["80%"] > expected)).all()
        # The ridges between the factors cost nothing like the 100-fold that plain Gibbs would.
        assert table["ess_bulk"].min() > 500


@pytest.mark.parametrize("family", ["normal", "al"])
def test_censoring_agrees_with_scipy_s_maximum_likelihood(family):
    def distribution(values):
        mu, sigma = values[0] + values[1] * x, np.exp(values[2])
        return (
            stats.norm(mu, sigma)
            if family == "normal"
            else scipy_al(mu, sigma, stats.logistic.cdf(values[3]))
        )

    def loss(values):
        own = distribution(values)
        return -np.select([side < 0, side > 0], [own.logcdf(y), own.logsf(y)], own.logpdf(y)).sum()

    rng, true = np.random.default_rng(1), [1, 1, -0.5, 0.7][: 3 + (family == "al")]
    x = rng.normal(size=1500)
    y = distribution(true).rvs(random_state=rng)
    side, y = np.select([y < -0.5, y > 1.5], [-1, 1]), y.clip(-0.5, 1.5)
    best = optimize.minimize(loss, true, method="Nelder-Mead").x
    model, parts = (bq.lsmm, ["~ 1"]) if family == "normal" else (bq.aldrm, ["~ 1", "~ 1"])
    table = model(
        "y | cens(side) ~ x", pd.DataFrame({"x": x, "y": y, "side": side}), *parts, **BRISK
    ).summary()
    assert_allclose((table["mean"] - best) / table["sd"], 0, atol=0.4)


def test_the_default_priors_of_tied_parts_ignore_the_units():
    data = clustered(30)
    one, other = (
        bq.lsmm("y ~ (t |p| id) + (1 | centre)", rows, "~ (1 |p| id)", **BRISK).varcorr()
        for rows in (data, data.assign(y=1000 * data["y"] + 5, t=data["t"] / 60))
    )
    units = {"sd_b[Intercept]": 1e3, "sd_b[t]": 6e4, "sd_b_centre[Intercept]": 1e3}
    gaps = other["mean"] / [units.get(name, 1) for name in one.index] - one["mean"]
    assert (gaps.abs() < 0.3 * one["sd"]).all()


@pytest.mark.parametrize("stop_at", [40, 250], ids=["in the warm-up", "among the draws"])
@pytest.mark.slow
def test_several_factors_resume_to_the_same_draws(stop_at, tmp_path, monkeypatch):
    def interrupt(run, task, draws):
        store(run, task, draws)
        if 400 - task.burnin_left - task.draws_left > stop_at:
            raise KeyboardInterrupt

    store, options = runner.Run._store, {"iterations": 400, "thin": 1, "chains": 2}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(runner.Run, "_store", interrupt)
        fitted("joint parts", checkpoint=tmp_path / "run.ckpt", **options)
    resumed = fitted("joint parts", checkpoint=tmp_path / "run.ckpt", **options)
    assert_same_draws(resumed, fitted("joint parts", cores=1, **options))


@needs_pyjags
def test_jags_has_no_collapsed_formulation_of_them():
    with pytest.raises(bq.PyBeQutError, match="BeQut's models only"):
        fitted("lsmm tied", engine="jags", formulation="collapsed")


def test_a_factor_s_name_stays_out_of_the_bugs_code():
    data = clustered(10).rename(columns={"centre": "a/b}; x"})
    code = bq.bugs_program("lqmm", "y ~ (1 | id) + (1 | `a/b}; x`)", data).code
    assert "b_g2[g2[j], ]" in code
    assert "a/b" not in code


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.exhaustive) if name in SLOWEST_ON_JAGS else name
        for name in EVERY
    ],
)
def test_the_bugs_code_reaches_the_same_posterior(name):
    """Under priors that twelve subjects' tails do not decide, so that JAGS can converge."""
    described, own = fitted(name, iterations=8, thin=1)._posterior.model, {}
    for parameter in described.population:
        if parameter.kind in ("coefficients", "positive"):
            # β near its true values: a prior in conflict would give Σ_b a long, rarely seen tail.
            normal = Normal(1.5 if parameter.name == "beta" else 0, 0.7)
            own[parameter.name] = Gamma(6, 6) if parameter.kind == "positive" else normal
    blocks = {prior_name(b): InverseWishart(7, 17) for b in described.blocks if b.is_normal}
    priors = bq.Priors(**own, covariances=blocks)
    # Plain BUGS mixes slowly here, and an sd from a dozen effective draws would prove nothing.
    enough = {"iterations": 8000, "thin": 2, "target_ess": 100, "max_iterations": 640_000}
    by_jags = fitted(name, engine="jags", priors=priors, chains=2, **enough)
    assert by_jags.summary()["ess_bulk"].min() >= 100
    assert by_jags.code == by_jags.plain_program().code
    assert_same_posterior(
        by_jags.summary(robust=False),
        fitted(name, priors=priors, iterations=8000, thin=2).summary(robust=False),
    )


@needs_pyjags
@pytest.mark.slow
@pytest.mark.parametrize("name", SLOWEST_ON_JAGS)
def test_the_bugs_code_runs_where_only_an_exhaustive_test_compares_it(name):
    fit = fitted(name, engine="jags", chains=1, iterations=40, thin=1)
    assert np.isfinite(fit.summary(robust=False)["mean"]).all()


@pytest.mark.slow
def test_the_bugs_code_has_the_default_priors_too():
    arguments = ("y | cens(y > 3) ~ t + (1 |p| id) + (1 | visit)", clustered(20), "~ (1 |p| id)")
    by_jags, ours = (
        bq.lsmm(*arguments, **BRISK | {"engine": engine, "iterations": 16_000}).varcorr()
        for engine in ("jags", "numba")
    )
    assert ((by_jags["estimate"] - ours["estimate"]).abs() < 0.25 * ours["sd"]).all()


@pytest.mark.slow
def test_jmh_s_example_gives_about_what_jmh_reports():
    terms = "~ Z1 + Z2 + Z3 + time + (1 |p| ID)"
    table = bq.joint_model(
        f"Y {terms}",
        cohort("jmh"),
        "Surv(survtime, cmprsk) ~ var1 + var2 + var3",
        "time",
        scale=terms,
        family="normal",
        association="shared",
        baseline="spline",
        **BRISK | {"iterations": 4000},
    ).summary()
    ours = table.filter(regex=r"^beta|^gamma.*var", axis=0)
    reported = [4.85, 1.55, 1.94, 1.09, 4.01, 1.10, 0.19, 0.50, -0.88, 0.81, 0.21]
    errors = [0.12, 0.17, 0.15, 0.05, 0.03, 0.33, 0.26, 0.09, 0.34, 0.30, 0.09]
    assert_allclose((ours["mean"] - reported) / errors, 0, atol=0.5)
    assert_allclose(ours["sd"], errors, rtol=0.25)


@pytest.mark.slow
def test_variability_of_blood_pressure_and_death_converges_with_delayed_entry():
    fit = bq.joint_model(
        "sbp ~ t + sex + (t | id)",
        cohort("three_city"),
        "Surv(entry, exit, death) ~ sex",
        "t",
        scale="~ t + (1 | id)",
        association=["value", "scale"],
        **BRISK | {"iterations": 15_000},
    )
    assert fit.summary()["r_hat"].max() <= 1.01
