import numpy as np
import pandas as pd
import pytest
from helpers import (
    FROM_R,
    MILK,
    QUICK,
    assert_same_draws,
    draws_of,
    few_cows,
    few_patients,
    quietly,
)
from numpy.testing import assert_allclose

import pybequt as bq
from pybequt import compat
from pybequt.posterior.coda import gelman_rubin
from pybequt.priors import Gamma

SHORT = {
    "n_iter": 60,
    "n_burnin": 20,
    "n_chains": 2,
    "seed": 1,
    "parallel": True,
    "engine": "numba",
    "progress": False,
}
NATIVE = QUICK | {"iterations": 60, "burnin": 20}
LOCATION = ("protein ~ week10 + diet", "~ week10", "~ cow")
SCALE = ("~ week10", "~ 1")
COWS = few_cows(10)


@pytest.fixture(scope="module")
def aldrm():
    return quietly(compat.aldrm, *LOCATION, *SCALE, "~ 1", "~ 1", COWS, **SHORT)


def test_coda_s_rhat():
    assert gelman_rubin(np.array(FROM_R["chains"])) == pytest.approx(FROM_R["gelman"][0])


BEQUT, NATIVE_SCALE = bq.Priors(preset="bequt"), "~ week10 + (1 | cow)"
PAIRS = {
    "lsmm": (
        lambda: compat.lsmm(*LOCATION, *SCALE, COWS, precision=0.5, **SHORT),
        lambda: bq.lsmm(
            MILK, COWS, NATIVE_SCALE, priors=bq.Priors(preset="bequt", precision=0.5), **NATIVE
        ),
    ),
    "ALDreg": (
        lambda: compat.ALDreg(*LOCATION, *SCALE, data=COWS, **SHORT),
        lambda: bq.aldrm(
            MILK,
            COWS,
            NATIVE_SCALE,
            "~ (1 | cow)",
            priors=bq.Priors(preset="bequt", Sigma_a=Gamma(1, 1)),
            **NATIVE,
        ),
    ),
    "scALDreg": (
        lambda: compat.scALDreg(
            "protein ~ week10",
            "~ 1",
            "~ cow",
            COWS[::-1],
            np.arange(7, 0, -1) / 10,
            **SHORT,
            **{"lambda": 1},
        ),
        lambda: bq.lslqmm(
            "protein ~ 0",
            COWS[::-1],
            NATIVE_SCALE,
            {10 * k: k / 10 for k in range(1, 8)},
            priors=BEQUT,
            **NATIVE,
        ),
    ),
    "qrjm": (
        lambda: compat.qrjm(
            "log_bili ~ year",
            "~ year",
            "~ id",
            "Surv(years, death) ~ 1",
            param="sharedRE",
            timeVar="year",
            data=few_patients(),
            RE_ind=True,
            n_adapt=10,
            **SHORT,
        ),
        lambda: bq.qrjm(
            "log_bili ~ year + (year || id)",
            few_patients(),
            "Surv(years, death) ~ 1",
            "year",
            "shared",
            priors=BEQUT,
            **NATIVE | {"iterations": 70, "burnin": 30},
        ),
    ),
}


@pytest.mark.parametrize("name", PAIRS)
def test_the_layer_only_translates(name):
    assert_same_draws(*map(quietly, PAIRS[name]))


def test_bequt_s_fields(aldrm):
    draws = aldrm.idata["posterior"]["Sigma_b"].to_numpy()
    assert isinstance(aldrm, bq.Fit)
    assert_allclose(aldrm.mean["covariance.b"], draws.mean(axis=(0, 1)))
    assert_allclose(aldrm.median["covariance_b"], np.median(draws, axis=(0, 1)))
    assert_allclose(aldrm.StDev["beta"], aldrm.sims_list["beta"].std(axis=0, ddof=1))
    assert_allclose(
        aldrm.CIs["xi"].loc["week10"], np.quantile(aldrm.sims_list["xi"][:, 1], [0.025, 0.975])
    )
    assert_allclose(aldrm.Rhat["covariance.b"], gelman_rubin(draws))
    assert aldrm.modes["beta"].between(*aldrm.CIs["beta"].to_numpy().T).all()
    assert aldrm.StErr["alpha"].iloc[0] == aldrm.summary().loc["alpha[Intercept]", "mcse"]
    assert (aldrm.control["n.iter"], aldrm.control["n_chains"]) == (60, 2)
    assert compat.summary(aldrm).equals(aldrm.summary_table)


