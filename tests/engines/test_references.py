"""Posteriors against R BeQut's and NumPyro's, from shuffled rows."""

import numpy as np
import pytest
from helpers import (
    BRISK,
    REFERENCE,
    assert_agrees_with_reference,
    assert_same_posterior,
    quietly,
    reference_data,
)
from numpy.testing import assert_allclose

import pybequt as bq

slow = pytest.mark.slow
QUICK_CASES = ("lqm_engel", "lqmm_orthodont", "lslqmm_milk", "lsmm_milk")


@pytest.mark.parametrize(
    ("name", "formulation", "iterations"),
    [
        ("lqm_engel", "auto", 4000),
        ("lqmm_orthodont", "auto", 6000),
        ("lqmm_orthodont", "mixture", 3000),
        pytest.param("lqmm_pbc", "auto", 1000, marks=slow),
        pytest.param("lslqmm_milk", "auto", 1200, marks=slow),
        pytest.param("lsmm_milk", "auto", 2400, marks=slow),
        pytest.param("aldrm_small_nuts", "auto", 8000, marks=slow),
        pytest.param("qrjm_pbc", "auto", 2000, marks=slow),
    ],
)
def test_jags_agrees_with_the_reference(name, formulation, iterations):
    assert_agrees(name, engine="jags", formulation=formulation, iterations=iterations)


@pytest.mark.parametrize(
    "name",
    [
        name if name in QUICK_CASES else pytest.param(name, marks=slow)
        for name in REFERENCE
        if name != "aldrm_paper"
    ],
)
def test_numba_agrees_with_the_reference(name):
    if REFERENCE[name]["model"].startswith("compat"):
        assert_compat_agrees(name, engine="numba", n_iter=20_000)
    else:
        assert_agrees(name, engine="numba", iterations=12_000)


@slow
@pytest.mark.exhaustive
def test_the_engines_agree_where_bequt_s_own_run_has_not_converged():
    case, options = (
        REFERENCE["aldrm_paper"],
        {"priors": "bequt", "thin": 2, "seed": 1, "progress": False},
    )
    arguments = (
        {"formula": case["formula"], "data": reference_data("aldrm_paper")}
        | case["arguments"]
        | options
    )
    fits = [
        bq.aldrm(**arguments, engine=e, iterations=n) for e, n in (("jags", 2400), ("numba", 8000))
    ]
    assert_same_posterior(*(fit.summary(robust=False) for fit in fits))


def assert_agrees(name, **options):
    case, data = REFERENCE[name], reference_data(name).sample(frac=1, random_state=1)
    # This reference was fitted without the three repeated rows.
    data = data.drop_duplicates() if name == "lqm_engel" else data
    options |= {"priors": "bequt", "thin": 2}
    model = getattr(bq, case["model"])
    fit = quietly(
        model, case["formula"], data, **case["arguments"], **options, seed=1, progress=False
    )
    assert_agrees_with_reference(fit, name)


@slow
@pytest.mark.parametrize("name", ["aldreg_beta_milk", "scaldreg_milk"])
def test_compat_agrees_with_the_reference(name):
    assert_compat_agrees(name, n_iter=4000)


def assert_compat_agrees(name, **options):
    model = getattr(bq.compat, REFERENCE[name]["model"].removeprefix("compat."))
    data = reference_data(name).sample(frac=1, random_state=1)
    options |= {"seed": 1, "parallel": True, "progress": False}
    fit = quietly(model, data=data, **REFERENCE[name]["arguments"], **options)
    assert_agrees_with_reference(fit, name)


def test_sleepstudy_in_milliseconds_under_the_default_priors():
    formula, data = "Reaction ~ Days + (Days | Subject)", bq.datasets.sleepstudy()
    fit = bq.lqmm(formula, data, **BRISK | {"iterations": 3000})
    intercept, slope = fit.summary()["mean"][:2]
    assert abs(intercept - 251.4) < 3
    assert abs(slope - 10.47) < 0.6


@pytest.mark.parametrize(
    "way", [{"engine": "jags"}, {"formulation": "mixture"}, {"engine": "numba"}], ids=str
)
def test_a_small_model_matches_numerical_integration(way):
    y = np.array([1.2, 0.4, 2.9, 1.7, 5.1, 0.9, 1.4])
    priors = bq.Priors(beta=bq.priors.Normal(0.5, 1), sigma=bq.priors.Gamma(3, 2))
    mu, sigma = np.meshgrid(np.linspace(-4, 6, 800), np.linspace(0.01, 6, 800))
    loss = sum((value - mu) * (0.3 - (value < mu)) for value in y)
    weights = np.exp(-loss / sigma - (mu - 0.5) ** 2 / 2 - 2 * sigma) * sigma ** (2 - len(y))
    exact = [np.average(grid, weights=weights) for grid in (mu, sigma)]
    options = {"priors": priors, "seed": 1, "progress": False} | way
    table = bq.lqm("y ~ 1", {"y": y}, 0.3, iterations=20_000, thin=2, **options).summary()
    assert_allclose(table["mean"], exact, atol=4 * table["mcse"].max())
