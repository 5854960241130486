"""The two-piece t against SciPy's t, and fits against known true values."""

import numpy as np
import pandas as pd
import pytest
from helpers import BRISK, QUICK, quietly
from numpy.testing import assert_allclose
from scipy import stats

import pybequt as bq
from pybequt.model.families import student_tail
from pybequt.model.families.two_piece_t import TwoPieceT


def test_the_table_holds_student_s_tail_for_every_nu():
    distance = np.append(0, np.geomspace(1e-3, 1e3, 400))
    nu = 1 / np.linspace(0.01, 0.5, 60)[:, None]
    assert_allclose(student_tail.log_tail(distance, nu), stats.t.logsf(distance, nu), 0, 2e-9)
    # Where SciPy's tail underflows, it is the density times distance/ν.
    expected = stats.t.logpdf(1e9, 200) + np.log(1e9 / 200)
    assert student_tail.log_tail(np.array(1e9), np.array(200.0)) == pytest.approx(expected)


@pytest.mark.parametrize("nu", [2.1, 4, 200])
def test_without_skewness_it_is_student_s_t(nu):
    ours, theirs = TwoPieceT(1, 2, 0.5, nu), stats.t(nu, 1, 2)
    y, p = np.linspace(-30, 30, 41), [0, 1e-9, 0.3, 0.5, 0.99, 1]
    for name in ("logpdf", "logcdf", "logsf"):
        assert_allclose(getattr(ours, name)(y), getattr(theirs, name)(y), atol=1e-8)
    assert_allclose(ours.quantile(p), theirs.ppf(p))
    assert_allclose([ours.mean(), ours.variance()], theirs.stats())


def test_the_mode_is_the_tau_quantile_and_a_high_tau_lengthens_the_left_tail():
    distribution = TwoPieceT(3, 1, 0.8, 5)
    assert distribution.quantile(0.8) == pytest.approx(3)
    assert distribution.mean() < distribution.quantile(0.5) < 3
    assert distribution.cdf(1) == pytest.approx(1.6 * stats.t.cdf(-2 / 1.6, 5))


@pytest.fixture(scope="module")
def heavy_tailed():
    rng = np.random.default_rng(1)
    x = rng.normal(size=1500)
    return pd.DataFrame({"x": x, "y": 1 + x + 0.5 * rng.standard_t(4, len(x))})


@pytest.fixture(scope="module")
def student(heavy_tailed):
    return bq.drm("y ~ x", heavy_tailed, **BRISK)


def test_a_regression_agrees_with_scipy_s_maximum_likelihood(heavy_tailed, student):
    table = student.summary()
    nu, intercept, sigma = stats.t.fit(heavy_tailed.eval(f"y - {table['mean'].iloc[1]} * x"))
    ours = table.loc[["beta[Intercept]", "xi[Intercept]", "nu"]]
    assert_allclose((ours["mean"] - [intercept, np.log(sigma), nu]) / ours["sd"], 0, atol=0.3)
    assert student.info["family"] == "t"
    assert "y[j] ~ dt(" in student.code


def test_under_the_right_model_the_robust_errors_are_the_posterior_s(student):
    """That of ξ is so only if the sandwich counts ν too."""
    table = student.summary(robust=True).drop("nu")
    assert_allclose(table["robust_sd"], table["sd"], rtol=0.12)


def test_a_population_s_quantiles_and_moments_are_those_of_its_simulated_rows():
    sleep = bq.datasets.sleepstudy()
    fit = quietly(
        bq.drm, "Reaction ~ Days + (1 | Subject)", sleep, "~ (1 | Subject)", "~ 1", **QUICK
    )
    row = fit.predict({"Days": 3}, [0.1, 0.9], subject="population", predictive=True).iloc[0]
    draws = fit.posterior_predictive({"Days": 3}, subject="population", draws=20_000, seed=1).iloc[
        0
    ]
    assert_allclose([(draws < row[q]).mean() for q in ("q0.1", "q0.9")], [0.1, 0.9], atol=0.01)
    assert row["mean"] == pytest.approx(draws.mean(), abs=2)
    assert row["nu"] == pytest.approx(fit.summary().loc["nu", "mean"])


def test_a_true_nu_must_lie_within_its_prior():
    truth = {"beta": [0], "xi": [0], "nu": 1}
    with pytest.raises(bq.PyBeQutError, match="nu must lie between 2 and 200"):
        bq.simulate("drm", "y ~ 1", {"x": range(9)}, truth)
