import inspect

import arviz_stats
import numpy as np
import pytest
from helpers import (
    MILK,
    QUICK,
    TINY,
    USUAL_ENGINE,
    assert_same_draws,
    few_cows,
    needs_pyjags,
    quietly,
)
from numpy.testing import assert_allclose, assert_array_equal

import pybequt as bq
from pybequt.engines.jags.process import ChainProcess
from pybequt.sampling.settings import DEFAULTS, make_schedule

SMALL = ("protein ~ week10 + (1 | cow)", few_cows(10))


def test_the_defaults_are_the_paper_s():
    schedule = make_schedule(DEFAULTS)
    assert (schedule.chains, schedule.burnin, schedule.thin, schedule.draws) == (
        3,
        10_000,
        10,
        3000,
    )
    assert inspect.signature(bq.aldrm).parameters["iterations"].default == 40_000


@pytest.mark.parametrize("formulation", ["collapsed", "mixture"])
def test_a_seed_gives_the_same_draws_on_any_cores(formulation):
    options = TINY | USUAL_ENGINE | {"chains": 2, "iterations": 200, "formulation": formulation}
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    one, other = (bq.lqmm(*SMALL, cores=cores, **options) for cores in (1, 2))
    assert_same_draws(one, other)
    assert len(set(one.idata["posterior"]["sigma"][:, -1].to_numpy())) == 2
    assert_array_equal(np.random.get_state()[1], before)  # noqa: NPY002


def test_thinning_keeps_every_nth_draw_and_an_unseeded_fit_can_be_repeated():
    options = TINY | USUAL_ENGINE | {"iterations": 200}
    every = bq.lqmm(*SMALL, **options | {"seed": None})
    thinned = bq.lqmm(*SMALL, **options | {"thin": 3, "seed": every.info["seed"]})
    assert_array_equal(
        thinned.idata["posterior"]["beta"], every.idata["posterior"]["beta"][:, 2::3]
    )


def test_idata_follows_arviz_s_schema(fit, fits):
    posterior = fit.idata["posterior"]
    shapes = {name: posterior[name].shape[2:] for name in posterior.data_vars}
    assert shapes == {
        **{"beta": (4,), "Sigma_b": (2, 2), "b": (19, 2)},
        **{"xi": (2,), "Sigma_u": (1, 1), "u": (19, 1)},
        **{"alpha": (2,), "Sigma_a": (1, 1), "a": (19, 1)},
    }
    assert posterior["b"].sel(subject=8, b_term="week10").dims == ("chain", "draw")
    independent = fits("lqmm").idata["posterior"]
    assert independent["sigma"].dims == ("chain", "draw")
    assert not independent["Sigma_b"][..., 0, 1].any()


def test_the_summary_is_arviz_s(fit):
    ours = fit.summary(robust=False).filter(like="beta", axis=0)
    draws = fit.idata["posterior"]["beta"].to_numpy()
    assert_allclose(ours[["2.5%", "97.5%"]].T, np.quantile(draws, [0.025, 0.975], axis=(0, 1)))
    assert_allclose(ours["r_hat"], arviz_stats.rhat(fit.idata, var_names="beta")["beta"])
    assert_allclose(ours["ess_bulk"], arviz_stats.ess(fit.idata, var_names="beta")["beta"])
    assert_allclose(ours["mcse"], arviz_stats.mcse(fit.idata, var_names="beta")["beta"])


def test_ranef_summarises_the_draws(fit, fits):
    draws = fit.idata["posterior"]["b"].sel(subject=12, b_term="week10").to_numpy()
    expected = [draws.mean(), draws.std(ddof=1), *np.quantile(draws, [0.025, 0.975])]
    assert_allclose(fit.ranef().loc["location", 12, "week10"], expected)
    assert fits("lqm").ranef().empty


def test_a_printed_fit_shows_priors_and_parts(fit):
    text = repr(fit)
    order = [text.index(word) for word in ("Priors (auto)", "\nLocation", "\nScale", "\nSkewness")]
    assert order == sorted(order)
    assert "alpha[week10]" in text


