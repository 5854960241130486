"""The checks see a local misfit, hold under weights, and give advice that suits the fit."""

import numpy as np
import pandas as pd
import pytest
from helpers import QUICK, quietly, visits

import pybequt as bq

RUN = QUICK | {"iterations": 800, "thin": 1}


def rows(count=4000):
    rng = np.random.default_rng(0)
    return pd.DataFrame({"x": rng.uniform(0, 10, count), "e": rng.normal(size=count)}), rng


@pytest.mark.parametrize("model", [bq.lsmm, bq.lqm])
def test_a_misfit_in_one_twentieth_of_the_rows_is_placed(model):
    data = rows()[0].eval("y = e - 0.6 * (x < 0.5)")
    found = quietly(model, "y ~ x", data, **RUN).check().loc["trend"]
    assert not found["passes"]
    assert found["measure"].startswith("level at x 0.00")


def test_one_large_weight_does_not_hide_a_trend():
    data = rows()[0].eval("y = sin(x) + e").assign(w=[200] + [1] * 3999)
    fit = quietly(bq.lsmm, "y | weights(w) ~ x", data, **RUN)
    assert not fit.check().loc["trend", "passes"]
    assert len(fit.plot_residuals().axes[0].lines[-1].get_xdata()) > 1


def test_weights_that_undo_a_selection_on_the_response_pass():
    data, rng = rows(12_000)
    data["w"] = np.where(data["e"] * (data["x"] - 5) > 0, 4, 1)
    data = data[rng.random(len(data)) < 1 / data["w"]]
    assert quietly(bq.lsmm, "e | weights(w) ~ x", data, **RUN).check()["passes"].all()


def test_the_sampler_s_seed_hardly_moves_a_check():
    data = visits(1, 150, 4, correlation=0.4)
    fits = (quietly(bq.lsmm, "y ~ t + (1 | id)", data, **RUN | {"seed": k}) for k in range(5))
    assert np.ptp([fit.check().loc["autocorrelation", "value"] for fit in fits]) < 0.015


@pytest.mark.parametrize(
    ("model", "errors", "check", "has", "lacks"),
    [
        (bq.drm, lambda rng: rng.standard_cauchy(4000), "shape", "given tau", "skewness="),
        (bq.lsmm, lambda rng: rng.standard_t(3, 4000), "shape", "family='t'", "skewness="),
        (bq.lsmm, lambda rng: rng.uniform(size=4000), "shape", "No family", "family='t'"),
        (bq.drm, lambda rng: rng.gumbel(size=4000), "shape", "is the mode", "family="),
        (bq.lsmm, lambda rng: rng.normal(0, 0.6, 4000).round(), "ties", "unharmed", "near 0"),
    ],
)
def test_advice_suits_the_errors_and_the_model(model, errors, check, has, lacks):
    data, rng = rows()
    advice = quietly(model, "y ~ 1", data.assign(y=errors(rng)), **RUN).check().loc[check, "advice"]
    assert has in advice
    assert lacks not in advice