def test_bequt_s_methods(aldrm):
    table = compat.predict(aldrm, quantile=[0.1], expectation=True)
    assert list(table) == ["id", "y", "mu", "sigma", "tau", "q_0.1", "expectation"]
    assert_allclose(table["q_0.1"], aldrm.predict()["q0.1"])
    found = compat.criteria(aldrm, quantile={"middle": [0.4, 0.6]})
    assert found["calibration"].loc["middle", "MMAE"] == aldrm.c_gamma([0.4, 0.6])
    assert found["WAIC"]["WAIC"] == aldrm.criteria(loo=False)["WAIC"]
    effects = compat.ranef(aldrm)
    assert (
        effects["location"]["postMeans"].loc[20, "week10"]
        == aldrm.ranef().loc[("location", 20, "week10"), "mean"]
    )
    assert effects["skewness"]["Rhat"].shape == (7, 1)
    assert [ax.get_title() for ax in compat.plot(aldrm, individuals=[20], S=20).axes] == ["cow 20"]


def test_earlier_fits_move_the_priors():
    lqm = compat.lqm(LOCATION[0], COWS, **SHORT)
    lqmm = quietly(compat.lqmm, *LOCATION, COWS, object_lqm=lqm, **SHORT)
    priors = quietly(
        compat.lslqmm, *LOCATION, *SCALE, COWS, object_lqmm=lqmm, **SHORT
    )._record.priors
    first = lqmm._record.priors.coefficients["location"]
    assert_allclose([first.mean, first.sd**-2], [lqm.mean["beta"], [0.1] * 4])
    assert_allclose(
        priors.coefficients["location"].sd ** -2, 0.1 / lqmm.StDev["beta"] ** 2, rtol=0.02
    )
    assert_allclose(priors.coefficients["scale"].mean, [np.log(lqmm.mean["sigma"]), 0])


def test_a_cran_precision_warns():
    with pytest.warns(bq.PyBeQutWarning, match="On CRAN it meant a variance"):
        compat.lqmm(*LOCATION, COWS, precision=10, **SHORT)