def test_short_chains_warn_with_names_and_a_remedy(capsys):
    with pytest.warns(bq.ConvergenceWarning, match=r"beta\[.*fit\.extend"):
        bq.lqmm(*SMALL, **TINY | {"progress": True})
    assert "40/40 [" in capsys.readouterr().err


def test_a_list_of_orders_gives_a_fit_for_each():
    by_order = bq.lqm("foodexp ~ income", bq.datasets.engel(), tau=[0.1, 0.9], **TINY)
    for order, fit in by_order.items():
        assert (fit.data["foodexp"] < fit.predict()["mu"]).mean() == pytest.approx(order, abs=0.04)


def test_tau_given_for_each_subject():
    orders = {cow: cow / 100 for cow in range(10, 80, 10)}
    fit = bq.lqmm(*SMALL, tau=orders, **TINY)
    rows = few_cows(10).iloc[::-7]
    assert_allclose(fit.predict(rows)["tau"], rows["cow"] / 100)


def test_effects_past_their_budget_are_thinned_and_their_moments_stay_exact():
    whole = bq.lqmm(MILK, few_cows(), **QUICK)
    with pytest.warns(bq.PyBeQutWarning, match="one in 4 draws"):
        thinned = bq.lqmm(MILK, few_cows(), effects_mb=0.05, **QUICK)
    assert_array_equal(
        thinned.idata["posterior_effects"]["b"], whole.idata["posterior"]["b"][:, ::4]
    )
    assert_allclose(thinned.ranef()[["mean", "sd"]], whole.ranef()[["mean", "sd"]])
    assert_allclose(thinned.predict(predictive=False), whole.predict(predictive=False))
    longer = quietly(thinned.extend, 301, progress=False)
    assert longer.idata["posterior_effects"]["b"].nbytes <= 50_000
    assert_allclose(
        longer.ranef()["mean"], whole.extend(301, progress=False).ranef()["mean"], atol=1e-9
    )


def test_extending_keeps_the_draws_and_adds_new_ones(fits):
    fit = fits("lsmm")
    longer = fit.extend(100, progress=False)
    before, after = (one.idata["posterior"]["beta"].to_numpy() for one in (fit, longer))
    assert_array_equal(after[:, :300], before)
    assert (after.shape[1], longer.info["iterations"], fit.info["iterations"]) == (400, 500, 400)
    assert_allclose(after[:, 300:].mean(axis=(0, 1)), before.mean(axis=(0, 1)), atol=0.06)


def test_sampling_goes_on_to_a_target_or_stops_at_the_cap():
    options = QUICK | {"chains": 1, "target_ess": 400}
    fit = bq.lqmm(*SMALL, **options)
    assert fit.info["iterations"] > 400
    assert fit.summary()["ess_bulk"].min() >= 400
    with pytest.warns(bq.ConvergenceWarning, match="not met within max_iterations=450"):
        assert (
            bq.lqmm(*SMALL, **options | {"target_ess": 1e4, "max_iterations": 450}).info[
                "iterations"
            ]
            == 450
        )


def test_sampling_goes_on_to_a_target_for_rhat():
    options = TINY | {"chains": 2, "burnin": 0, "iterations": 16, "max_iterations": 20_000}
    assert bq.lqmm(*SMALL, **options | {"max_iterations": None}).summary()["r_hat"].max() > 1.02
    assert bq.lqmm(*SMALL, **options, target_rhat=1.02).summary()["r_hat"].max() <= 1.02


@needs_pyjags
def test_a_jags_failure_gives_the_chain_its_words_and_a_next_step():
    chain = ChainProcess(1)
    try:
        chain.send(
            "start", code="model { y ~ dpois(-1) }", data={"y": 1}, inits={}, self_tuning=False
        )
        with pytest.raises(bq.SamplingError, match=r"(?s)Chain 2.*Invalid parent values.*then try"):
            chain.receive()
    finally:
        chain.stop()


def test_a_target_ess_counts_the_tails_too():
    options = QUICK | {"iterations": 200, "target_ess": 200, "max_iterations": 20_000}
    for seed in range(6):
        table = bq.lqm(
            "foodexp ~ 1", bq.datasets.engel(), 0.9, **options | {"seed": seed}
        ).summary()
        assert table[["ess_bulk", "ess_tail"]].min(axis=None) >= 200
