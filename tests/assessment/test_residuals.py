"""A right model passes its checks and a wrong one fails, on fitted and on held-out rows."""

import numpy as np
import pandas as pd
import pytest
from helpers import QUICK, scipy_al
from numpy.testing import assert_allclose
from scipy import stats

import pybequt as bq


def cohort(subjects, rows, errors):
    """Fitted rows, and as many held out; simulated here, without the package."""
    rng, count = np.random.default_rng(1), 2 * rows
    subject, t = np.repeat(np.arange(subjects), count), rng.uniform(-1, 1, subjects * count)
    b, u = rng.normal(size=(subjects, 2))[subject], rng.normal(0, 0.3, subjects)[subject]
    y = 1 + b[:, 0] + (1 + b[:, 1]) * t + np.exp(u) * errors.rvs(len(t), random_state=rng)
    table = pd.DataFrame({"id": subject, "t": t, "y": y})
    return table[::2], table[1::2]


def checks(subjects, rows, errors):
    """For fitted and for held-out rows: the residuals, and the worst calibration gap in errors."""
    fitted, held_out = cohort(subjects, rows, errors)
    fit = bq.lsmm("y ~ t + (t | id)", fitted, "~ (1 | id)", **QUICK)
    # Fitted rows are judged under one posterior draw, so a user is told to look at a few.
    for new, seeds in ((None, 5), (held_out, 1)):
        curves = [fit.calibration(newdata=new, seed=seed) for seed in range(seeds)]
        gaps = [((own["observed"] - own.index) / own["se"]).abs().max() for own in curves]
        yield fit.residuals(new), np.median(gaps)


@pytest.mark.parametrize(
    ("subjects", "rows"), [pytest.param(400, 4, marks=pytest.mark.slow), (30, 50)]
)
def test_a_right_model_passes(subjects, rows):
    for residuals, gap in checks(subjects, rows, stats.norm()):
        assert residuals.std() == pytest.approx(1, abs=0.07)
        assert stats.kstest(residuals, "norm").pvalue > 0.001
        assert gap < 3.5


@pytest.mark.parametrize(
    ("subjects", "rows"), [pytest.param(800, 4, marks=pytest.mark.slow), (30, 50)]
)
def test_a_normal_model_of_skewed_errors_fails(subjects, rows):
    for residuals, gap in checks(subjects, rows, scipy_al(0, 0.3, 0.05)):
        assert stats.shapiro(residuals).pvalue < 1e-6
        assert gap > 3.5


def test_fitted_rows_take_one_draw_and_others_the_predictive_distribution(fit):
    fitted = fit.data[:40]
    new = fitted.assign(protein=fitted["protein"] + 0.013)
    both = fit.residuals(pd.concat([fitted, new]), seed=3).to_numpy()
    assert_allclose(both[:40], fit.residuals(seed=3)[:40])
    assert_allclose(
        stats.norm.cdf(both[40:]), fit.predict(new, at="protein", predictive=True)["cdf"]
    )
    assert not np.allclose(fit.residuals(seed=3), fit.residuals(seed=4))


def test_an_lqm_s_calibration_has_an_error_over_rows(fits):
    curve, rows = fits("lqm").calibration(np.arange(0.1, 0.4, 0.1)[:3]), len(fits("lqm").data)
    assert list(curve.index) == [0.1, 0.2, 0.3]
    assert_allclose(curve["se"], np.sqrt(curve["observed"] * (1 - curve["observed"]) / (rows - 1)))
