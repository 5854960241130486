import numpy as np
import pytest
from helpers import scipy_al
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import pybequt as bq
from pybequt.model.families.normal import NormalDistribution

ORDERS = st.floats(0.001, 0.999)
PARAMETERS = st.tuples(st.floats(-100, 100), st.floats(0.01, 100), ORDERS)


@given(PARAMETERS)
def test_agrees_with_scipy(parameters):
    ours, theirs = bq.AsymmetricLaplace(*parameters), scipy_al(*parameters)
    p = np.array([0.001, 0.1, 0.5, 0.77, 0.999])
    y = theirs.ppf(p)
    assert_allclose(ours.quantile(p), y, rtol=1e-9, atol=1e-7)
    for method in ("pdf", "logpdf", "cdf", "sf"):
        assert_allclose(getattr(ours, method)(y), getattr(theirs, method)(y), rtol=1e-7, atol=1e-12)
    assert_allclose([ours.mean(), ours.variance()], theirs.stats(), rtol=1e-9, atol=1e-9)


@given(PARAMETERS, ORDERS)
def test_identities(parameters, p):
    mu, sigma, tau = parameters
    al, mirrored = bq.AsymmetricLaplace(mu, sigma, tau), bq.AsymmetricLaplace(-mu, sigma, 1 - tau)
    y = al.quantile(p)
    assert_allclose([al.cdf(y), al.sf(y), al.cdf(mu), mirrored.sf(-y)], [p, 1 - p, tau, p], 1e-7)


def test_far_tails_stay_finite_and_exact():
    al = bq.AsymmetricLaplace(0, 1, 0.25)
    assert_allclose(al.logcdf(-1e6), np.log(0.25) - 0.75e6)
    assert_allclose(al.logsf(1e6), np.log(0.75) - 0.25e6)
    assert_allclose(al.logcdf(400), -0.75 * np.exp(-100))
    assert_allclose(al.quantile(1e-300), np.log(4e-300) / 0.75)
    assert al.cdf([-np.inf, np.inf]).tolist() == [0, 1]
    assert al.quantile([0, 1]).tolist() == [-np.inf, np.inf]


def test_draws_follow_the_distribution_and_broadcast():
    draws = bq.AsymmetricLaplace(2, 0.5, 0.8).sample(20_000, seed=1)
    assert stats.kstest(draws, scipy_al(2, 0.5, 0.8).cdf).pvalue > 0.001
    assert bq.AsymmetricLaplace(np.zeros((3, 1)), 1, [0.2, 0.7]).sample(seed=1).shape == (3, 2)


def test_normal_takes_a_standard_deviation():
    ours, theirs, y = NormalDistribution(1, 3), stats.norm(1, 3), np.array([-200, 0, 7])
    for method in ("logpdf", "logcdf", "logsf"):
        assert_allclose(getattr(ours, method)(y), getattr(theirs, method)(y))
    assert_allclose([ours.quantile(0.9), ours.variance()], [theirs.ppf(0.9), 9])


@pytest.mark.parametrize(("name", "value"), [("sigma", 0), ("tau", 1), ("mu", np.nan)])
def test_bad_parameters_are_named(name, value):
    with pytest.raises(bq.PyBeQutError, match=name):
        bq.AsymmetricLaplace(**{name: value})