class TestFaultsOfBequtAreNotPorted:
    def test_duplicate_rows(self):
        fit = compat.lqm("foodexp ~ income", bq.datasets.engel(), 0.25, **SHORT | {"n_iter": 2000})
        assert (np.abs(fit.mean["beta"] - [0.955, 0.474]) < [0.08, 0.01]).all()

    def test_a_response_in_its_own_units(self):
        with pytest.warns(bq.PriorConflictWarning, match="priors='auto'"):
            compat.lqmm("Reaction ~ Days", "~ Days", "~ Subject", bq.datasets.sleepstudy(), **SHORT)

    def test_independent_effects(self):
        formulas, options = (
            ("distance ~ age11 + sex", "~ age11", "~ child"),
            SHORT | {"n_iter": 12_000},
        )
        fit = quietly(compat.lqmm, *formulas, bq.datasets.orthodont(), RE_ind=True, **options)
        assert fit.mean["covariance.b"].iloc[1, 1] == pytest.approx(0.070, abs=0.004)

    @pytest.mark.parametrize("chains", [1, 5])
    def test_any_number_of_chains(self, chains):
        fit = compat.lqm("protein ~ 1", COWS, **SHORT | {"n_chains": chains})
        assert fit.sims_list["sigma"].shape == (40 * chains,)
        assert np.isnan(fit.Rhat["sigma"]) == (chains == 1)

    def test_unsorted_rows(self, aldrm):
        shuffled = COWS.sample(frac=1, random_state=1)
        assert_same_draws(
            quietly(compat.aldrm, *LOCATION, *SCALE, "~ 1", "~ 1", shuffled, **SHORT), aldrm
        )

    def test_a_transformed_response(self):
        fit = compat.lqm("log(protein) ~ 1", COWS, **SHORT)
        assert fit.mean["beta"].iloc[0] == pytest.approx(np.log(COWS["protein"].median()), abs=0.02)

    def test_one_random_effect_and_intercept_only_skewness(self, aldrm):
        assert (aldrm.mean["covariance.a"].shape, list(aldrm.mean["alpha"].index)) == (
            (1, 1),
            ["Intercept"],
        )

    def test_dispersed_starts(self):
        inits = bq.bugs_program("lqmm", MILK, COWS, formulation="mixture", chains=20, seed=1).inits
        table = bq.lqmm(MILK, COWS, **NATIVE | {"iterations": 500}).summary(robust=False)
        assert np.std([start["sigma"] for start in inits]) > table.loc["sigma", "sd"]


def test_an_lqm_and_an_lqmm_predict_and_plot_their_own_quantile(fits):
    fit, new = fits("lqm"), pd.DataFrame({"week10": [0.5, 1.5], "diet": "barley"})
    draws = draws_of(fit)["beta"][:, :2] @ [[1, 1], new["week10"]]
    for table in (compat.predict(fit, newdata=new, level=0.8), compat.predict(fit, new, 0.8)):
        assert list(table) == ["y", "fitted.q0.25", "lower", "upper"]
        expected = [draws.mean(axis=0), *np.quantile(draws, [0.1, 0.9], axis=0)]
        np.testing.assert_allclose(table.iloc[:, 1:].T, expected)
    assert {"id", "y", "fitted.q0.5", "lower", "upper"} < set(compat.predict(fits("lqmm"), S=50))
    line = compat.plot(fit, var_x="week10", n_grid=7, lwd=2).axes[0].lines[0]
    assert (len(line.get_xdata()), line.get_linewidth()) == (7, 3)
    assert compat.plot(fits("lqmm"), individuals=[4], S=None).axes[0].collections


def test_each_part_s_effects_and_unnamed_sets_of_orders(fits):
    fit = compat.BeQutFit(fits("beta")._posterior, fits("beta")._record)
    draws = draws_of(fit)
    for name in "bua":
        means = getattr(fit, f"random_effect_{name}")["postMeans"]
        np.testing.assert_allclose(means, draws[name].mean(axis=0))
    tau = 1 / (1 + np.exp(-draws["a"][..., 0]))
    np.testing.assert_allclose(fit.random_effect_tau["postMeans"], tau.mean(axis=0))
    table = compat.criteria(fit, "calibration", quantile=[[0.1, 0.9], [0.5]])["calibration"]
    assert table["MMAE"].to_dict() == {"Set1": fit.c_gamma([0.1, 0.9]), "Set2": fit.c_gamma(0.5)}


def test_a_part_with_one_column_keeps_the_plain_precision_after_an_earlier_fit():
    parts = ("protein ~ week10", "~ 1", "~ cow", "~ 1", "~ 1")
    short = {"data": few_cows(), "n_iter": 200, "n_burnin": 100, "engine": "numba", "seed": 1}
    earlier = compat.lslqmm(*parts, **short, progress=False)
    later = compat.ALDreg(*parts, **short, object_lslqmm=earlier, progress=False)
    priors = later._record.priors.coefficients
    assert priors["scale"].sd == pytest.approx([10**0.5])
    assert priors["location"].sd == pytest.approx(10**0.5 * earlier.StDev["beta"], rel=0.01)
