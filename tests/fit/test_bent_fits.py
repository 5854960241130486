"""A copula can bend a family that is not normal. Such a fit is refused, and a sound one is not."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, QUICK, cohort, quietly, stored_table
from scipy import signal, special

import pybequt as bq

RUN = QUICK | {"chains": 1, "iterations": 700, "burnin": 500, "thin": 1}
MODEL = {"scale": "~ (1 | id)", "skewness": "~ 1", "autocorrelation": "t"}


def scores(subjects=45, length=40):
    """From 0 to 100. Their logit is normal, with an sd of 0.9 between subjects."""
    rng = np.random.default_rng(5)
    smooth = signal.lfilter([0.6], [1, -0.8], rng.normal(size=(subjects, 20 + length)))[:, 20:]
    errors = 0.75 * smooth + 0.65 * rng.normal(size=smooth.shape)
    level, log_sd = rng.normal(size=(2, subjects, 1))
    y = 100 * special.expit(0.9 + 0.9 * level + 0.9 * np.exp(0.25 * log_sd) * errors)
    subject, t = np.divmod(np.arange(y.size), length)
    return pd.DataFrame({"id": subject, "t": t, "y": y.ravel()})


@pytest.fixture(scope="module")
def refusal():
    # Ten million iterations would take hours, so the refusal has come soon after the warm-up.
    endless = RUN | {"iterations": 10**7, "thin": 10, "effects_mb": 5}
    with pytest.raises(bq.PyBeQutError, match="bends the family") as caught:
        quietly(bq.drm, "y ~ t + (1 | id)", scores(), **MODEL, **endless)
    return str(caught.value)


def test_the_transformation_that_a_refusal_names_finds_the_truth(refusal):
    response = re.search(r"qlogis\(.*?\) / [\d.]+\)", refusal)[0]
    fit = quietly(bq.drm, f"{response} ~ t + (1 | id)", scores(), **MODEL, **RUN)
    assert fit.varcorr().loc["sd_b[Intercept]", "estimate"] == pytest.approx(0.9, rel=0.25)
    assert fit.summary().loc["ar_range", "estimate"] == pytest.approx(-1 / np.log(0.8), rel=0.35)


def test_a_bent_al_is_refused_too():
    data = scores().assign(y=lambda rows: special.logit(rows["y"] / 100))
    with pytest.raises(bq.PyBeQutError, match="family='t'"):
        quietly(bq.aldrm, "y ~ t + (1 | id)", data, **MODEL, **RUN)


def test_a_right_model_whose_mode_varies_less_than_its_mean_is_fitted():
    truth = {"beta": [0, 0], "Sigma_b": [[0.01]], "xi": [0], "Sigma_u": [[0.4]], "alpha": [-1.5]}
    truth |= {"nu": 5, "ar_range": 3, "ar_nugget": 0.3}
    data = bq.simulate("drm", "y ~ t + (1 | id)", scores(), truth, **MODEL, seed=1)
    fit = quietly(bq.drm, "y ~ t + (1 | id)", data, **MODEL, **RUN)
    assert fit.varcorr().loc["sd_b[Intercept]", "estimate"] < 0.4


@pytest.mark.parametrize("skewness", ["~ (1 | id:half)", "beta"])
def test_effects_that_only_the_skewness_has_do_not_stop_the_normal_reference(skewness):
    data = scores(10, 12).assign(half=lambda rows: rows["t"] // 6)
    data["y"] = np.random.default_rng(0).laplace(size=len(data))
    fit = quietly(bq.aldrm, "y ~ (1 | id)", data, "~ 1", skewness, autocorrelation="t", **RUN)
    assert abs(fit.summary().loc["beta[Intercept]", "estimate"]) < 0.6


def test_a_stored_bent_run_resumes_and_extends_with_a_warning(tmp_path):
    path = shutil.copy(DATA / "format_6" / "bent_3.ckpt", tmp_path)
    run = RUN | {"iterations": 560, "seed": 1}
    data = stored_table("format_6/bent_3.csv")
    with pytest.warns(bq.PyBeQutWarning) as caught:
        fit = bq.drm("y ~ t + (1 | id)", data, **MODEL, **run, checkpoint=path)
    assert any("bends the family" in str(warning.message) for warning in caught)
    assert quietly(fit.extend, 10, progress=False).info["iterations"] == 570


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "response", "time", "rows"),
    [("gait", "stride_interval", "stride", 240), ("cgm_hall", "gl", "hour", 250)],
)
def test_the_al_is_refused_where_it_bends_a_little(name, response, time, rows):
    data = cohort(name).groupby("id").head(rows)
    options = QUICK | {"iterations": 1500, "autocorrelation": time}
    with pytest.raises(bq.PyBeQutError, match="bends the family 'al'"):
        bq.aldrm(f"{response} ~ 1 + (1 | id)", data, "~ (1 | id)", "~ 1", **options)
